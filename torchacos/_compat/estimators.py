"""``SubspaceOutliers`` of format 2, which scored by one Mahalanobis distance."""

from .._detectors.scorer import Scorer
from .._tables.mahalanobis import MahalanobisScorer


def migrate_pickle(estimator: object) -> None:
    state = vars(estimator)
    if type(state.get("scorer_")) is Scorer:
        state["scorer_"].__class__ = MahalanobisScorer
        state["_encoder"] = None

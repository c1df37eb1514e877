"""Older detectors. Those of format 1 had no parts, and held their seed and indices as integers."""

from typing import Any

from .._base.stored import to_bits
from .._detectors.detector import Detector
from .._detectors.scores import RobustThreshold
from .._detectors.sketch import ColumnSample
from .._detectors.subspace import PursuitLearner

_BITS = {"rows": "row_bits", "columns": "column_bits"}


def migrate_state_dict(detector: Detector, state_dict: dict[str, Any], prefix: str) -> None:
    for old, new in _BITS.items():
        if prefix + old in state_dict:
            state_dict[prefix + new] = to_bits(state_dict.pop(prefix + old).long())


def migrate_pickle(detector: Detector) -> None:
    state = vars(detector)
    if hasattr(detector, "sampler") or "column_rate" not in state:
        return
    take = state.pop
    detector.seed = take("seed")
    detector.sampler = ColumnSample(take("column_rate"), take("column_count"), take("max_columns"))
    detector.learner = PursuitLearner()
    detector.energy = take("energy")
    detector.ridge = take("ridge")
    detector.cutoff = RobustThreshold(take("threshold"))
    detector.center = detector.scale = False
    for name in _BITS:
        setattr(detector, name, state["_buffers"].pop(name, take(name, None)))

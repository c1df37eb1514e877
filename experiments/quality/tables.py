"""``SubspaceOutliers`` beside the usual detectors: AUC on labelled tables, and time."""

import statistics
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.io
from sklearn.covariance import MinCovDet
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from tqdm import tqdm

from torchacos.sklearn import SubspaceOutliers

from ..common import median_seconds, print_table, run


def detectors() -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    found = {
        "ours": lambda x: -SubspaceOutliers().fit(x).score_samples(x),
        "`keep=1`": lambda x: -SubspaceOutliers(keep=1.0).fit(x).score_samples(x),
        "Isolation Forest": lambda x: -IsolationForest(random_state=0).fit(x).score_samples(x),
        "MinCovDet": lambda x: MinCovDet(random_state=0).fit(x).mahalanobis(x),
    }
    if find_spec("pyod"):
        from pyod.models.ecod import ECOD
        from pyod.models.pca import PCA

        found["PCA"] = lambda x: np.nan_to_num(PCA().fit(x[:, x.std(0) > 0]).decision_scores_)
        found["ECOD"] = lambda x: ECOD().fit(x).decision_scores_
    return found


def main(folder: Path | None = None, lengths: tuple[int, ...] = ()) -> None:
    """The folder holds .mat files with ``X`` and ``y``. ``lengths`` are rows of tables to time."""
    warnings.filterwarnings("ignore", module="sklearn|pyod")
    methods, rows = detectors(), []
    for path in tqdm(sorted(folder.glob("*.mat")) if folder else ()):
        table = scipy.io.loadmat(path)
        values, labels = table["X"].astype(float), table["y"].ravel()
        rows.append(
            [path.stem, *(roc_auc_score(labels, score(values)) for score in methods.values())]
        )
    if rows:
        rows.append(["mean", *map(statistics.mean, list(zip(*rows, strict=True))[1:])])
        print_table(["AUC", *methods], rows)
    rows = []
    for length in tqdm(lengths):
        values = np.random.default_rng(0).standard_normal((length, 100))
        ours, forest = (
            median_seconds(lambda name=name, values=values: methods[name](values), 3)
            for name in ("ours", "Isolation Forest")
        )
        rows.append([f"{length:,} × 100", ours, forest, forest / ours])
    if rows:
        print_table(["seconds to fit and score", "ours", "Isolation Forest", "times as fast"], rows)


if __name__ == "__main__":
    run(main)

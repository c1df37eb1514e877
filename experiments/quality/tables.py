"""``SubspaceOutliers`` beside the usual detectors: AUC on labelled tables, and time."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from sklearn.covariance import LedoitWolf
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import scale
from tqdm import tqdm

from torchacos.sklearn import SubspaceOutliers

from ..common import print_table, run, seconds


def detectors() -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    found = {
        "ours": lambda x: -SubspaceOutliers().fit(x).score_samples(x),
        "Isolation Forest": lambda x: -IsolationForest(random_state=0).fit(x).score_samples(x),
        "fifth neighbour": lambda x: NearestNeighbors().fit(scale(x)).kneighbors()[0][:, -1],
        "Mahalanobis": lambda x: LedoitWolf().fit(scale(x)).mahalanobis(scale(x)),
    }
    return found


def main(folder: Path | None = None, lengths: tuple[int, ...] = (), set_aside: bool = True) -> None:
    """The folder holds .mat files with ``X`` and ``y``. ``lengths`` are rows of tables to time.

    Every third table by name is set aside: while tuning, pass ``--set_aside false`` to skip those.
    """
    warnings.filterwarnings("ignore", module="sklearn")
    methods, groups = detectors(), {"tuning": [], "set aside": []}
    for place, path in enumerate(tqdm(sorted(folder.glob("*.mat")) if folder else ())):
        if place % 3 == 2 and not set_aside:
            continue
        table = scipy.io.loadmat(path)
        values, labels = table["X"].astype(float), table["y"].ravel() == 1
        flagged = SubspaceOutliers().fit_predict(values) < 0
        aucs = [roc_auc_score(labels, score(values)) for score in methods.values()]
        groups["set aside" if place % 3 == 2 else "tuning"].append(
            [path.stem, *aucs, flagged[~labels].mean(), flagged[labels].mean()]
        )
    groups["all"] = rows = [row for group in groups.values() for row in group]
    means = [
        [f"mean, {name}", *map(statistics.mean, list(zip(*group, strict=True))[1:])]
        for name, group in groups.items()
        if group
    ]
    if rows:
        print_table(["AUC", *methods, "normal rows flagged", "outliers found"], rows + means)
    rows = []
    for length in tqdm(lengths):
        values = np.random.default_rng(0).standard_normal((length, 100))
        tasks = [partial(methods[name], values) for name in ("ours", "Isolation Forest")]
        ours, forest = np.median([[seconds(task) for task in tasks] for _ in range(5)], 0)
        rows.append([f"{length:,} × 100", ours, forest, forest / ours])
    if rows:
        print_table(["seconds to fit and score", "ours", "Isolation Forest", "times as fast"], rows)


if __name__ == "__main__":
    run(main)

"""Principal Component Pursuit beside a NumPy loop and the robust PCA packages on PyPI."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import torch
from tqdm import tqdm

from torchacos import PrincipalComponentPursuit, planted_matrix

from ..common import median_seconds, print_table, run
from .numpy_loop import pursue_entries


def packages(matrix: np.ndarray, rank: int) -> dict[str, Callable[[], np.ndarray]]:
    """Those of the ``bench`` extra that are installed."""
    found = {}
    if find_spec("pyrpca"):
        from pyrpca import rpca_pcp_ialm

        found["pyrpca"] = lambda: rpca_pcp_ialm(matrix, max(matrix.shape) ** -0.5, verbose=False)[0]
    if find_spec("rpca"):
        from rpca import RobustPCA

        def alternate() -> np.ndarray:
            model = RobustPCA(n_components=rank, verbose=False).fit(matrix)
            return model.low_rank_ + model.mean_

        found["rpca, which is told the rank"] = alternate
    return found


def main(
    side: int = 1000, rank: int = 10, errors: float = 0.05, sampled: int = 150, rounds: int = 3
) -> None:
    planted = planted_matrix(side, side, rank, 0, errors=errors)
    array = planted.matrix.double().numpy()
    whole, sketched = (
        PrincipalComponentPursuit(),
        PrincipalComponentPursuit(columns=sampled, rows=sampled),
    )
    tasks = {
        "NumPy": lambda: pursue_entries(array),
        **packages(array, rank),
        "whole": lambda: whole(planted.matrix).low_rank,
        "sketched": lambda: sketched(planted.matrix).low_rank,
    }
    rows, results = [], []
    for name, task in tqdm(tasks.items()):
        time = median_seconds(lambda task=task: results.append(task()), rounds)
        error = (torch.as_tensor(results[-1]) - planted.low_rank).norm() / planted.low_rank.norm()
        rows.append([name, time, (rows[0][1] if rows else time) / time, f"{error:.0e}"])
    print_table([f"{side} × {side}", "seconds", "times as fast", "error of L"], rows)


if __name__ == "__main__":
    run(main)

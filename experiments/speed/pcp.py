"""Principal Component Pursuit beside a NumPy loop and the robust PCA packages on PyPI."""

from collections.abc import Callable
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from numpy.linalg import norm
from tqdm import tqdm

from torchacos import PrincipalComponentPursuit, planted_matrix

from ..common import peak_megabytes, print_table, reset_peak_megabytes, run, seconds
from ..images import columns_of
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
            with redirect_stdout(None):  # it prints even when told not to
                model = RobustPCA(n_components=rank, verbose=False).fit(matrix)
            return model.low_rank_ + model.mean_

        found["rpca, which is told the rank"] = alternate
    return found


def objective(matrix: np.ndarray, low_rank: np.ndarray) -> float:
    errors = np.abs(matrix - low_rank).sum() / max(matrix.shape) ** 0.5
    return np.linalg.svd(low_rank, compute_uv=False).sum() + errors


def peak_of_tensors(task: Callable[[], object]) -> int:
    """Bytes in use at once. The process's peak also counts what the allocator has not reused."""
    with torch.profiler.profile(profile_memory=True) as profile:
        task()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return np.cumsum([event.nbytes() for event in events if event.name() == "[memory]"]).max()


def compare(
    name: str, matrix: np.ndarray, truth: np.ndarray | None, sampled: int, rounds: int
) -> None:
    single, rows = torch.tensor(matrix).float(), max(sampled, len(matrix) // 16)
    pursuits = {
        "exact": {},
        'noise="auto"': {"noise": "auto"},
        "sketched, with noise": {"noise": "auto", "columns": sampled, "rows": rows},
    }
    tasks = {"NumPy": lambda: pursue_entries(matrix)}
    tasks |= packages(matrix, 10 if truth is None else np.linalg.matrix_rank(truth))
    for label, options in pursuits.items():
        pursuit = PrincipalComponentPursuit(**options)
        tasks[label] = lambda pursuit=pursuit: pursuit(single).low_rank.numpy()
    found, memory = {}, {}
    for label, task in tqdm(tasks.items(), name):
        before, found[label] = reset_peak_megabytes(), task()
        process = (peak_megabytes() - before) * 2**20 / single.nbytes
        memory[label] = process, peak_of_tensors(task) / single.nbytes if label in pursuits else ""
    times = np.median([[seconds(task) for task in tasks.values()] for _ in range(rounds)], 0)
    best, table = objective(matrix, found["NumPy"]), []
    for (label, low_rank), time in zip(found.items(), times, strict=True):
        error = "" if truth is None else float(norm(low_rank - truth) / norm(truth))
        excess = objective(matrix, low_rank.astype(float)) / best - 1
        table.append([label, time, times[0] / time, excess, error, *memory[label]])
    header = "seconds", "times as fast", "objective above the loop's", "error of L"
    header += "process's peak / input", "tensors' peak / input"
    print_table([f"{name}, {matrix.shape[0]} × {matrix.shape[1]}", *header], table)


def main(
    real: tuple[Path, ...] = (),
    side: int = 1000,
    noisy_side: int = 400,
    rank: int = 10,
    sampled: int = 100,
    rounds: int = 3,
) -> None:
    """``real`` are videos, or folders of pictures, whose frames are the columns."""
    for name, size, own_rank, noise in (
        ("planted", side, rank, 0),
        ("noisy", noisy_side, rank // 2, 0.05),
    ):
        planted = planted_matrix(size, size, own_rank, 0, errors=0.05, noise=noise)
        compare(name, planted.matrix.double().numpy(), planted.low_rank.numpy(), sampled, rounds)
    for source in real:
        matrix = columns_of(source)
        compare(source.name, matrix, None, min(sampled, matrix.shape[1] // 2), rounds)


if __name__ == "__main__":
    run(main)

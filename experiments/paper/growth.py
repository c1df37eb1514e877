"""The growth rates of the paper's Table II: exponents fitted to the time of fixed-depth solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchacos import ACOS, SACOS, OutlierPursuit

from ..common import median_seconds, print_table, run


def pursuit(n1: int, n2: int) -> Callable[[], Any]:
    matrix = torch.randn(n1, n2)
    return lambda: OutlierPursuit(iterations=5)(matrix)


def step(number: int, m: int, n2: int, p: int | None = None) -> Callable[[], Any]:
    fixed = {"iterations": 5, "energy": 0.5}
    detector = SACOS(m, m, **fixed) if p is None else ACOS(m, m, p, ista_iterations=20, **fixed)
    sketch = torch.randn(8, m, n2)
    sample = sketch[..., : n2 // 5].contiguous()
    if number == 1:
        return lambda: detector.learn_subspace(sample)
    subspace = detector.learn_subspace(sample)
    if p is None:
        return lambda: detector.detect(subspace, sketch)
    return lambda: detector.detect(subspace, sketch[:, 0, :p], n2)


# The exponent that the table implies, and the task at a multiple of its size.
SWEEPS = {
    "OP in n2": (1, lambda k: pursuit(100, 2000 * k)),
    "OP in n1": (2, lambda k: pursuit(100 * k, 4000)),
    "step 1 in n2": (1, lambda k: step(1, 20, 10_000 * k)),
    "step 1 in m": (2, lambda k: step(1, 40 * k, 5000)),
    "SACOS step 2 in n2": (1, lambda k: step(2, 20, 10_000 * k)),
    "SACOS step 2 in m": (2, lambda k: step(2, 40 * k, 5000)),
    "ACOS step 2 in n2": (1, lambda k: step(2, 10, 4000 * k, 300)),
    "ACOS step 2 in p": (1, lambda k: step(2, 10, 4000, 300 * k)),
}


def main(multiples: tuple[int, ...] = (1, 2, 4), repeats: int = 5, only: str = "") -> None:
    """Fit time ∝ size^exponent over multiples of each sweep's size, if its name holds ``only``."""
    torch.manual_seed(0)
    rows = []
    for name, (expected, build) in tqdm([item for item in SWEEPS.items() if only in item[0]]):
        times = [median_seconds(build(multiple), repeats) for multiple in multiples]
        rows.append([name, expected, f"{np.polyfit(np.log(multiples), np.log(times), 1)[0]:.1f}"])
    print_table(["time of", "Table II's exponent", "measured"], rows)


if __name__ == "__main__":
    run(main)

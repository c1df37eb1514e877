"""Learned ADMM and ISTA layers against the best fixed schedules that a grid search finds.

Schedules are tuned and trained on one set of matrices, and reported on others.
"""

import itertools
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from torchacos import ACOS, OutlierPursuit, planted_matrix
from torchacos.training import MatrixTask, PlantedData
from torchacos.training._losses import log_low_rank_error

from ..common import Results, print_table, run, separated
from ..training import train

# (rank, outliers) of the test matrices. ADMM is trained and tuned on the first.
ADMM_CASES = {"in range": (5, 25), "rank 10": (10, 25), "60 outliers": (5, 60)}
# ISTA trains on the paper's smallest sketch, m = 10 and p = 100 of 1000, with 8 to 12 outliers.
ISTA_CASES = {"in range": (5, 10), "rank 8": (8, 10), "15 outliers": (5, 15)}
# Fixed ADMM schedules: τ = first·decayᵏ with a floor, a constant factor on λ, and the relaxation.
ADMM_GRID = (0.06, 0.12, 0.24, 0.48), (0.5, 0.7, 0.85), (1e-5,), (1, 1.3, 1.7), (1, 1.3, 1.6)
# Fixed FISTA schedules: the penalty's first share and its last, and a cap on the momentum.
ISTA_GRID = (0.2, 0.5), (1e-1, 3e-2, 1e-2, 3e-3, 1e-3), (0.8, 0.9, 1.0)


class Fixed(nn.Module):
    """Stands in for a solver's steps."""

    def __init__(self, *values: Tensor) -> None:
        super().__init__()
        self.values = values

    def forward(self, like: Tensor) -> tuple[Tensor, ...]:
        return tuple(value.to(like) for value in self.values)


def fixed_admm(
    depth: int, first: float, decay: float, floor: float, *constants: float
) -> nn.Module:
    pursuit = OutlierPursuit(iterations=depth)
    thresholds = (first * decay ** torch.arange(depth)).clamp_min(floor)
    pursuit.steps = Fixed(thresholds, *(torch.full((depth,), float(value)) for value in constants))
    return pursuit


def fixed_fista(depth: int, first: float, last: float, cap: float) -> nn.Module:
    acos, index = ACOS(12, 10, 100, ista_iterations=depth), torch.arange(depth)
    shares = first * (last / first) ** (index / max(depth - 1, 1))
    acos.steps = Fixed(torch.ones(depth), shares, (index / (index + 3)).clamp_max(cap))
    return acos


@torch.no_grad()
def admm_error(pursuit: nn.Module, case: tuple[int, int], count: int, seed: int) -> float:
    """The median relative error of L, in float64, since learned layers pass float32's rounding."""
    data = planted_matrix(20, 200, *case, batch=count, seed=seed, dtype=torch.float64)
    return log_low_rank_error(pursuit(data.matrix).low_rank, data.low_rank).median().exp().item()


@torch.no_grad()
def ista_misses(acos: nn.Module, case: tuple[int, int], count: int, seed: int) -> float:
    """The share of trials in which no threshold separates the scores."""
    data = planted_matrix(12, 1000, *case, batch=count, seed=seed)
    return 1 - separated(acos(data.matrix).scores, data.outliers).float().mean().item()


def learn_admm(depth: int, steps: int, seed: int) -> nn.Module:
    task = MatrixTask("pursuit", iterations=depth, learning_rate=0.1)
    # The last digits need a relaxation that is right to 1e-3, which takes many more steps.
    data = PlantedData(20, 200, rank=5, outliers=25, batch_size=12, batches=7 * steps, seed=seed)
    train(task, data, 1, seed, precision=64)  # five layers reach float32's rounding
    return task.model


def learn_ista(depth: int, steps: int, seed: int) -> nn.Module:
    task = MatrixTask(
        ACOS(12, 10, 100, ista_iterations=depth, learn=("steps",)), learning_rate=0.15
    )
    data = PlantedData(12, 1000, rank=5, outliers=(8, 12), batch_size=24, batches=steps, seed=seed)
    train(task, data, 1, seed)
    return task.model


Loss = Callable[[nn.Module, tuple[int, int], int, int], float]
STUDIES = {
    "ADMM error": (admm_error, ADMM_CASES, fixed_admm, ADMM_GRID, learn_admm),
    "ISTA misses": (ista_misses, ISTA_CASES, fixed_fista, ISTA_GRID, learn_ista),
}


def best_fixed(study: str, depth: int, count: int, known: list) -> tuple[float, ...]:
    """The best of the grid and the ``known`` schedules, improved by scaling one value at a time."""
    loss, cases, build, grid, _ = STUDIES[study]

    def best(schedules: Iterable[tuple[float, ...]]) -> tuple[float, ...]:
        return min(
            schedules, key=lambda each: loss(build(depth, *each), cases["in range"], count, 1)
        )

    found = best(tqdm([*itertools.product(*grid), *known], f"{study}, {depth} fixed layers"))
    for factor, at in itertools.product((1.2, 1.2, 1.1, 1.1, 1.04), range(len(grid))):
        scaled = (found[at] * factor**power for power in (0, -1, 1))
        found = best((*found[:at], value, *found[at + 1 :]) for value in scaled)
    return found


def main(
    admm_fixed: tuple[int, ...] = (3, 5, 8, 10, 12),
    admm_learned: tuple[int, ...] = (3, 5),
    ista_fixed: tuple[int, ...] = (12, 24, 36, 48, 72),
    ista_learned: tuple[int, ...] = (12, 16),
    steps: int = 400,
    seeds: int = 3,
    tuning: int = 16,
    trials: int = 200,
    out: Path = Path("runs"),
) -> None:
    """Write OUT/learned-steps.json and .png. ``tuning`` matrices choose the fixed schedules."""
    results = Results(out, "learned-steps", {"steps": steps, "tuning": tuning, "trials": trials})

    def report(study: str, model: nn.Module, seed: int) -> dict[str, float]:
        loss, cases = STUDIES[study][:2]
        return {name: loss(model, case, trials, 100 + seed) for name, case in cases.items()}

    def fixed(study: str, depth: int, seed: int) -> dict[str, float]:
        count = tuning * (4 if "ISTA" in study else 2)  # a rate needs more trials than a median
        name = f"{study}, schedule"
        known = [value for key, value in results.values.items() if key.startswith(name)]
        schedule = results.get(f"{name} {depth}", best_fixed, study, depth, count, known)
        return report(study, STUDIES[study][2](depth, *schedule), seed)

    def learned(study: str, depth: int, seed: int) -> dict[str, float]:
        return report(study, STUDIES[study][4](depth, steps, seed), seed)

    figure = Figure((10, 3.6), layout="constrained")
    plans = zip(STUDIES, ((admm_fixed, admm_learned), (ista_fixed, ista_learned)), strict=True)
    for axes, (study, all_depths) in zip(figure.subplots(1, 2), plans, strict=True):
        cases, rows = STUDIES[study][1], []
        for method, depths, style in zip((fixed, learned), all_depths, ("o--", "s-"), strict=True):
            kind, means = method.__name__, []
            for depth in depths:
                runs = [
                    results.get(f"{study}, {kind} {depth}, seed {seed}", method, study, depth, seed)
                    for seed in range(seeds)
                ]
                means.append([statistics.mean(each[case] for each in runs) for case in cases])
                worst = max(each["in range"] for each in runs)
                rows.append([f"{depth} {kind}", *means[-1], worst])
            for at, case in enumerate(cases):
                values = [row[at] for row in means]
                axes.plot(depths, values, style, color=f"C{at}", label=f"{kind}, {case}")
        axes.set(xlabel="layers", ylabel=study, yscale="log" if "ADMM" in study else "linear")
        axes.legend(fontsize=7)
        print_table([study, *cases, "worst seed in range"], rows)
    results.save_plot(figure)


if __name__ == "__main__":
    run(main)

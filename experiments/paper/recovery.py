"""How often the default ``outliers`` is exactly the planted set, and what groups save."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from torchacos import ACOS, SACOS, CompressivePCP, planted_matrix

from ..common import Results, print_table, run

NOISY = {"unit_norm": True, "noise": 0.02}
CASES = {
    "SACOS m = 20, rank 10, 100 outliers": ((20,), 10, 100, {}),
    "SACOS m = 30, rank 25, 100 outliers": ((30,), 25, 100, {}),
    "ACOS m = 30, p = 300, rank 25, 30 outliers": ((30, 300), 25, 30, {}),
    "ACOS m = 10, p = 100, rank 5, 10 outliers": ((10, 100), 5, 10, {}),
    "SACOS m = 20, rank 5, 100 outliers, σ = 0.02": ((20,), 5, 100, NOISY),
    "SACOS m = 30, rank 5, 100 outliers, 70% observed": ((30,), 5, 100, {"observed": 0.7}),
    "SACOS m = 30, rank 2, 50 outliers, 50% observed": ((30,), 2, 50, {"observed": 0.5}),
}
CLUSTER = 10
# Each is swept over its last size, with and without groups.
CLUSTERED = {
    "ACOS p": ([(10, p) for p in range(80, 281, 20)], 3, 50, {"cluster": CLUSTER}),
    "SACOS m": (
        [(m,) for m in (5, 6, 8, 10, 12, 15, 20, 25)],
        3,
        50,
        {"cluster": CLUSTER, **NOISY},
    ),
}


def exact_share(
    trials: int, grouped: bool, sizes: tuple[int, ...], rank: int, outliers: int, model: dict
) -> float:
    """Each trial has its own matrix, sketch and column sample."""
    groups = torch.arange(1000) // CLUSTER if grouped else None
    sketch, wins = "rows" if "observed" in model else "gaussian", 0
    for seed in range(10_000, 10_000 + trials):
        data = planted_matrix(100, 1000, rank, outliers, seed=seed, **model)
        detector = (SACOS if len(sizes) == 1 else ACOS)(100, *sizes, sketch=sketch, seed=seed)
        wins += torch.equal(detector(data.matrix, data.mask, groups=groups).outliers, data.outliers)
    return wins / trials


def compressive_share(trials: int) -> float:
    wins = 0
    for seed in range(10_000, 10_000 + trials):
        data = planted_matrix(100, 1000, 2, 10, seed=seed)
        wins += CompressivePCP(100, 15, 6300, seed=seed)(data.matrix).outliers.equal(data.outliers)
    return wins / trials


def main(trials: int = 100, clustered_trials: int = 20, out: Path = Path("runs")) -> None:
    """Print the table of default recoveries, and plot the sweeps with clustered outliers."""
    results = Results(out, "recovery", {"trials": trials, "clustered_trials": clustered_trials})
    rows = [
        (name, results.get(name, exact_share, trials, False, *CASES[name])) for name in tqdm(CASES)
    ]
    name = "CompressivePCP m = 15, 6,300 measurements, rank 2, 10 outliers"
    rows.append((name, results.get(name, compressive_share, trials)))
    print_table(["case", "exact"], rows)
    figure = Figure((9, 3), layout="constrained")
    for axes, (name, (sweep, *case)) in zip(figure.subplots(1, 2), CLUSTERED.items(), strict=True):
        for label, grouped in (("single columns", False), (f"groups of {CLUSTER}", True)):
            shares = [
                results.get(
                    f"{name} = {sizes[-1]}, {label}",
                    exact_share,
                    clustered_trials,
                    grouped,
                    sizes,
                    *case,
                )
                for sizes in tqdm(sweep, f"{name}, {label}")
            ]
            axes.plot([sizes[-1] for sizes in sweep], shares, "o-", label=label)
        axes.set(xlabel=name, ylabel="share of exact recoveries", ylim=(-0.03, 1.03))
    axes.legend()
    results.save_plot(figure)


if __name__ == "__main__":
    run(main)

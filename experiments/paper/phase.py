"""The paper's phase-transition figures: how often recovery succeeds, by rank and outlier count."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from torchacos import ACOS, SACOS, CompressivePCP, OutlierPursuit, Subspace, planted_matrix

from ..common import Results, run, separated

N1, N2 = 100, 1000
LAMS = (0.3, 0.4, 0.5)
PENALTIES = torch.logspace(-0.5, -5, 10).tolist()
NOISELESS_PENALTIES = (1e-2, 1e-3, 1e-4, 1e-1)
Method = Literal["acos", "sacos", "rmc", "compressive"]


@dataclass
class Panel:
    """One plot's m, p, σ and share of observed entries, and its own counts or method."""

    m: int = N1
    p: int = N2
    noise: float = 0.0
    observed: float = 1.0
    outliers: list[int] | None = None
    method: Method | None = None

    def title(self, method: Method) -> str:
        parts = {
            method.upper(): self.method is not None,
            f"m = {self.m}": method != "rmc",
            f"p = {self.p}": method in ("acos", "compressive"),
            f"σ = {self.noise:g}": self.noise > 0,
            f"{self.observed:.0%} observed": self.observed < 1,
        }
        return ", ".join(text for text, shown in parts.items() if shown)


def acos_successes(
    matrix: torch.Tensor, truth: torch.Tensor, panel: Panel, earlier: list, **options: object
) -> torch.Tensor:
    """Whether any penalty succeeds. ``earlier`` holds what other λs measured, and how they did."""
    acos = ACOS(N1, panel.m, panel.p, **options)
    phi, columns = acos.first_operators(N2)
    subspace = acos.learn_subspace(phi @ matrix[..., columns])
    row, compress = acos.second_operators(subspace, N2)
    values = (row[:, None] @ matrix)[:, 0]
    measured, success = compress(values), torch.zeros(len(matrix), dtype=torch.bool)
    # Without noise, a trial counts as lost if what step 2 estimates would not itself succeed.
    undecided = separated(values.abs(), truth) | (panel.noise > 0)
    for before, succeeded in earlier:
        same = (measured - before).norm(dim=1) <= 1e-5 * before.norm(dim=1)
        success, undecided = success | (same & succeeded), undecided & ~same
    for acos.penalty in PENALTIES if panel.noise else NOISELESS_PENALTIES:
        if not undecided.any():
            break
        parts = [part if part is None else part[undecided] for part in vars(subspace).values()]
        scores = acos.detect(Subspace(*parts), measured[undecided], N2).scores
        success[undecided] = separated(scores, truth[undecided])
        undecided &= ~success
    earlier.append((measured, success))
    return success


def success_rates(
    method: Method, panel: Panel, rank: int, counts: list[int], trials: int, limit: int, seed: int
) -> list[float]:
    """For each outlier count, the best over λ of the share of trials that succeed."""
    wins = torch.zeros(len(LAMS), len(counts))
    group = max(100 // len(counts), 1)
    for first in range(0, trials, group):
        # Each group of trials has its own Φ, A and column sample, and each trial its own matrix.
        draw = ((seed * 100 + rank) * 1000 + first) * 1000 % 2**31
        model = {"unit_norm": panel.noise > 0, "noise": panel.noise, "observed": panel.observed}
        size = min(group, trials - first)
        cells = [
            planted_matrix(N1, N2, rank, k, batch=size, seed=draw + k, **model) for k in counts
        ]
        matrix = torch.cat([cell.matrix for cell in cells])
        truth = torch.cat([cell.outliers for cell in cells])
        mask = torch.cat([cell.mask for cell in cells]) if panel.observed < 1 else None
        earlier = []
        for index, lam in enumerate(LAMS):
            options = {"lam": lam, "max_iterations": limit, "tolerance": 1e-3}
            if method == "acos":
                success = acos_successes(matrix, truth, panel, earlier, seed=draw, **options)
            elif method == "compressive":
                found = CompressivePCP(N1, panel.m, panel.p, seed=draw, **options)(matrix)
                success = separated(found.scores, truth)
            else:
                sketch = "gaussian" if mask is None else "rows"
                sacos = SACOS(N1, panel.m, sketch=sketch, seed=draw, **options)
                detector = sacos if method == "sacos" else OutlierPursuit(**options)
                success = separated(detector(matrix, mask).scores, truth)
            wins[index] += success.view(len(counts), -1).sum(1)
    return [round(rate, 3) for rate in (wins.amax(0) / trials).tolist()]


def main(
    name: str,
    method: Method,
    panels: list[Panel],
    ranks: list[int],
    outliers: list[int],
    trials: int = 100,
    max_iterations: int = 2000,
    seed: int = 0,
    size: str = "paper",
    sizes: dict[str, dict[str, Any]] | None = None,
    out: Path = Path("runs"),
) -> None:
    """Write OUT/NAME.json and OUT/NAME.png. A stopped run resumes where it was.

    Any ``size`` but the paper's names an entry of ``sizes``, whose values replace the others.
    """
    if size != "paper":
        if size not in (sizes or {}):
            raise SystemExit(f"size must be one of {', '.join(['paper', *(sizes or {})])}")
        own = {
            "ranks": ranks,
            "outliers": outliers,
            "trials": trials,
            "max_iterations": max_iterations,
        } | sizes[size]
        own["panels"] = [Panel(**each) for each in own.get("panels", map(asdict, panels))]
        return main(f"{name}-{size}", method, seed=seed, out=out, **own)
    settings = {"method": method, "panels": [asdict(panel) for panel in panels], "ranks": ranks}
    settings |= {"outliers": outliers, "trials": trials, "limit": max_iterations, "seed": seed}
    results = Results(out, name, settings)
    height = math.ceil(len(panels) / 3)
    figure = Figure((10.5, 0.4 + 2.9 * height), layout="constrained")
    figure.suptitle(f"{method.upper()}: share of {trials} trials that succeed")
    with tqdm(desc=name, total=len(panels) * len(ranks), unit="row") as bar:
        for place, panel in enumerate(panels, 1):
            counts, rates = panel.outliers or outliers, []
            for rank in ranks:
                row = panel.method or method, panel, rank, counts, trials, max_iterations, seed
                rates.append(
                    results.get(
                        f"{panel.title(panel.method or method)}, r = {rank}", success_rates, *row
                    )
                )
                bar.update()
            axes = figure.add_subplot(height, min(len(panels), 3), place)
            image = axes.imshow(
                torch.tensor(rates).T.numpy(), "gray", vmin=0, vmax=1, origin="lower"
            )
            for axis, ticks in ((axes.xaxis, ranks), (axes.yaxis, counts)):
                every = math.ceil(len(ticks) / 12)
                axis.set_ticks(range(0, len(ticks), every), map(str, ticks[::every]))
            axes.set(
                title=panel.title(panel.method or method),
                xlabel="rank",
                ylabel="outliers",
                aspect="auto",
            )
    figure.colorbar(image, ax=figure.axes, aspect=20 * height)
    results.save_plot(figure)


if __name__ == "__main__":
    run(main)

"""The paper's phase-transition figures: how often recovery succeeds, by rank and outlier count."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from tqdm import tqdm

from ..common import Results, run
from .trials import Method, Panel, best_of, detector_for, draw_trials

LAMS = 0.4, 0.5, 0.3
EMPTY_CELLS = 3  # in a row, after which the larger counts of that rank are not run
EMPTY_RANKS = 2  # likewise, for the larger ranks
NOT_RUN = "#27415c"
Rates = list[float | None]


def success_rates(
    method: Method, panel: Panel, rank: int, counts: list[int], trials: int, limit: int, seed: int
) -> Rates:
    """For each outlier count, the best over λ of the share of trials that succeed.

    A rank's trials share Φ, A and the column sample, and each has its own matrix.
    """
    seed = 100 * seed + rank
    detectors = [detector_for(method, panel, lam, limit, seed) for lam in LAMS]
    rates: Rates = []
    for count in counts:
        if has_ended([bool(rate) for rate in rates], EMPTY_CELLS):
            rates.append(None)
            continue
        cell = draw_trials(panel, rank, count, trials, 1000 * seed + count)
        best, solved = best_of(detectors, cell)
        detectors.sort(key=lambda each: each is not best)  # it is likely to win the next cell too
        rates.append(round(solved / trials, 3))
    return rates


def has_ended(successes: list[bool], patience: int) -> bool:
    return len(successes) >= patience and not any(successes[-patience:])


def draw_panel(axes: Axes, rows: list[Rates], ranks: list[int], counts: list[int]) -> AxesImage:
    colours = colormaps["gray"].with_extremes(bad=NOT_RUN)
    image = axes.imshow(np.array(rows, float).T, colours, vmin=0, vmax=1, origin="lower")
    for axis, ticks in ((axes.xaxis, ranks), (axes.yaxis, counts)):
        every = math.ceil(len(ticks) / 12)
        axis.set_ticks(range(0, len(ticks), every), map(str, ticks[::every]))
    axes.set(xlabel="rank", ylabel="outliers", aspect="auto")
    return image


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
    figure.suptitle(
        f"{method.upper()}: share of {trials} trials that succeed. Blue cells lie beyond the "
        "border, and were not run."
    )
    with tqdm(desc=name, total=len(panels) * len(ranks), unit="rank") as bar:
        for place, panel in enumerate(panels, 1):
            counts = panel.outliers or outliers
            title = panel.title(panel.method or method)
            rows: list[Rates] = []
            for rank in ranks:
                row = panel.method or method, panel, rank, counts, trials, max_iterations, seed
                if has_ended(list(map(any, rows)), EMPTY_RANKS):
                    rows.append([None] * len(counts))
                else:
                    rows.append(results.get(f"{title}, r = {rank}", success_rates, *row))
                bar.update()
            axes = figure.add_subplot(height, min(len(panels), 3), place, title=title)
            image = draw_panel(axes, rows, ranks, counts)
    figure.colorbar(image, ax=figure.axes, aspect=20 * height)
    results.save_plot(figure)


if __name__ == "__main__":
    run(main)

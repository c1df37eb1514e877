"""The paper's saliency comparison and timing table, one image at a time, with AUC and max F."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from torchacos import ACOS, SACOS, OutlierPursuit
from torchacos._operators.images import resize, to_float, to_grey
from torchacos.vision import GreyPatches
from torchacos.vision._metrics import Quality

from ..common import Results, print_table, run
from ..images import load_pairs
from .gbvs import gbvs

# A method does step 1 on a grey image, and returns step 2 as a function that gives the map.
Method = Callable[[Tensor], Callable[[], Tensor]]
_PICTURED = 6


def _gbvs(grey: Tensor) -> Callable[[], Tensor]:
    saliency = gbvs(grey)
    return lambda: saliency


def _pursuit(observed: float, grey: Tensor) -> Callable[[], Tensor]:
    grid = GreyPatches(10)(grey)
    matrix = grid[0].flatten(1)
    priorities = torch.rand(matrix.shape, generator=torch.Generator().manual_seed(0))
    pursuit = OutlierPursuit(tolerance=1e-3, max_iterations=200)
    scores = pursuit(matrix, priorities < observed if observed < 1 else None).scores
    return lambda: scores.view(1, 1, *grid.shape[2:])


def _sketched(detector: SACOS | ACOS, grey: Tensor) -> Callable[[], Tensor]:
    grid = GreyPatches(10)(grey)
    matrix, n2 = grid[0].flatten(1), grid.shape[2:].numel()
    phi, columns = detector.first_operators(n2)
    subspace = detector.learn_subspace(phi @ matrix[:, columns])

    def second() -> Tensor:
        if isinstance(detector, SACOS):
            found = detector.detect(subspace, phi @ matrix)
        else:
            row, compress = detector.second_operators(subspace, n2)
            found = detector.detect(subspace, compress(row @ matrix), n2)
        return found.scores.view(1, 1, *grid.shape[2:])

    return second


METHODS: dict[str, Method] = {
    "GBVS": _gbvs,
    "OP": partial(_pursuit, 1),
    **{f"RMC {share:.0%}": partial(_pursuit, share) for share in (0.2, 0.05)},
    **{f"SACOS {m}%": partial(_sketched, SACOS(100, m, energy=0.95)) for m in (20, 5, 3)},
    **{
        f"ACOS {m / 5 + 0.5}%": partial(_sketched, ACOS(100, m, 0.5, energy=0.95, penalty=0.05))
        for m in (20, 10, 5)
    },
}


def measure(image: Tensor, mask: Tensor | None) -> dict[str, dict]:
    """Every method on one image, so that they meet the same machine."""
    grey, record = to_grey(to_float(image[None])), {}
    METHODS["ACOS 1.5%"](grey)()  # A is drawn once for each image size, and is not timed
    for name, method in METHODS.items():
        start = time.perf_counter()
        second = method(grey)
        middle = time.perf_counter()
        saliency = second()
        times = [middle - start, time.perf_counter() - middle]
        quality = Quality()
        if mask is not None:
            quality.add(resize(saliency, image.shape[1:]), mask)
        record[name] = {"times": times, "totals": quality.totals.round(decimals=4).tolist()}
    return record


def picture(images: list[Tensor]) -> Figure:
    figure = Figure((1.5 * (len(METHODS) + 1), 1.3 * len(images)), layout="constrained")
    rows = figure.subplots(len(images), len(METHODS) + 1, squeeze=False)
    for row, image in zip(rows, images, strict=True):
        grey = to_grey(to_float(image[None]))
        panels = {"input": grey} | {name: method(grey)() for name, method in METHODS.items()}
        for axes, (name, pixels) in zip(row, panels.items(), strict=True):
            axes.imshow(pixels[0, 0].numpy(), "gray")
            axes.set_title(name if image is images[0] else "", size=9)
            axes.set_axis_off()
    return figure


def main(folder: Path | None = None, count: int = 1000, out: Path = Path("runs")) -> None:
    """Run on a folder of images, with masks if it has images/ and masks/, or on generated ones."""
    results = Results(out, "paper-saliency", {"folder": folder})
    pairs = load_pairs(folder, count)
    records = [results.get(str(at), measure, *pair) for at, pair in enumerate(tqdm(pairs))]
    rows = []
    for name in METHODS:
        steps = zip(*(record[name]["times"] for record in records), strict=True)
        first, second = (1000 * statistics.mean(step) for step in steps)
        totals = torch.tensor([record[name]["totals"] for record in records]).sum(0)
        figures = Quality(totals).summary()
        rows.append([name, first, second, first + second, figures["auc"], figures["max_f"]])
    for row in rows[::-1]:
        row[3] = sum(rows[1][1:3]) / row[3]
    print_table(["method", "step 1, ms", "step 2, ms", "times as fast as OP", "AUC", "max F"], rows)
    results.save_plot(picture([image for image, _ in pairs[:_PICTURED]]))


if __name__ == "__main__":
    run(main)

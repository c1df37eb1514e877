"""The paper's saliency comparison, with AUC and max F."""

from collections.abc import Callable
from functools import cache, partial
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

_PICTURED = 6
_PURSUIT = OutlierPursuit(tolerance=1e-3, max_iterations=200)


@cache
def _observed(share: float, shape: torch.Size) -> Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)) < share


def _pursuit(share: float, matrices: Tensor) -> Tensor:
    mask = None if share == 1 else _observed(share, matrices.shape[1:]).expand_as(matrices)
    return _PURSUIT(matrices, mask).scores


def _sketched(detector: SACOS | ACOS, matrices: Tensor) -> Tensor:
    """The paper's two steps, without our safeguards and flags."""
    return detector(detector.sketch @ matrices, sketched=True, scores_only=True).scores


# From patch matrices (B, 100, n) to scores (B, n).
METHODS: dict[str, Callable[[Tensor], Tensor]] = {
    "OP": partial(_pursuit, 1),
    **{f"RMC {share:.0%}": partial(_pursuit, share) for share in (0.2, 0.05)},
    **{f"SACOS {m}%": partial(_sketched, SACOS(100, m, energy=0.95)) for m in (20, 5, 3)},
    **{
        f"ACOS {m / 5 + 0.5}%": partial(_sketched, ACOS(100, m, 0.5, energy=0.95, penalty=0.05))
        for m in (20, 10, 5)
    },
}


def maps_of(image: Tensor) -> dict[str, Tensor]:
    grey = to_grey(to_float(image[None]))
    grid = GreyPatches(10)(grey)
    scores = {name: method(grid.flatten(2)) for name, method in METHODS.items()}
    return {"GBVS": gbvs(grey)} | {name: each.view_as(grid[:, :1]) for name, each in scores.items()}


def measure(image: Tensor, mask: Tensor | None) -> dict[str, list[float]]:
    record = {}
    for name, saliency in maps_of(image).items():
        quality = Quality()
        if mask is not None:
            quality.add(resize(saliency, image.shape[1:]), mask)
        record[name] = quality.totals.round(decimals=4).tolist()
    return record


def picture(images: list[Tensor]) -> Figure:
    figure = Figure((1.5 * (len(METHODS) + 2), 1.3 * len(images)), layout="constrained")
    rows = figure.subplots(len(images), len(METHODS) + 2, squeeze=False)
    for row, image in zip(rows, images, strict=True):
        panels = {"input": to_grey(to_float(image[None]))} | maps_of(image)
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
    for name in records[0]:
        figures = Quality(torch.tensor([record[name] for record in records]).sum(0)).summary()
        rows.append([name, figures["auc"], figures["max_f"]])
    print_table(["method", "AUC", "max F"], rows)
    results.save_plot(picture([image for image, _ in pairs[:_PICTURED]]))


if __name__ == "__main__":
    run(main)

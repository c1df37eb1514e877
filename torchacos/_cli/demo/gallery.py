"""The demo's last picture, which the README shows too."""

from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage
from torch import Tensor

from ...functional import spectral_map
from ...vision import Foreground, GreyPatches, Inspector, Saliency
from ...vision.features import PatchImage, TargetContrast
from .scenes import night_sky, walker, washers, woven_scene

_BACKGROUND = "#12141a"
_INK = "#f2f2f2"
_RING = "#6fe3ff"
_PCA_RANK = 10


def washer_inspector() -> Inspector:
    """Raw patches are features enough for these, and need no download."""
    return Inspector(GreyPatches(6), pixels=140**2)


def errors_by_pca(frames: Tensor) -> Tensor:
    """What a truncated SVD leaves of the frames' patches, in place of the pursuit's errors."""
    patches = PatchImage()
    rest = spectral_map(patches(frames), _without_the_largest)
    return patches.averaged(rest, frames)


def _without_the_largest(values: Tensor) -> Tensor:
    return values * (torch.arange(values.shape[-1]) >= _PCA_RANK)


@torch.no_grad()
def gallery() -> Figure:
    figure = Figure((11.4, 5.4), facecolor=_BACKGROUND, layout="constrained")
    figure.suptitle("torchacos finds what does not fit, with no labels", color=_INK, size=15)
    rows = figure.add_gridspec(2, height_ratios=(1.75, 1))
    above, below = (figure.add_subfigure(row, facecolor=_BACKGROUND) for row in (rows[0], rows[1]))
    _draw_small_targets(above.subplots(1, 3))
    _draw_other_uses(below)
    return figure


def _draw_small_targets(row: Any) -> None:
    sky, aircraft = night_sky()
    frames = PatchImage().frames(sky[None])
    _show(row[0], sky, "three aircraft among clouds")
    by_pca = TargetContrast()(errors_by_pca(frames), frames)[0]
    _show(row[1], by_pca / by_pca.max(), "plain PCA, brightened to its peak")
    _show(row[2], Saliency.from_preset("small-targets")(sky), "robust PCA")
    labels, count = ndimage.label(aircraft.numpy())
    down, across = zip(
        *ndimage.center_of_mass(labels > 0, labels, range(1, count + 1)), strict=True
    )
    for axes in row:
        axes.scatter(across, down, 420, facecolors="none", edgecolors=_RING, linewidths=0.8)


def _draw_other_uses(figure: Any) -> None:
    cloth = woven_scene()[0]
    parts = washers()[0]
    film = walker()[0]
    uses = {
        "a patch on a cloth": (cloth, Saliency.from_preset("objects")),
        "one of 30 washers": (parts[9], washer_inspector().fit(parts)),
        "a frame of a video": (film[25], Foreground().fit(film)),
    }
    widths = [image.shape[2] / image.shape[1] for image, _ in uses.values() for _ in range(2)]
    pairs = figure.subplots(1, len(widths), width_ratios=widths).reshape(-1, 2)
    for (left, right), (title, (image, model)) in zip(pairs, uses.items(), strict=True):
        _show(left, image, title)
        _show(right, model(image[None])[0], "its map")


def _show(axes: Axes, pixels: Tensor, title: str) -> None:
    axes.imshow(pixels.clamp(0, 1).permute(1, 2, 0).numpy(), cmap="inferno", vmin=0, vmax=1)
    axes.set_title(title, color=_INK, size=11)
    axes.set_axis_off()

"""From scores on a coarse grid to a full-size map whose edges are the image's."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._core.checks import check_count, check_positive
from .._core.numerics import ones_for_zeros
from .._kernels import accelerated
from .._runtime.naming import public
from ._images import as_images, as_scores, blur, range_of, resize, size_within, to_float, windows

_LIKE_COLOUR = 0.06  # the RGB distance at which a neighbour's weight has fallen by e
_WINDOW, _FLAT = 1.0, 1e-3  # the guided filter's σ in pixels, and the variance that it ignores
_REACHES = (1, 3, 7)


def sharpen(unit: Tensor, contrast: float) -> Tensor:
    """An S-curve through 0 and 1, whose slope at 0.5 is about a quarter of ``contrast``."""
    low = 1 / (1 + math.exp(contrast / 2))
    return ((contrast * (unit - 0.5)).sigmoid() - low) / (1 - 2 * low)


def _neighbours(values: Tensor) -> Tensor:
    """Nine for each reach, of which the middle one is the pixel itself, (B, C, 27, h, w)."""
    return torch.cat(
        [windows(values, 3, spacing=reach).unflatten(1, (-1, 9)) for reach in _REACHES], 2
    )


def spread_by_colour(unit: Tensor, guide: Tensor, rounds: int) -> Tensor:
    """Repeatedly average each pixel of (B, 1, h, w) with its neighbours of like colour."""
    distances = (_neighbours(guide) - guide[:, :, None]).square().sum(1, keepdim=True).sqrt()
    places = torch.arange(9 * len(_REACHES), device=guide.device)[:, None, None]
    again = (places % 9 == 4) & (places > 4)
    weights = (distances / -_LIKE_COLOUR).masked_fill(again, -torch.inf).softmax(2)
    for _ in range(rounds):
        unit = (weights * _neighbours(unit)).sum(2)
    return unit


def _cross(left: Tensor, right: Tensor) -> Tensor:
    return (left * right.roll(-1, 1) - left.roll(-1, 1) * right).roll(-1, 1)


def guided_enlarge(unit: Tensor, guide: Tensor, images: Tensor) -> Tensor:
    """He, Sun and Tang's guided filter: fit the map as a local linear function of colour at the
    size of ``guide``, and apply that function to the full ``images``."""
    mean, level = blur(guide, _WINDOW), blur(unit, _WINDOW)
    slopes = blur(guide * unit, _WINDOW) - mean * level
    channels = torch.arange(3, device=guide.device)[:, None, None]
    rows = [
        blur(guide * guide[:, at, None], _WINDOW)
        - mean * mean[:, at, None]
        + _FLAT * (channels == at)
        for at in range(3)
    ]
    # Cramer's rule, as a batched solver is slow on millions of 3×3 systems.
    cofactors = [_cross(rows[at - 2], rows[at - 1]) for at in range(3)]
    determinant = (rows[0] * cofactors[0]).sum(1, keepdim=True)
    slopes = torch.stack([(each * slopes).sum(1) for each in cofactors], 1) / determinant
    offset = level - (slopes * mean).sum(1, keepdim=True)
    if images.shape[1] == 1:
        slopes = slopes.sum(1, keepdim=True)
    result = resize(offset, images.shape[2:])
    for slope, channel in zip(slopes.split(1, 1), images.split(1, 1), strict=True):
        result = torch.addcmul(result, resize(slope, images.shape[2:]), channel)
    return result


class _Settings(NamedTuple):
    rounds: int
    contrast: float  # 0 for none
    like_colour: float = _LIKE_COLOUR
    window: float = _WINDOW
    flat: float = _FLAT


@accelerated
def refine(
    unit: Tensor, guide: Tensor, images: Tensor, extent: Tensor, settings: _Settings
) -> Tensor:
    """``extent``, (B, 2), is the offset and the gain that bring the images to the guide's range."""
    if settings.rounds:
        unit = spread_by_colour(unit, guide, settings.rounds)
    low, gain = extent[..., None, None].split(1, 1)
    unit = guided_enlarge(unit, guide, (images - low) * gain).clamp(0, 1)
    return sharpen(unit, settings.contrast) if settings.contrast else unit


@public("torchacos.vision")
class EdgeAware(nn.Module):
    """A refinement that moves the map's edges onto the image's.

    It maps scores (B, 1, h, w) in [0, 1] and float images (B, C, H, W) to (B, 1, H, W).

    Args:
        side: the work is done on a copy of about side² pixels, and then carried to full size.
        rounds: how often scores are averaged among nearby pixels of like colour.
        contrast: the steepness of a last S-curve. ``None`` keeps the scores' scale.

    Example:
        >>> EdgeAware()(torch.rand(2, 1, 8, 8), torch.rand(2, 3, 100, 150)).shape
        torch.Size([2, 1, 100, 150])
    """

    def __init__(self, side: int = 80, rounds: int = 5, contrast: float | None = 10.0) -> None:
        super().__init__()
        self.side, self.rounds = check_count("side", side), check_count("rounds", rounds, 0)
        self.contrast = None if contrast is None else check_positive("contrast", contrast, 100)

    def forward(self, scores: Tensor, images: Tensor, features: Tensor | None = None) -> Tensor:
        images = to_float(as_images(images)).detach()
        extent, small = range_of(images), resize(images, size_within(images, self.side**2))
        guide = extent.stretch(small).expand(-1, 3, -1, -1).contiguous()
        unit = resize(as_scores(scores, images), guide.shape[2:])
        low_and_gain = torch.cat([extent.low, extent.varies / ones_for_zeros(extent.span)], 1)
        settings = _Settings(self.rounds, self.contrast or 0)
        return refine(unit, guide, images, low_and_gain.flatten(1), settings)

    def extra_repr(self) -> str:
        return f"side={self.side}, rounds={self.rounds}, contrast={self.contrast}"

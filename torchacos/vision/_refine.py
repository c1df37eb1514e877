"""From scores on a coarse grid to a full-size map whose edges are the image's."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._core.checks import check_count, check_positive
from .._core.numerics import ones_for_zeros
from .._kernels import accelerated
from .._operators.polynomials import identity_like
from .._runtime.naming import public
from .._runtime.tracing import as_fx_leaf, is_fx_proxy
from ._images import (
    Range,
    as_images,
    as_scores,
    blur,
    range_of,
    reduced_size,
    resize,
    size_within,
    to_float,
    windows,
)
from ._mixed import Canvas, Mixed, fits_canvas, takes_mixed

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


@accelerated
def spread_by_colour(unit: Tensor, guide: Tensor, rounds: int, like_colour: float) -> Tensor:
    """Repeatedly average each pixel of (B, 1, h, w) with its neighbours of like colour."""
    distances = (_neighbours(guide) - guide[:, :, None]).square().sum(1, keepdim=True).sqrt()
    places = torch.arange(9 * len(_REACHES), device=guide.device)[:, None, None]
    again = (places % 9 == 4) & (places > 4)
    weights = (distances / -like_colour).masked_fill(again, -torch.inf).softmax(2)
    for _ in range(rounds):
        unit = (weights * _neighbours(unit)).sum(2)
    return unit


def guided_terms(unit: Tensor, guide: Tensor, channels: int) -> Tensor:
    """He, Sun and Tang's guided filter: the map as a local linear function of colour.

    Returns its offset and a slope for each channel, (B, 1 + channels, h, w).
    """
    both = torch.cat([guide, unit], 1)
    means = blur(both, _WINDOW)
    moments = blur((guide[:, :, None] * both[:, None]).flatten(1, 2), _WINDOW).unflatten(1, (3, 4))
    covariance, along = moments.addcmul(means[:, :3, None], means[:, None], value=-1).split(3, 2)
    covariance = covariance + _FLAT * identity_like(covariance[:, :, :, 0, 0])[..., None, None]
    # Cramer's rule, as a batched solver is slow on millions of 3×3 systems.
    wrapped = covariance.repeat(1, 2, 2, 1, 1)
    one, two = slice(1, 4), slice(2, 5)
    cofactors = (wrapped[:, one, one] * wrapped[:, two, two]).addcmul(
        wrapped[:, one, two], wrapped[:, two, one], value=-1
    )
    slopes = (cofactors * along).sum(1) / (covariance[:, 0] * cofactors[:, 0]).sum(1, keepdim=True)
    offset = means[:, 3:] - (slopes * means[:, :3]).sum(1, keepdim=True)
    return torch.cat([offset, slopes if channels == 3 else slopes.sum(1, keepdim=True)], 1)


@accelerated
def paint(terms: Tensor, images: Tensor, extent: Tensor, contrast: float) -> Tensor:
    """Apply :func:`guided_terms` to the full images, and sharpen the result."""
    (low, gain), size = extent[..., None, None].split(1, 1), images.shape[2:]
    unit = resize(terms[:, :1], size)
    for slope, channel in zip(terms[:, 1:].split(1, 1), images.split(1, 1), strict=True):
        unit = torch.addcmul(unit, resize(slope, size), (channel - low) * gain)
    return sharpen(unit.clamp(0, 1), contrast) if contrast else unit.clamp(0, 1)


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
        unit = spread_by_colour(unit, guide, settings.rounds, settings.like_colour)
    return paint(guided_terms(unit, guide, images.shape[1]), images, extent, settings.contrast)


def _low_and_gain(extent: Range) -> Tensor:
    return torch.cat([extent.low, extent.varies / ones_for_zeros(extent.span)], 1).flatten(1)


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

    @takes_mixed
    def forward(
        self, scores: Tensor, images: Tensor | Mixed, features: Tensor | None = None
    ) -> Tensor | Mixed:
        if is_fx_proxy(scores):
            return as_fx_leaf(self, scores, images, features)
        if not isinstance(images, Mixed):
            return self._of_one_size(scores, images)
        guide_sizes = [reduced_size(size, self.side**2) for size in images.sizes]
        if images.canvas is not None and fits_canvas(guide_sizes):
            return images.cut_from(self._on_canvas(scores, images.canvas, guide_sizes))
        return Mixed(list(map(self._of_one_size, scores.split(images.counts), images.floats)))

    def _of_one_size(self, scores: Tensor, images: Tensor) -> Tensor:
        images = to_float(as_images(images)).detach()
        extent, small = range_of(images), resize(images, size_within(images, self.side**2))
        guide = extent.stretch(small).expand(-1, 3, -1, -1).contiguous()
        unit = resize(as_scores(scores, images), guide.shape[2:])
        settings = _Settings(self.rounds, self.contrast or 0)
        return refine(unit, guide, images, _low_and_gain(extent), settings)

    def _on_canvas(self, scores: Tensor, images: Canvas, sizes: list[tuple[int, int]]) -> Tensor:
        """The steps of :func:`refine`, each of which reads beyond an image its repeated edge."""
        extent = range_of(images.values)
        guide = extent.stretch(images.resized(sizes).values)
        unit = Canvas.filled_by(scores).resized(sizes)
        for _ in range(self.rounds):
            unit = unit.with_edges_repeated(spread_by_colour(unit.values, guide, 1, _LIKE_COLOUR))
        terms = unit._replace(values=guided_terms(unit.values, guide, 3)).resized(images.sizes)
        return paint(terms.values, images.values, _low_and_gain(extent), self.contrast or 0)

    def extra_repr(self) -> str:
        return f"side={self.side}, rounds={self.rounds}, contrast={self.contrast}"

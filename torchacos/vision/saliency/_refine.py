"""From scores on a coarse grid to a full-size map whose edges are the image's."""

import math

import torch
from torch import Tensor, nn

from ..._base import tuning
from ..._base.checks import check_count, check_positive
from ..._base.naming import public
from ..._base.numerics import ones_for_zeros
from ..._base.runtime import as_fx_leaf, is_fx_proxy
from ..._kernels import accelerated, cpu, cuda
from ..._operators.images import (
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
from ..._operators.polynomials import identity_like
from .._mixed import Canvas, Mixed, fits_canvas, takes_mixed

_WINDOW_PLACES = 9
_MIDDLE = 4  # of those


def sharpen(maps: Tensor, contrast: float) -> Tensor:
    """An S-curve through 0 and 1, whose slope at 0.5 is about a quarter of ``contrast``."""
    low = 1 / (1 + math.exp(contrast / 2))
    return ((contrast * (maps - 0.5)).sigmoid() - low) / (1 - 2 * low)


def _neighbours(values: Tensor) -> Tensor:
    """Nine for each reach, of which the middle one is the pixel itself, (B, C, 27, h, w)."""
    reaches = [2 ** (scale + 1) - 1 for scale in range(tuning.SPREAD_SCALES)]
    squares = [windows(values, 3, spacing=reach) for reach in reaches]
    return torch.cat([square.unflatten(1, (-1, _WINDOW_PLACES)) for square in squares], 2)


@accelerated(cuda=cuda.images.spread_by_colour)
def spread_by_colour(maps: Tensor, guide: Tensor, rounds: int) -> Tensor:
    """Repeatedly average each pixel of (B, 1, h, w) with its neighbours of like colour."""
    distances = (_neighbours(guide) - guide[:, :, None]).square().sum(1, keepdim=True).sqrt()
    places = torch.arange(_WINDOW_PLACES * tuning.SPREAD_SCALES, device=guide.device)[:, None, None]
    is_itself_again = (places % _WINDOW_PLACES == _MIDDLE) & (places > _MIDDLE)
    weights = (distances / -tuning.LIKE_COLOUR).masked_fill(is_itself_again, -torch.inf).softmax(2)
    for _ in range(rounds):
        maps = (weights * _neighbours(maps)).sum(2)
    return maps


def guided_terms(maps: Tensor, guide: Tensor, channels: int) -> Tensor:
    """He, Sun and Tang's guided filter: the map as a local linear function of colour.

    Returns its offset and a slope for each channel, (B, 1 + channels, h, w).
    """
    both = torch.cat([guide, maps], 1)
    means = blur(both, tuning.GUIDED_WINDOW)
    moments = blur(
        (guide[:, :, None] * both[:, None]).flatten(1, 2), tuning.GUIDED_WINDOW
    ).unflatten(1, (3, 4))
    covariance, along = moments.addcmul(means[:, :3, None], means[:, None], value=-1).split(3, 2)
    covariance = (
        covariance
        + tuning.GUIDED_FLAT_VARIANCE * identity_like(covariance[:, :, :, 0, 0])[..., None, None]
    )
    # Cramer's rule, as a batched solver is slow on millions of 3×3 systems.
    wrapped = covariance.repeat(1, 2, 2, 1, 1)
    one = slice(1, 4)
    two = slice(2, 5)
    cofactors = (wrapped[:, one, one] * wrapped[:, two, two]).addcmul(
        wrapped[:, one, two], wrapped[:, two, one], value=-1
    )
    slopes = (cofactors * along).sum(1) / (covariance[:, 0] * cofactors[:, 0]).sum(1, keepdim=True)
    offset = means[:, 3:] - (slopes * means[:, :3]).sum(1, keepdim=True)
    return torch.cat([offset, slopes if channels == 3 else slopes.sum(1, keepdim=True)], 1)


@accelerated(cuda=cuda.images.paint)
def paint(terms: Tensor, images: Tensor, extent: Tensor, contrast: float) -> Tensor:
    """Apply :func:`guided_terms` to the full images, and sharpen the result."""
    low, gain = extent[..., None, None].split(1, 1)
    size = images.shape[2:]
    maps = resize(terms[:, :1], size)
    for slope, channel in zip(terms[:, 1:].split(1, 1), images.split(1, 1), strict=True):
        maps = torch.addcmul(maps, resize(slope, size), (channel - low) * gain)
    return sharpen(maps.clamp(0, 1), contrast) if contrast else maps.clamp(0, 1)


@accelerated(cpu=cpu.images.refine)
def refine(
    maps: Tensor, guide: Tensor, images: Tensor, extent: Tensor, rounds: int, contrast: float
) -> Tensor:
    """``extent``, (B, 2), is the offset and the gain that bring the images to the guide's range."""
    if rounds:
        maps = spread_by_colour(maps, guide, rounds)
    return paint(guided_terms(maps, guide, images.shape[1]), images, extent, contrast)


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
        >>> import torch
        >>> from torchacos.vision import EdgeAware
        >>> EdgeAware()(torch.rand(2, 1, 8, 8), torch.rand(2, 3, 100, 150)).shape
        torch.Size([2, 1, 100, 150])
    """

    def __init__(self, side: int = 80, rounds: int = 5, contrast: float | None = 10.0) -> None:
        super().__init__()
        self.side = check_count("side", side)
        self.rounds = check_count("rounds", rounds, 0)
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
        extent = range_of(images)
        small = resize(images, size_within(images, self.side**2))
        guide = extent.stretch(small).expand(-1, 3, -1, -1).contiguous()
        maps = resize(as_scores(scores, images), guide.shape[2:])
        return refine(maps, guide, images, _low_and_gain(extent), self.rounds, self.contrast or 0)

    def _on_canvas(self, scores: Tensor, images: Canvas, sizes: list[tuple[int, int]]) -> Tensor:
        """The steps of :func:`refine`, each of which reads beyond an image its repeated edge."""
        extent = range_of(images.values)
        guide = extent.stretch(images.resized(sizes).values)
        maps = Canvas.filled_by(scores).resized(sizes)
        for _ in range(self.rounds):
            maps = maps.with_edges_repeated(spread_by_colour(maps.values, guide, 1))
        terms = maps._replace(values=guided_terms(maps.values, guide, 3)).resized(images.sizes)
        return paint(terms.values, images.values, _low_and_gain(extent), self.contrast or 0)

    def extra_repr(self) -> str:
        return f"side={self.side}, rounds={self.rounds}, contrast={self.contrast}"

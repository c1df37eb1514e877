"""Images of mixed sizes as one batch.

A CPU works through them size by size, within its cache. A GPU would spend its time on launches
that way, so there they lie in the corners of one canvas, and each is resampled by its own matrices.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._base.numerics import without_autocast
from .._base.runtime import is_remote, needs_gradient, sent_to
from .._operators.images import resize, size_of, stretch, to_float

Size = tuple[int, int]
_Forward = TypeVar("_Forward", bound=Callable[..., Any])
_MOST_PADDING = 4  # a canvas's area over that of its images


class Canvas(NamedTuple):
    """Images in the top left corners of (B, C, H, W), with their edges repeated over the rest."""

    values: Tensor
    sizes: Sequence[Size]
    extents: Tensor  # the sizes on the device, (B, 2)

    @staticmethod
    def holding(values: Tensor, sizes: Sequence[Size]) -> "Canvas":
        return Canvas(values, sizes, sent_to(torch.tensor(sizes), values.device))

    @staticmethod
    def filled_by(values: Tensor) -> "Canvas":
        return Canvas.holding(values, [size_of(values)] * len(values))

    def with_edges_repeated(self, values: Tensor) -> "Canvas":
        """A canvas of these sizes, from values that are right within the images alone."""
        for axis, extent in zip((2, 3), self.extents.unbind(1), strict=True):
            places = torch.arange(values.shape[axis], device=values.device)
            sources = places.minimum(extent[:, None] - 1)[:, None]
            values = values.gather(axis, sources.unsqueeze(5 - axis).expand_as(values))
        return self._replace(values=values)

    def resized(self, sizes: Sequence[Size]) -> "Canvas":
        """As :func:`resize` does it, to a size for each image."""
        target = Canvas.holding(self.values, sizes)
        down, across = (
            _resampling(self.extents[:, axis], target.extents[:, axis], old, new).to(self.values)
            for axis, (old, new) in enumerate(zip(size_of(self.values), _span(sizes), strict=True))
        )
        with without_autocast(self.values.device):
            corner = self.values[..., :1, :1].detach()  # so that TF32 leaves a flat image flat
            values = down[:, None] @ (self.values - corner) @ across[:, None].mT + corner
        return target._replace(values=values)


class Mixed:
    """Batches (b, C, H, W), each of its own size. A part that takes it runs once for all."""

    def __init__(self, batches: Sequence[Tensor]) -> None:
        self.batches = list(batches)
        self.counts = [len(batch) for batch in batches]
        self.sizes = [size_of(batch) for batch in batches for _ in range(len(batch))]
        is_double = any(batch.dtype == torch.float64 for batch in batches)
        self.dtype = torch.float64 if is_double else torch.float32

    @cached_property
    def floats(self) -> list[Tensor]:
        return [to_float(batch).to(self.dtype) for batch in self.batches]

    @cached_property
    def canvas(self) -> Canvas | None:
        """As float RGB, where a canvas pays. It carries no gradient."""
        if not (is_remote(self.batches[0]) and fits_canvas(self.sizes)) or needs_gradient(
            *self.batches
        ):
            return None
        is_uniform = len({batch.dtype for batch in self.batches}) == 1
        batches = self.batches if is_uniform else self.floats
        values = batches[0].new_zeros(len(self.sizes), 3, *_span(self.sizes))
        for part, batch in zip(values.split(self.counts), batches, strict=True):
            height, width = size_of(batch)
            part[..., :height, :width] = batch.detach()
        return Canvas.holding(values, self.sizes).with_edges_repeated(to_float(values))

    def resized(self, size: Size) -> Tensor:
        """All as float RGB of one size, (B, 3, h, w)."""
        if self.canvas is not None:
            return self.canvas.resized([size] * len(self.sizes)).values
        return torch.cat([resize(batch, size).expand(-1, 3, -1, -1) for batch in self.floats])

    def at_own_sizes(self, values: Tensor) -> "Mixed":
        """(B, C, h, w), each resized to its image."""
        if self.canvas is not None:
            return self.cut_from(Canvas.filled_by(values).resized(self.sizes).values)
        parts = zip(values.split(self.counts), self.batches, strict=True)
        return Mixed([resize(part, size_of(batch)) for part, batch in parts])

    def cut_from(self, values: Tensor) -> "Mixed":
        """Views of a canvas's values at these images' sizes."""
        parts = zip(values.split(self.counts), map(size_of, self.batches), strict=True)
        return Mixed([part[..., :height, :width] for part, (height, width) in parts])


def fits_canvas(sizes: Sequence[Size]) -> bool:
    height, width = _span(sizes)
    return len(sizes) * height * width <= _MOST_PADDING * sum(rows * cols for rows, cols in sizes)


def takes_mixed(forward: _Forward) -> _Forward:
    """Mark a ``forward`` that takes :class:`Mixed` images. A subclass's own is not marked."""
    vars(forward)["takes_mixed"] = True
    return forward


def can_take_mixed(part: object) -> bool:
    return getattr(getattr(part, "forward", None), "takes_mixed", False)


def rgb_at(images: Tensor | Mixed, size: Size) -> Tensor:
    """Float images as RGB of one size, (B, 3, h, w)."""
    if isinstance(images, Mixed):
        return images.resized(size)
    return resize(images, size).expand(-1, 3, -1, -1)


def stretched_rgb(images: Tensor | Mixed, size: Size) -> Tensor:
    """A small RGB copy that is the same whatever the images' scale and offset."""
    if isinstance(images, Mixed):
        return stretch(images.resized(size))
    return stretch(resize(images, size)).expand(-1, 3, -1, -1)


def _span(sizes: Sequence[Size]) -> Size:
    return max(height for height, _ in sizes), max(width for _, width in sizes)


def _resampling(old: Tensor, new: Tensor, old_span: int, new_span: int) -> Tensor:
    """The weights (B, new_span, old_span) of antialiased bilinear resizing between lengths (B,)."""
    old = old[:, None, None]
    new = new[:, None, None]
    sources = torch.arange(old_span, device=old.device)
    targets = torch.arange(new_span, device=old.device)[:, None].minimum(new - 1)
    ratio = old / new
    distances = (sources + 0.5 - (targets + 0.5) * ratio).abs()
    weights = (1 - distances / ratio.clamp_min(1)).relu() * (sources < old)
    return weights / weights.sum(2, keepdim=True)

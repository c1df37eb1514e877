"""Mapping a large image in overlapping tiles."""

from __future__ import annotations  # torch 2.9 cannot compile a union in an inner function

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

from ..._base.runtime import is_recorded
from ..._operators.images import resize, size_of, to_float
from ._results import Analyse, SaliencyResult, as_a_whole, tensors_of

_OVERLAP = 1 / 8  # of a tile
SMALLEST_TILE = 64
_MANY_TILES = 16
_STRIP = 256
_PIXELS_AT_ONCE = 2**19  # of the tiles in a batch
_PIXELS_PER_SCORE = 2  # along a side, where tiles' scores are joined

_Span = tuple[slice, slice]


class Tiling(NamedTuple):
    side: int | None  # the longest of an image that is mapped whole
    margin: float
    also_shrunk: bool  # whether a large image is mapped at a quarter of its size too
    quick_side: int | None = None  # of the tiles, where there would be many

    def for_size(self, height: int, width: int) -> int | None:
        if self.side and self.quick_side and height * width > _MANY_TILES * self.side**2:
            return self.quick_side
        return self.side

    def cuts(self, images: Tensor) -> bool:
        return self.side is not None and max(size_of(images)) > self.side


def tile_spans(length: int, tile: int) -> list[slice]:
    overlap = int(_OVERLAP * tile)
    count = max(math.ceil((length - overlap) / (tile - overlap)), 1)
    starts = [(length - overlap) * at // count for at in range(count + 1)]
    return [slice(a, b + overlap if count > 1 else length) for a, b in itertools.pairwise(starts)]


def _fade(span: slice, length: int, tile: int, like: Tensor) -> Tensor:
    """Weights that add up to 1 with those of the neighbouring tiles."""
    size = span.stop - span.start
    rising = (
        (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) / int(_OVERLAP * tile)
    ).clamp_max(1)
    rising = rising.square() * (3 - 2 * rising)
    return (rising if span.start else torch.ones_like(rising)) * (
        rising.flip(0) if span.stop < length else 1
    )


def in_tiles(
    analyse: Analyse, images: Tensor, valid: Tensor | None, tiling: Tiling
) -> SaliencyResult:
    height, width = size_of(images)
    tile = tiling.for_size(height, width)
    if tile is None or max(height, width) <= tile:
        return as_a_whole(analyse, images, valid)
    step = _PIXELS_PER_SCORE
    maps = torch.zeros_like(images[:, :1], dtype=to_float(images[..., :1, :1]).dtype)
    scores = torch.zeros_like(maps[..., ::step, ::step])
    statuses = []
    spans = list(itertools.product(tile_spans(height, tile), tile_spans(width, tile)))
    for (down, across), of_tile in _mapped_tiles(analyse, images, valid, spans):
        weights = _fade(down, height, tile, maps)[:, None] * _fade(across, width, tile, maps)
        maps[..., down, across] += weights * of_tile.maps
        part = (weights * resize(of_tile.scores, weights.shape))[
            ..., down.start % step :: step, across.start % step :: step
        ]
        top = -(-down.start // step)
        left = -(-across.start // step)
        scores[..., top : top + part.shape[2], left : left + part.shape[3]] += part
        statuses.append(torch.stack([of_tile.converged, ~of_tile.degenerate]))
    # A defect that fills its tile shows on a smaller copy.
    if tiling.also_shrunk and min(height, width) > tile:
        smaller = _shrunk(analyse, images, valid, tiling)
        maps = torch.maximum(maps, resize(smaller.maps, (height, width)))
        scores = torch.maximum(scores, resize(smaller.scores, size_of(scores)))
    top, left = (int(tiling.margin * min(side, tile) / step) for side in (height, width))
    inner = scores[..., top : scores.shape[2] - top, left : scores.shape[3] - left]
    converged, sound = torch.stack(statuses).all(0)
    return SaliencyResult(maps.clamp_(0, 1), scores, inner.amax((1, 2, 3)), converged, ~sound)


def _mapped_tiles(
    analyse: Analyse, images: Tensor, valid: Tensor | None, spans: list[_Span]
) -> Iterable[tuple[_Span, SaliencyResult]]:
    if is_recorded() or torch.compiler.is_compiling():
        return [(span, _of_tile(analyse, images, valid, span)) for span in spans]
    if valid is not None:
        spans = [(down, across) for down, across in spans if valid[..., down, across].any()]
    results = (
        _in_batches(analyse, images, spans)
        if valid is None and len(images)
        else ((span, _of_tile(analyse, images, valid, span)) for span in spans)
    )
    return tqdm(results, "a large picture", len(spans), unit=" tiles", delay=2, leave=False)


def _of_tile(analyse: Analyse, images: Tensor, valid: Tensor | None, span: _Span) -> SaliencyResult:
    box = ..., *span
    return as_a_whole(analyse, images[box], None if valid is None else valid[box])


def _in_batches(
    analyse: Analyse, images: Tensor, spans: list[_Span]
) -> Iterator[tuple[_Span, SaliencyResult]]:
    """Small tiles of one size are mapped together."""

    def size(span: _Span) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in span)

    for own, alike in itertools.groupby(sorted(spans, key=size), size):
        count = max(_PIXELS_AT_ONCE // (len(images) * math.prod(own)), 1)
        while batch := list(itertools.islice(alike, count)):
            tiles = torch.cat([images[..., down, across] for down, across in batch])
            parts = (
                each.split(len(images)) for each in tensors_of(as_a_whole(analyse, tiles, None))
            )
            yield from zip(batch, map(SaliencyResult, *parts), strict=True)


def _shrunk(
    analyse: Analyse, images: Tensor, valid: Tensor | None, tiling: Tiling
) -> SaliencyResult:
    """The result for a copy of a quarter of the size, which is made a strip at a time."""

    def quarter(values: Tensor, where: Tensor | None = None) -> Tensor:
        strips = values.split(_STRIP, 2)
        masks = [None] * len(strips) if where is None else where.split(_STRIP, 2)
        parts = (
            to_float(a) if b is None else to_float(a).where(b, 0)
            for a, b in zip(strips, masks, strict=True)
        )
        return torch.cat([functional.avg_pool2d(part, 4, ceil_mode=True) for part in parts], 2)

    if valid is None:
        return in_tiles(analyse, quarter(images), None, tiling)
    shares = quarter(valid)
    return in_tiles(analyse, quarter(images, valid) / shares.clamp_min(1e-3), shares > 0, tiling)

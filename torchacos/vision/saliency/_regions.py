"""Mapping an image by parts: where its pixels are valid, and tile by tile when it is large."""

from __future__ import annotations  # torch 2.9 cannot compile a union in an inner function

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

from ..._base.checks import as_mask, as_tensor
from ..._base.naming import public
from ..._base.results import register_result
from ..._base.runtime import is_recorded
from ..._operators.images import mirrored_in, resize, size_of, to_float

_OVERLAP = 1 / 8  # of a tile
SMALLEST_TILE = 64
_MANY_TILES = 16
_STRIP = 256
_PIXELS_AT_ONCE = 2**19  # of the tiles in a batch
_PIXELS_PER_SCORE = 2  # along a side, where tiles' scores are joined


@public("torchacos.vision")
@dataclass(frozen=True)
class SaliencyResult:
    """All that :meth:`Saliency.analyse` finds.

    Attributes:
        maps: (B, 1, H, W) in [0, 1].
        scores: the detector's, on the grid of the features, (B, 1, h, w).
        image_scores: each image's highest score inside the margin, (B,).
        converged, degenerate: as in :class:`torchacos.Detection`, (B,).
    """

    maps: Tensor
    scores: Tensor
    image_scores: Tensor
    converged: Tensor
    degenerate: Tensor


register_result(SaliencyResult)


class Region(NamedTuple):
    """Images of one size, (b, C, H, W). With ``valid`` it is one image."""

    images: Tensor
    valid: Tensor | None = None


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


Analyse = Callable[[Sequence[Region]], list[SaliencyResult]]


def tensors_of(result: SaliencyResult) -> list[Tensor]:
    return [getattr(result, field.name) for field in fields(result)]


def as_valid(valid: Tensor | None, images: Tensor) -> Tensor | None:
    if valid is not None and is_recorded():
        raise ValueError("a model with valid= cannot be exported, since it crops each image")
    if valid is None:
        return None
    valid = as_tensor("valid", valid)
    return as_mask(valid[:, None] if valid.ndim == 3 else valid, images[:, :1])


def valid_cells(valid: Tensor, size: tuple[int, int]) -> Tensor:
    """The cells of a grid that are mostly valid, (1, h, w). There is always one."""
    # On the host, since Apple's GPUs pool only by whole factors.
    shares = functional.adaptive_avg_pool2d(valid.cpu().float(), size)[:, 0]
    return (shares >= shares.max() / 2).to(valid.device)


def rim_cells(cells: Tensor, width: int) -> Tensor:
    """The indices of the valid cells within ``width`` of the outside."""
    from scipy import ndimage

    valid = cells[0].cpu().numpy()
    inner = ndimage.binary_erosion(ndimage.binary_fill_holes(valid), iterations=width)
    return torch.from_numpy(np.flatnonzero(valid & ~inner)).to(cells.device)


def in_regions(analyse: Analyse, regions: Sequence[Region], tiling: Tiling) -> list[SaliencyResult]:
    """Map each within the box of its valid pixels. All that need no tiles are mapped together."""
    boxes = [_box(region, place) for place, region in enumerate(regions)]
    insides = [
        region if region.valid is None else Region(region.images[box], region.valid[box])
        for region, box in zip(regions, boxes, strict=True)
    ]
    small = [_filled_in(inside) for inside in insides if not tiling.cuts(inside.images)]
    together = iter(analyse(small) if small else ())
    results = []
    for region, box, inside in zip(regions, boxes, insides, strict=True):
        result = (
            _in_tiles(analyse, *inside, tiling) if tiling.cuts(inside.images) else next(together)
        )
        results.append(result if region.valid is None else _put_back(result, region.valid, box))
    return results


def as_one_batch(results: Sequence[SaliencyResult]) -> SaliencyResult:
    """The results of images of one size. Their boxes may differ, and so their scores' grids."""
    grid = size_of(results[0].scores)
    alike = [replace(result, scores=resize(result.scores, grid)) for result in results]
    return SaliencyResult(*map(torch.cat, zip(*map(tensors_of, alike), strict=True)))


_Span = tuple[slice, slice]
_Box = tuple[slice, slice, slice, slice]


def _box(region: Region, place: int) -> _Box:
    every = slice(None)
    if region.valid is None:
        return every, every, every, every
    if not region.valid.any():
        raise ValueError(f"sample {place} has no valid pixel")
    rows, columns = (region.valid[0, 0].any(across).nonzero()[:, 0].tolist() for across in (1, 0))
    return every, every, slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _filled_in(region: Region) -> Region:
    images, valid = region
    if valid is None or valid.all():
        return Region(images)
    return Region(mirrored_in(images, valid), valid)


def _put_back(inside: SaliencyResult, valid: Tensor, box: _Box) -> SaliencyResult:
    height, width = size_of(valid)
    rows, columns = box[2:]
    sideways = (columns.start, width - columns.stop)
    upright = (rows.start, height - rows.stop)
    maps = functional.pad(inside.maps * valid[box], sideways + upright)
    # The scores' grid is widened in proportion, so that it still lies over the image.
    down, across = (
        a / b for a, b in zip(size_of(inside.scores), size_of(inside.maps), strict=True)
    )
    edges = [round(edge * across) for edge in sideways] + [round(edge * down) for edge in upright]
    scores = functional.pad(inside.scores, edges)
    return replace(inside, maps=maps, scores=scores * valid_cells(valid, size_of(scores)))


def _whole(analyse: Analyse, images: Tensor, valid: Tensor | None) -> SaliencyResult:
    return analyse([_filled_in(Region(images, valid))])[0]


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


def _in_tiles(
    analyse: Analyse, images: Tensor, valid: Tensor | None, tiling: Tiling
) -> SaliencyResult:
    height, width = size_of(images)
    tile = tiling.for_size(height, width)
    if tile is None or max(height, width) <= tile:
        return _whole(analyse, images, valid)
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
    return _whole(analyse, images[box], None if valid is None else valid[box])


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
            parts = (each.split(len(images)) for each in tensors_of(_whole(analyse, tiles, None)))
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
        return _in_tiles(analyse, quarter(images), None, tiling)
    shares = quarter(valid)
    return _in_tiles(analyse, quarter(images, valid) / shares.clamp_min(1e-3), shares > 0, tiling)

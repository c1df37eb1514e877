"""Mapping an image where its pixels are valid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._base.checks import as_mask, as_tensor
from ..._base.runtime import is_recorded
from ..._operators.images import size_of
from ._results import Analyse, Region, SaliencyResult, filled_in
from ._tiles import Tiling, in_tiles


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
    small = [filled_in(inside) for inside in insides if not tiling.cuts(inside.images)]
    together = iter(analyse(small) if small else ())
    results = []
    for region, box, inside in zip(regions, boxes, insides, strict=True):
        result = (
            in_tiles(analyse, *inside, tiling) if tiling.cuts(inside.images) else next(together)
        )
        results.append(result if region.valid is None else _put_back(result, region.valid, box))
    return results


_Box = tuple[slice, slice, slice, slice]


def _box(region: Region, place: int) -> _Box:
    every = slice(None)
    if region.valid is None:
        return every, every, every, every
    if not region.valid.any():
        raise ValueError(f"sample {place} has no valid pixel")
    rows, columns = (region.valid[0, 0].any(across).nonzero()[:, 0].tolist() for across in (1, 0))
    return every, every, slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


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

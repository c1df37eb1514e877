"""The GPU's operators on images (B, C, H, W)."""

import itertools
import math

import torch
from torch import Tensor

from ..._base import tuning
from ..._base.numerics import parts_of
from ..registry import fresh, new_grid, operator
from . import examples
from .launch import (
    BLOCK_SIZES,
    MOST_ROWS,
    ONE_BINARY,
    RUN_PIXELS,
    STRIP_COLUMNS,
    as_float,
    block_size,
    gpu_kernel,
    launch,
    takes,
)

_MOST_STRETCHED = 2**16  # entries, for one program
_WEIGHED_SHAPES = (19,), (40, 20), (3, 41)  # of the cues' channels, and of the two layers


def _variant_for_planes(*arguments: object) -> int | None:
    """Every tensor among the arguments must be an image of floats."""
    planes = [each for each in arguments if isinstance(each, Tensor)]
    return 0 if all(each.ndim == 4 and takes(each, *planes) for each in planes) else None


def _runs(out: Tensor) -> int:
    return parts_of(out.numel(), RUN_PIXELS)


@operator("gpu_sketch_patches", shared=["phi"])
def _sketch_patches(images: Tensor, phi: Tensor, side: int) -> Tensor:
    out = new_grid(images, phi.shape[0], side)
    batch, rows, down, across = out.shape
    white = 255.0 if images.dtype == torch.uint8 else 1.0
    numbers = *images.shape[1:], side, rows, white, block_size(rows)
    programs = batch * parts_of(down * across, STRIP_COLUMNS)
    launch("images.sketch_patches", programs, images, phi, out, *numbers)
    return out


def _patches_variant(images: Tensor, phi: Tensor, size: int) -> tuple[int, bool] | None:
    if not takes(images, phi, dtypes=(torch.uint8, torch.float32)) or phi.shape[0] > MOST_ROWS:
        return None
    return block_size(phi.shape[0]), images.dtype == torch.uint8


@gpu_kernel(
    _patches_variant,
    examples.sketch_patches,
    variants=list(itertools.product(BLOCK_SIZES, (True, False))),
)
def sketch_patches(images: Tensor, phi: Tensor, size: int) -> Tensor:
    return _sketch_patches(images, phi.float(), size)


@operator("gpu_resample")
def _resample(images: Tensor, height: int, width: int, sigma: float) -> Tensor:
    """By a Gaussian or, at σ = 0, a triangle: first down, and then across."""
    between = images.new_empty(*images.shape[:2], height, images.shape[3])
    out = images.new_empty(*images.shape[:2], height, width)
    for source, target, axis in ((images, between, 2), (between, out, 3)):
        old = source.shape[axis]
        new = target.shape[axis]
        reach = math.ceil(tuning.BLUR_REACH * sigma) if sigma else parts_of(old, new)
        numbers = target.numel(), old, new, target.stride(axis), sigma, 2 * reach + 1
        launch("images.resample", _runs(target), source, target, *numbers)
    return out


def _shrinking_variant(images: Tensor, height: int, width: int) -> int | None:
    """torch enlarges in one launch."""
    shrinks = height <= images.shape[-2] and width <= images.shape[-1]
    return _variant_for_planes(images) if shrinks else None


@gpu_kernel(_shrinking_variant, examples.interpolate, variants=ONE_BINARY)
def interpolate(images: Tensor, height: int, width: int) -> Tensor:
    return _resample(images, height, width, 0.0)


@gpu_kernel(_variant_for_planes, examples.blur, variants=ONE_BINARY)
def blur(values: Tensor, sigma: float) -> Tensor:
    return _resample(values, values.shape[2], values.shape[3], as_float(sigma))


@operator("gpu_spread")
def _spread(maps: Tensor, guide: Tensor) -> Tensor:
    out = fresh(maps)
    launch("images.spread", _runs(out), maps, guide, out, out.numel(), *out.shape[2:])
    return out


@gpu_kernel(_variant_for_planes, examples.spread_by_colour, variants=ONE_BINARY)
def spread_by_colour(maps: Tensor, guide: Tensor, rounds: int) -> Tensor:
    for _ in range(rounds):
        maps = _spread(maps, guide)
    return maps


@operator("gpu_paint")
def _paint(terms: Tensor, images: Tensor, extent: Tensor, contrast: float) -> Tensor:
    out = images.new_empty(images.shape[0], 1, *images.shape[2:])
    numbers = out.numel(), *images.shape[1:], *terms.shape[2:], contrast
    launch("images.paint", _runs(out), terms, images, extent, out, *numbers)
    return out


def _painting_variant(terms: Tensor, images: Tensor, *_: object) -> int | None:
    return _variant_for_planes(terms, images)


@gpu_kernel(_painting_variant, examples.paint, variants=ONE_BINARY)
def paint(terms: Tensor, images: Tensor, extent: Tensor, contrast: float) -> Tensor:
    return _paint(terms, images, extent, as_float(contrast))


@operator("gpu_stretch")
def _stretch(values: Tensor) -> Tensor:
    out = fresh(values)
    launch("images.stretch", values.shape[0], values, out, out.stride(0))
    return out


def _stretching_variant(values: Tensor) -> int | None:
    is_small = math.prod(values.shape[1:]) <= _MOST_STRETCHED
    return _variant_for_planes(values) if is_small else None


@gpu_kernel(_stretching_variant, examples.stretch, variants=ONE_BINARY)
def stretch(values: Tensor) -> Tensor:
    return _stretch(values)


@operator("gpu_weigh", shared=["first", "second"])
def _weigh(cues: Tensor, first: Tensor, second: Tensor) -> Tensor:
    batch, count, places = cues.shape
    out = cues.new_empty(batch, second.shape[0], places)
    programs = batch * parts_of(places, STRIP_COLUMNS)
    launch("images.weigh", programs, cues, first, second, out, count, first.shape[0], places)
    return out


def _weighing_variant(cues: Tensor, first: Tensor, second: Tensor) -> int | None:
    shapes_fit = (cues.shape[1:2], first.shape, second.shape) == _WEIGHED_SHAPES
    return 0 if shapes_fit and takes(cues, first, second) else None


@gpu_kernel(_weighing_variant, examples.weigh, variants=ONE_BINARY)
def weigh(cues: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return _weigh(cues, first.float(), second.float())

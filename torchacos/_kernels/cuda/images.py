"""The GPU's operators on images (B, C, H, W)."""

import math

import torch
from torch import Tensor

from ..._core.draws import fixed_float
from .. import route
from ..registry import fresh, new_grid, operator
from .launch import MOST_ROWS, PIXELS, WIDTH, as_floats, block_size, launch, takes

_MOST_STRETCHED = 2**16  # entries, for one program


def _takes(name: str, *planes: Tensor) -> bool:
    whole = all(each.ndim == 4 and takes(each, *planes) for each in planes)
    return whole and route.passes_check(name, planes[0].device, 0)


def _runs(out: Tensor) -> int:
    return -(-out.numel() // PIXELS)


@operator(
    "gpu_sketch_patches(Tensor images, Tensor phi, int side) -> Tensor",
    lambda images, phi, side: new_grid(images, phi.shape[0], side),
    shared=[1],
)
def _sketch_patches(images: Tensor, phi: Tensor, side: int, out: Tensor) -> None:
    strips = -(-out.shape[2] * out.shape[3] // WIDTH)
    white = 255.0 if images.dtype == torch.uint8 else 1.0
    launch(
        "images.sketch_patches",
        len(out) * strips,
        images,
        phi,
        out,
        *images.shape[1:],
        side,
        len(phi),
        white,
        block_size(len(phi)),
    )


def sketch_patches(images: Tensor, phi: Tensor, size: int) -> Tensor | None:
    name = "sketch_bytes" if images.dtype == torch.uint8 else "sketch_floats"
    if not takes(images, phi, dtypes=(torch.uint8, torch.float32)) or len(phi) > MOST_ROWS:
        return None
    passes = route.passes_check(name, images.device, block_size(len(phi)))
    return _sketch_patches(images, phi.float(), size) if passes else None


@operator(
    "gpu_resample(Tensor images, SymInt height, SymInt width, float sigma) -> Tensor",
    lambda images, height, width, _: images.new_empty(*images.shape[:2], height, width),
)
def _resample(images: Tensor, height: int, width: int, sigma: float, out: Tensor) -> None:
    between = images.new_empty(*out.shape[:3], images.shape[3])
    for source, target, axis in ((images, between, 2), (between, out, 3)):
        old, new = source.shape[axis], target.shape[axis]
        taps = 2 * math.ceil(2.5 * sigma or max(old / new, 1)) + 1
        launch(
            "images.resample",
            _runs(target),
            source,
            target,
            target.numel(),
            old,
            new,
            target.stride(axis),
            sigma,
            taps,
        )


def interpolate(images: Tensor, height: int, width: int) -> Tensor | None:
    shrinks = (
        height <= images.shape[-2] and width <= images.shape[-1]
    )  # torch enlarges in one launch
    return _resample(images, height, width, 0.0) if shrinks and _takes("resample", images) else None


def blur(values: Tensor, sigma: float) -> Tensor | None:
    return (
        _resample(values, *values.shape[2:], fixed_float(float(sigma)))
        if _takes("resample", values)
        else None
    )


@operator(
    "gpu_spread(Tensor unit, Tensor guide, float like_colour) -> Tensor",
    lambda unit, *_: fresh(unit),
)
def _spread(unit: Tensor, guide: Tensor, like_colour: float, out: Tensor) -> None:
    launch("images.spread", _runs(out), unit, guide, out, out.numel(), *out.shape[2:], like_colour)


def spread_by_colour(unit: Tensor, guide: Tensor, rounds: int, like_colour: float) -> Tensor | None:
    if not _takes("spread_by_colour", unit, guide):
        return None
    for _ in range(rounds):
        unit = _spread(unit, guide, like_colour)
    return unit


@operator(
    "gpu_paint(Tensor terms, Tensor images, Tensor extent, float contrast) -> Tensor",
    lambda _, images, *rest: images.new_empty(images.shape[0], 1, *images.shape[2:]),
)
def _paint(terms: Tensor, images: Tensor, extent: Tensor, contrast: float, out: Tensor) -> None:
    launch(
        "images.paint",
        _runs(out),
        terms,
        images,
        extent,
        out,
        out.numel(),
        *images.shape[1:],
        *terms.shape[2:],
        contrast,
    )


def paint(terms: Tensor, images: Tensor, extent: Tensor, contrast: float) -> Tensor | None:
    return (
        _paint(terms, images, extent, *as_floats(contrast))
        if _takes("paint", terms, images)
        else None
    )


@operator("gpu_stretch(Tensor values) -> Tensor", fresh)
def _stretch(values: Tensor, out: Tensor) -> None:
    launch("images.stretch", len(values), values, out, out.stride(0))


def stretch(values: Tensor) -> Tensor | None:
    small = math.prod(values.shape[1:]) <= _MOST_STRETCHED
    return _stretch(values) if small and _takes("stretch", values) else None


@operator(
    "gpu_weigh(Tensor cues, Tensor first, Tensor second) -> Tensor",
    lambda cues, *_: cues.new_empty(cues.shape[0], 3, cues.shape[2]),
    shared=[1, 2],
)
def _weigh(cues: Tensor, first: Tensor, second: Tensor, out: Tensor) -> None:
    batch, count, places = cues.shape
    launch(
        "images.weigh",
        batch * -(-places // WIDTH),
        cues,
        first,
        second,
        out,
        count,
        len(first),
        places,
    )


def weigh(cues: Tensor, first: Tensor, second: Tensor) -> Tensor | None:
    shaped = (cues.shape[1:2], first.shape, second.shape) == ((19,), (40, 20), (3, 41))
    if not (shaped and takes(cues, first, second) and route.passes_check("weigh", cues.device, 0)):
        return None
    return _weigh(cues, first.float(), second.float())

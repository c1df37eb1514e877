"""The CPU's operators on images (B, C, H, W)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core.draws import fixed_float
from ..registry import fresh, new_grid, operator
from .native import run, supports

_PIXELS = (torch.uint8, torch.float32)
_LEAST_EVIDENCE_SIDE = 16


def _are_floats(*planes: Tensor) -> bool:
    whole = all(each.ndim == 4 and each.dtype == torch.float32 for each in planes)
    return whole and supports(*planes)


@operator(
    "patches(Tensor images, int side) -> Tensor",
    lambda images, side: new_grid(images, side**2, side),
)
def _patches(images: Tensor, side: int, out: Tensor) -> None:
    run("patches", "b,rgb,h,w b,p,y,x:float", [images, out], side)


def grey_patch_grid(images: Tensor, size: int) -> Tensor | None:
    return _patches(images, size) if supports(images, dtypes=_PIXELS) else None


@operator(
    "sketch_patches(Tensor images, Tensor phi, int side) -> Tensor",
    lambda images, phi, side: new_grid(images, phi.shape[0], side),
    shared=[1],
)
def _sketch_patches(images: Tensor, phi: Tensor, side: int, out: Tensor) -> None:
    run("sketch_patches", f"b,rgb,h,w m,{side**2}:float b,m,y,x:float", [images, phi, out], side)


def sketch_patches(images: Tensor, phi: Tensor, size: int) -> Tensor | None:
    fits = supports(images, phi, dtypes=_PIXELS)
    return _sketch_patches(images, phi.float(), size) if fits else None


@operator(
    "resize(Tensor images, SymInt height, SymInt width) -> Tensor",
    lambda images, *size: images.new_empty(*images.shape[:2], *size, dtype=torch.float32),
)
def _resize(images: Tensor, height: int, width: int, out: Tensor) -> None:
    channels_last = images.stride(1) == 1 and images.stride(3) == images.shape[1]
    images = images if images.stride(3) == 1 or channels_last else images.contiguous()
    run("resize", "b,c,h,w b,c,y,x:float", [images, out])


def interpolate(images: Tensor, height: int, width: int) -> Tensor | None:
    return _resize(images, height, width) if _are_floats(images) else None


def shrunk(images: Tensor, size: tuple[int, int]) -> Tensor | None:
    shrinks = 1 < size[0] < images.shape[2] and 1 < size[1] < images.shape[3]
    fits = shrinks and supports(images, dtypes=(torch.uint8,))
    return _resize(images, *size).div_(255) if fits else None


@operator("blur(Tensor images, float sigma) -> Tensor", lambda images, _: fresh(images))
def _blur(images: Tensor, sigma: float, out: Tensor) -> None:
    run("blur", "b,c,h,w! b,c,h,w", [images.contiguous(), out], sigma)


def blur(values: Tensor, sigma: float) -> Tensor | None:
    return _blur(values, sigma) if _are_floats(values) else None


@operator(
    "levels(Tensor unit) -> Tensor", lambda unit: unit.new_empty(unit.shape, dtype=torch.uint8)
)
def _levels(unit: Tensor, out: Tensor) -> None:
    run("levels", "b,h,w! b,h,w:byte", [unit.contiguous(), out])


def to_levels(unit: Tensor) -> Tensor | None:
    return _levels(unit) if unit.ndim == 3 and supports(unit, dtypes=(torch.float32,)) else None


@operator(
    "refine(Tensor unit, Tensor guide, Tensor images, Tensor range, float[] settings) -> Tensor",
    lambda unit, _, images, *rest: unit.new_empty(images.shape[0], 1, *images.shape[2:]),
)
def _refine(
    unit: Tensor, guide: Tensor, images: Tensor, extent: Tensor, settings: list[float], out: Tensor
) -> None:
    tensors = unit.contiguous(), guide.contiguous(), images, extent, out
    run("refine", "b,1,y,x! b,3,y,x! b,rgb,h,w b,2 b,1,h,w", tensors, *settings)


def refine(
    unit: Tensor, guide: Tensor, images: Tensor, extent: Tensor, settings: Sequence[float]
) -> Tensor | None:
    if not _are_floats(unit, guide, images) or unit.shape[:2] != (len(images), 1):
        return None
    return _refine(unit, guide, images, extent, [fixed_float(float(each)) for each in settings])


@operator(
    "evidence(Tensor tones, Tensor scores, Tensor cues, Tensor first, Tensor second,"
    " float midpoint) -> Tensor",
    lambda tones, *_: fresh(tones),
    shared=[3, 4],
)
def _evidence(*arguments: Any) -> None:
    *tensors, midpoint, out = arguments
    half = ",".join(str(-(-side // 2)) for side in out.shape[2:])
    signature = f"b,1,h,w! b,1,{half}! b,2,{half}! 40,20! 3,41! b,1,h,w"
    run("evidence", signature, [*(each.contiguous() for each in tensors), out], midpoint)


def pixel_evidence(
    tones: Tensor, scores: Tensor, broad: Tensor, first: Tensor, second: Tensor, midpoint: float
) -> Tensor | None:
    large = min(tones.shape[2:]) >= _LEAST_EVIDENCE_SIDE
    if not (large and _are_floats(tones, scores, broad) and supports(tones, first, second)):
        return None
    return _evidence(tones, scores, broad, first.float(), second.float(), fixed_float(midpoint))

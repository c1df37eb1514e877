"""The CPU's operators on images (B, C, H, W)."""

import torch
from torch import Tensor

from ..._base import tuning
from ..._base.draws import fixed_float
from ..._base.numerics import parts_of
from ..registry import fresh, new_grid, operator
from .native import run, supports

_PIXEL_TYPES = (torch.uint8, torch.float32)
_LEAST_EVIDENCE_SIDE = 16  # pixels
_UNROLLED_REACH = 4  # of the lines and valleys, for which `evidence.h` is compiled


def _are_floats(*planes: Tensor) -> bool:
    are_images = all(each.ndim == 4 and each.dtype == torch.float32 for each in planes)
    return are_images and supports(*planes)


@operator("patches")
def _patches(images: Tensor, side: int) -> Tensor:
    out = new_grid(images, side**2, side)
    run("patches", "b,rgb,h,w -> b,p,y,x:float", [images], [out], side=side)
    return out


def grey_patch_grid(images: Tensor, size: int) -> Tensor | None:
    return _patches(images, size) if supports(images, dtypes=_PIXEL_TYPES) else None


@operator("sketch_patches", shared=["phi"])
def _sketch_patches(images: Tensor, phi: Tensor, side: int) -> Tensor:
    out = new_grid(images, phi.shape[0], side)
    forms = f"b,rgb,h,w m,{side**2}:float -> b,m,y,x:float"
    run("sketch_patches", forms, [images, phi], [out], side=side)
    return out


def sketch_patches(images: Tensor, phi: Tensor, size: int) -> Tensor | None:
    fits = supports(images, phi, dtypes=_PIXEL_TYPES)
    return _sketch_patches(images, phi.float(), size) if fits else None


@operator("resize")
def _resize(images: Tensor, height: int, width: int) -> Tensor:
    out = images.new_empty(*images.shape[:2], height, width, dtype=torch.float32)
    is_channels_last = images.stride(1) == 1 and images.stride(3) == images.shape[1]
    images = images if images.stride(3) == 1 or is_channels_last else images.contiguous()
    run("resize", "b,c,h,w -> b,c,y,x:float", [images], [out])
    return out


def interpolate(images: Tensor, height: int, width: int) -> Tensor | None:
    return _resize(images, height, width) if _are_floats(images) else None


def shrunk(images: Tensor, size: tuple[int, int]) -> Tensor | None:
    shrinks = 1 < size[0] < images.shape[2] and 1 < size[1] < images.shape[3]
    fits = shrinks and supports(images, dtypes=(torch.uint8,))
    return _resize(images, *size).div_(255) if fits else None


@operator("blur")
def _blur(images: Tensor, sigma: float) -> Tensor:
    out = fresh(images)
    run("blur", "b,c,h,w! -> b,c,h,w", [images.contiguous()], [out], sigma=sigma)
    return out


def blur(values: Tensor, sigma: float) -> Tensor | None:
    return _blur(values, sigma) if _are_floats(values) else None


@operator("refine")
def _refine(
    maps: Tensor, guide: Tensor, images: Tensor, extent: Tensor, rounds: int, contrast: float
) -> Tensor:
    out = maps.new_empty(images.shape[0], 1, *images.shape[2:])
    inputs = maps.contiguous(), guide.contiguous(), images, extent
    forms = "b,1,y,x! b,3,y,x! b,rgb,h,w b,2 -> b,1,h,w"
    run("refine", forms, inputs, [out], rounds=rounds, contrast=contrast)
    return out


def refine(
    maps: Tensor, guide: Tensor, images: Tensor, extent: Tensor, rounds: int, contrast: float
) -> Tensor | None:
    if not _are_floats(maps, guide, images) or maps.shape[:2] != (len(images), 1):
        return None
    return _refine(maps, guide, images, extent, rounds, fixed_float(float(contrast)))


@operator("evidence", shared=["first", "second"])
def _evidence(
    tones: Tensor, scores: Tensor, broad: Tensor, first: Tensor, second: Tensor, midpoint: float
) -> Tensor:
    out = fresh(tones)
    half = ",".join(str(parts_of(side, 2)) for side in out.shape[2:])
    forms = f"b,1,h,w! b,1,{half}! b,2,{half}! 40,20! 3,41! -> b,1,h,w"
    inputs = [each.contiguous() for each in (tones, scores, broad, first, second)]
    run("evidence", forms, inputs, [out], midpoint=midpoint)
    return out


def pixel_evidence(
    tones: Tensor, scores: Tensor, broad: Tensor, first: Tensor, second: Tensor, midpoint: float
) -> Tensor | None:
    is_compiled = tuning.LINE_REACH == tuning.VALLEY_REACH == _UNROLLED_REACH
    fits = is_compiled and min(tones.shape[2:]) >= _LEAST_EVIDENCE_SIDE
    if not (fits and _are_floats(tones, scores, broad) and supports(tones, first, second)):
        return None
    return _evidence(tones, scores, broad, first.float(), second.float(), fixed_float(midpoint))

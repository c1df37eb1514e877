"""Checks and conversions of image tensors."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from .._checks import as_tensor
from .._numerics import divisor, result_dtype

_INTEGER_RANGES = {torch.uint8: 255, torch.uint16: 65535, torch.bool: 1}


def as_images(value: object) -> Tensor:
    """Check for a batch of grey or RGB images, (B, 1 or 3, H, W)."""
    images = as_tensor("images", value)
    shape = tuple(images.shape)
    if images.ndim == 4 and shape[1] in (1, 3) and 0 not in shape[2:]:
        return images
    hint = "an image needs one or three channels and at least one pixel"
    if images.ndim in (3, 4) and shape[-1] in (1, 3, 4) and shape[-3] not in (1, 3):
        hint = "it looks channels-last, so pass images.movedim(-1, -3)"
    elif images.ndim in (2, 3):
        hint = (
            f"add the missing dimensions, as in images[{', '.join(['None'] * (4 - images.ndim))}]"
        )
    elif images.ndim == 4 and shape[1] in (2, 4):
        hint = "drop the alpha channel with images[:, :-1]"
    raise ValueError(f"expected images of shape (B, 1 or 3, H, W), got {shape}: {hint}")


def to_float(images: Tensor) -> Tensor:
    """Bring unsigned integers to [0, 1], and floats to at least single precision."""
    if images.is_floating_point():
        return images.to(result_dtype(images))
    if images.dtype not in _INTEGER_RANGES:
        raise ValueError(
            f"images must be uint8, uint16 or float, got {images.dtype}, whose white is unknown: "
            "pass images.to(torch.uint8) or images / images.max()"
        )
    return images.float().div_(_INTEGER_RANGES[images.dtype])


def to_grey(images: Tensor) -> Tensor:
    if images.shape[-3] == 1:
        return images
    red, green, blue = images.split(1, -3)
    return (0.299 * red).add_(green, alpha=0.587).add_(blue, alpha=0.114)  # ITU-R BT.601


def resize(images: Tensor, size: tuple[int, int] | torch.Size) -> Tensor:
    if images.shape[-2:] == size:
        return images
    if size[0] >= images.shape[-2] and size[1] >= images.shape[-1]:
        return functional.interpolate(images, size, mode="bilinear")
    # The antialiasing kernels mishandle a side of one pixel.
    if 1 in size or 1 in images.shape[-2:]:
        return functional.interpolate(images, size, mode="area")
    return functional.interpolate(images, size, mode="bilinear", antialias=True)


def size_within(images: Tensor, pixels: float) -> tuple[int, int]:
    """The images' size, reduced in proportion to at most about ``pixels``."""
    height, width = images.shape[-2:]
    factor = min(math.sqrt(pixels / (height * width)), 1)
    return max(round(height * factor), 1), max(round(width * factor), 1)


def stretch(values: Tensor) -> Tensor:
    """Spread each of (B, C, H, W) over [0, 1]. A flat one gives zeros, not its rounding errors."""
    low, high = values.amin((1, 2, 3), keepdim=True), values.amax((1, 2, 3), keepdim=True)
    flat = high - low <= 1e-4 * high.abs()
    return (values - low) / divisor(high - low) * ~flat


def stretched_rgb(images: Tensor, size: tuple[int, int]) -> Tensor:
    """A small RGB copy that is the same whatever the images' scale and offset."""
    return stretch(resize(images, size)).expand(-1, 3, -1, -1)


def blur(values: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur of (B, C, H, W) that repeats the edges."""
    reach = math.ceil(2.5 * sigma)
    weights = [math.exp(-0.5 * (offset / sigma) ** 2) for offset in range(-reach, reach + 1)]
    padded = functional.pad(values, (reach,) * 4, mode="replicate")
    for dimension in (-2, -1):
        total = torch.zeros_like(padded.narrow(dimension, 0, values.shape[dimension]))
        for start, weight in enumerate(weights):
            total.add_(padded.narrow(dimension, start, values.shape[dimension]), alpha=weight)
        padded = total / sum(weights)
    return padded

"""Checks and conversions of image tensors."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from .._base.checks import as_tensor
from .._base.diagnostics import diagnostics, require_finite
from .._base.draws import device_constants
from .._base.numerics import largest_sizes, ones_for_zeros, parts_of, result_dtype, without_autocast
from .._base.runtime import can_look, fixed, is_recorded
from .._base.tuning import BLUE_LUMA, BLUR_REACH, FLAT_RANGE, GREEN_LUMA, RED_LUMA
from .._kernels import accelerated, cpu, cuda

_INTEGER_RANGES = {torch.uint8: 255, torch.uint16: 65535, torch.bool: 1}


def as_images(value: object, bands: int | None = None) -> Tensor:
    """Check for a batch of grey or RGB images, (B, 1 or 3, H, W), or of so many ``bands``."""
    images = as_tensor("images", value)
    shape = tuple(images.shape)
    if images.ndim == 4 and shape[1] in (1, 3, bands) and 0 not in shape[2:]:
        return images
    hint = "an image needs one or three channels and at least one pixel"
    if images.ndim in (3, 4) and shape[-1] in (1, 3, 4) and shape[-3] not in (1, 3):
        # Indexing and swapaxes serve tensors and arrays alike, whatever their strides.
        batch = "images" if images.ndim == 4 else "images[None]"
        colours = "[..., :3]" if shape[-1] == 4 else ""
        hint = f"it looks channels-last, so pass {batch}{colours}.swapaxes(1, 3).swapaxes(2, 3)"
    elif images.ndim == 3 and shape[0] not in (1, 3):
        hint = "if these are grey images, give them their channel, as in images[:, None]"
    elif images.ndim in (2, 3):
        hint = (
            f"add the missing dimensions, as in images[{', '.join(['None'] * (4 - images.ndim))}]"
        )
    elif images.ndim == 4 and shape[1] in (2, 4):
        hint = "drop the alpha channel with images[:, :-1]"
    raise ValueError(f"expected images of shape (B, 1 or 3, H, W), got {shape}: {hint}")


def require_finite_images(values: Tensor, remedy: str = "leave them out with valid=") -> None:
    # On a GPU this would stall a fixed-depth model, where NaN spoils its own map instead.
    if can_look(values):
        with diagnostics(True):
            require_finite(~largest_sizes(values, (1, 2, 3)).isfinite(), remedy)


def to_float(images: Tensor) -> Tensor:
    """Bring unsigned integers to [0, 1], and floats to at least single precision."""
    if images.is_floating_point():
        return images.to(result_dtype(images))
    if images.dtype not in _INTEGER_RANGES:
        raise ValueError(
            f"images must be uint8, uint16 or float, got {images.dtype}, whose white is unknown: "
            "pass images.to(torch.uint8) or images / images.max()"
        )
    # On a CPU, two passes of one dtype each are faster than one that converts.
    if images.dtype == torch.uint8 and not images.is_cpu:
        return (images.contiguous() / 255).float()  # or each kernel would copy the floats
    return images.float().div_(_INTEGER_RANGES[images.dtype])


def from_pillow(image: Image.Image, background: str = "white") -> Tensor:
    """(1 or 3, H, W): uint8, or float32 in [0, 1] for more than 8 bits."""
    if image.mode == "F" or image.mode.startswith("I"):  # Pillow's convert would clip these
        values = np.array(image, dtype=np.float64)
        if not np.isfinite(values).all():
            raise ValueError("it holds NaN or infinity: replace those pixels")
        low = min(values.min(), 0)
        high = max(values.max(), 1 if image.mode == "F" else 65535)
        fractions = ((values - low) / (high - low)).astype(np.float32)
        if "transparency" in image.info:
            fractions[values == image.info["transparency"]] = 1
        return torch.from_numpy(fractions)[None]
    if image.has_transparency_data:
        below = Image.new("RGBA", image.size, background)
        image = Image.alpha_composite(below, image.convert("RGBA"))
    if image.mode not in ("L", "RGB"):
        image = image.convert("L" if image.mode == "1" else "RGB")
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)


def size_of(images: Tensor) -> tuple[int, int]:
    """The height and width as plain numbers, even while tracing."""
    return fixed(operator.index(images.shape[-2])), fixed(operator.index(images.shape[-1]))


def size_over(size: tuple[int, int], factor: int) -> tuple[int, int]:
    """A size over ``factor``, rounded up."""
    return parts_of(size[0], factor), parts_of(size[1], factor)


def to_grey(images: Tensor) -> Tensor:
    if images.shape[-3] == 1:
        return images
    red, green, blue = images.split(1, -3)
    return (RED_LUMA * red).add_(green, alpha=GREEN_LUMA).add_(blue, alpha=BLUE_LUMA)


@device_constants
def _resampling(old: int, new: int) -> tuple[np.ndarray]:
    """The (new, old) weights of antialiased bilinear resizing."""
    offsets = np.arange(old) + 0.5 - (np.arange(new)[:, None] + 0.5) * old / new
    weights = np.maximum(1 - np.abs(offsets) / max(old / new, 1), 0)
    return (weights / weights.sum(1, keepdims=True),)


def resize(images: Tensor, size: Sequence[int]) -> Tensor:
    height, width = map(operator.index, size)
    old = size_of(images)
    if old == (height, width):
        return images
    grows = height >= old[0] and width >= old[1]
    if not grows and 1 in (height, width, *old):  # torch's antialiasing mishandles such a side
        return functional.interpolate(images, (height, width), mode="area")
    return interpolate(images, height, width)


@accelerated(cpu=cpu.images.interpolate, cuda=cuda.images.interpolate)
def interpolate(images: Tensor, height: int, width: int) -> Tensor:
    """Bilinear, and antialiased where it shrinks."""
    grows = height >= size_of(images)[0] and width >= size_of(images)[1]
    if grows or (images.is_cpu and not is_recorded()):
        return functional.interpolate(images, (height, width), mode="bilinear", antialias=not grows)
    return shrink_by_products(images, height, width)


@accelerated(cpu=cpu.images.shrunk)
def shrunk(images: Tensor, size: tuple[int, int]) -> Tensor:
    """``resize(to_float(images), size)``, with no float copy of large uint8 images."""
    return resize(to_float(images), size)


def shrink_by_products(images: Tensor, height: int, width: int) -> Tensor:
    """CUDA's antialiasing has a limit on the factor, and not every runtime has it at all."""
    (down,), (across,) = (
        _resampling(images.device, images.dtype, *sides)
        for sides in zip(size_of(images), (height, width), strict=True)
    )
    return _mixed(images, down, across)


def _mixed(images: Tensor, down: Tensor, across: Tensor) -> Tensor:
    with without_autocast(images.device):
        # About a corner's value, so that TF32 leaves a flat image flat.
        corner = images[..., :1, :1].detach()
        return down.to(images) @ (images - corner) @ across.to(images).mT + corner


def size_within(images: Tensor, pixels: float) -> tuple[int, int]:
    """The images' size, reduced in proportion to at most about ``pixels``."""
    return reduced_size(size_of(images), pixels)


def reduced_size(size: tuple[int, int], pixels: float) -> tuple[int, int]:
    height, width = size
    factor = min(math.sqrt(pixels / (height * width)), 1)
    return max(round(height * factor), 1), max(round(width * factor), 1)


class Range(NamedTuple):
    low: Tensor
    span: Tensor
    varies: Tensor  # by more than rounding errors

    def stretch(self, values: Tensor) -> Tensor:
        return (values - self.low) / ones_for_zeros(self.span) * self.varies


def range_of(values: Tensor) -> Range:
    """Of each of (B, C, H, W)."""
    low = values.amin((1, 2, 3), keepdim=True)
    high = values.amax((1, 2, 3), keepdim=True)
    return Range(low, high - low, ~(high - low <= FLAT_RANGE * high.abs()))


@accelerated(cuda=cuda.images.stretch)
def stretch(values: Tensor) -> Tensor:
    """Spread each of (B, C, H, W) over [0, 1]. A flat one gives zeros, not its rounding errors."""
    return range_of(values).stretch(values)


@device_constants
def _blurring(side: int, sigma: float) -> tuple[np.ndarray]:
    reach = math.ceil(BLUR_REACH * sigma)
    weights = np.zeros((side, side))
    for offset in range(-reach, reach + 1):
        sources = (np.arange(side) + offset).clip(0, side - 1)
        weights[np.arange(side), sources] += math.exp(-0.5 * (offset / sigma) ** 2)
    return (weights / weights.sum(1, keepdims=True),)


@accelerated(cpu=cpu.images.blur, cuda=cuda.images.blur)
def blur(values: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur of (B, C, H, W) that repeats the edges."""
    return _mixed(
        values,
        *(_blurring(values.device, values.dtype, side, sigma)[0] for side in size_of(values)),
    )


def _dilated(values: Tensor, reach: int) -> Tensor:
    """The largest value within a square. On a CPU, doubling the window is far faster."""
    if not values.is_cpu or is_recorded():
        return functional.max_pool2d(values, 2 * reach + 1, 1, reach)
    values = functional.pad(values, (reach,) * 4, "replicate")
    for dimension in (-2, -1):
        width = 1
        while (shift := min(width, 2 * reach + 1 - width)) > 0:
            length = size_of(values)[dimension] - shift
            width = width + shift
            values = values.narrow(dimension, 0, length).maximum(
                values.narrow(dimension, shift, length)
            )
    return values


def closed(values: Tensor, reach: int) -> Tensor:
    """Valleys narrower than 2·reach + 1 filled in. Steps stay as they are."""
    return -_dilated(-_dilated(values, reach), reach)


def windows(values: Tensor, side: int, *, stride: int = 1, spacing: int = 1) -> Tensor:
    """The square of side² values around pixels, (B, C·side², h, w), with the edges repeated."""
    padded = functional.pad(values, (side // 2 * spacing,) * 4, "replicate")
    span = (side - 1) * spacing + 1
    # Views, since functional.unfold launches a kernel for each image on a GPU.
    squares = padded.unfold(2, span, stride).unfold(3, span, stride)[..., ::spacing, ::spacing]
    return squares.permute(0, 1, 4, 5, 2, 3).flatten(1, 3)


def as_scores(value: object, images: Tensor) -> Tensor:
    """Check for one map of scores for each of these images."""
    scores = as_tensor("scores", value)
    if scores.ndim != 4 or scores.shape[:2] != (images.shape[0], 1) or 0 in scores.shape[2:]:
        raise ValueError(
            f"expected scores of shape ({images.shape[0]}, 1, h, w), one map for each image, "
            f"got {tuple(scores.shape)}"
        )
    return scores


def mirrored_in(image: Tensor, valid: Tensor) -> Tensor:
    """Fill in the pixels that are not valid with those across the edge, so that no edge shows."""
    from scipy import ndimage

    known = valid[0, 0].cpu().numpy()
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    holes = np.nonzero(~known)
    near = np.stack([each[holes] for each in nearest])
    across = np.clip(2 * near - np.stack(holes), 0, np.array(known.shape)[:, None] - 1)
    rows, columns = (torch.from_numpy(each[tuple(across)]).to(image.device) for each in nearest)
    image = to_float(image).clone()
    image[..., holes[0], holes[1]] = image[..., rows, columns]
    return image

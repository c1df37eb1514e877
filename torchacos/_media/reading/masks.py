"""Mask files as boolean tensors, (1, H, W)."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ..._core.limits import MAX_PIXELS
from ...vision._images import from_pillow, resize, size_of
from ..notices import report
from .pictures import naming, opened
from .tiff import read_tiff

_MOST_CLASSES = 31
_MOST_EDGES = 0.25  # the share of a drawn mask that may be neither black nor white
_FEW_LEVELS = 12
_WHITE = 0.96  # of paint, after compression
_LEAST_PAINTED = 0.0005


def _values_of(mask: Image.Image | Tensor | np.ndarray) -> Tensor:
    """As floats, (channels, H, W)."""
    if isinstance(mask, Image.Image):
        values = from_pillow(mask, "black")
        if mask.mode.startswith("I") or (mask.mode == "P" and not values.any()):
            values = torch.from_numpy(np.array(mask).astype(np.int32))
    else:
        values = torch.as_tensor(mask)
    return values.float().reshape(-1, *values.shape[-2:])


def to_mask(mask: Image.Image | Tensor | np.ndarray) -> Tensor:
    """True above half of the peak, by the brightest channel. Of labels, all but 0 are true."""
    values = _values_of(mask).amax(0, keepdim=True)
    return values > (0 if _holds_labels(values[0]) else values.max() / 2)


def _holds_labels(values: Tensor) -> bool:
    """Low labels fill regions, where the low values of a soft or compressed mask line its edges."""
    low = (values > 0) & (values <= values.max() / 2)
    if values.min() != 0 or not low.any() or values.frac().any():
        return False
    corner = values[1:, 1:]
    flat = (corner == values[:-1, 1:]) & (corner == values[1:, :-1]) & low[1:, 1:]
    return bool(values.max() <= _MOST_CLASSES or flat.sum() > 0.6 * low.sum())


def _read_values(path: Path, max_pixels: int) -> Tensor:
    with naming(path) as is_tiff:
        raster = read_tiff(path, max_pixels) if is_tiff else ""
        if not isinstance(raster, str):
            return _values_of(np.nan_to_num(raster.values.astype(np.float32)).transpose(2, 0, 1))
        with opened(path, max_pixels) as image:
            ImageOps.exif_transpose(image, in_place=True)
            return _values_of(image)


def read_mask(path: Path, max_pixels: int = MAX_PIXELS) -> Tensor:
    return to_mask(_read_values(path, max_pixels))


def read_ignored(path: Path) -> Tensor:
    """The mask of ``--ignore``. In a photograph that was painted on, only pure white counts."""
    values = _read_values(path, MAX_PIXELS)
    remedy = "make white what is to be ignored, the rest black"
    if _is_photograph(values.amax(0)):
        ignored = values.amin(0, keepdim=True) >= _WHITE * max(float(values.max()), 255)
        if ignored.float().mean() < _LEAST_PAINTED:
            raise ValueError(f"{path} is a picture with nothing painted white on it: {remedy}")
        report(
            f"{path} is a picture and not a mask, so --ignore takes only the "
            f"{ignored.float().mean():.1%} of it that is pure white. To be sure, {remedy}"
        )
    else:
        ignored = to_mask(values)
    if ignored.all():
        raise ValueError(f"{path} leaves nothing: {remedy}")
    return ignored


def _is_photograph(values: Tensor) -> bool:
    """A drawn mask has few levels, but for the edges of its regions."""
    low, high = values.min(), values.max()
    between = values[(values > low + 0.02 * high) & (values < 0.9 * high)]
    return len(between) > _MOST_EDGES * values.numel() and len(between.unique()) > _FEW_LEVELS


def fitted_to(ignored: Tensor, pixels: Tensor, source: Path) -> Tensor:
    """That mask at the size of a picture of the same proportions."""
    (height, width), (rows, columns) = size_of(pixels), size_of(ignored)
    if abs(rows * width - columns * height) > 0.02 * rows * width:
        raise ValueError(
            f"{source} is {width} × {height}, and the mask of --ignore is {columns} × {rows}: "
            "draw one of the same proportions"
        )
    return resize(ignored[None].float(), (height, width))[0] > 0.25

"""Mask files as boolean tensors, (1, H, W)."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ..._core.limits import MAX_PIXELS
from ...vision._images import from_pillow, resize, size_of
from .pictures import naming, opened
from .tiff import read_tiff

_MOST_CLASSES = 31


def to_mask(mask: Image.Image | Tensor | np.ndarray) -> Tensor:
    """True above half of the peak, by the brightest channel. Of labels, all but 0 are true."""
    if isinstance(mask, Image.Image):
        values = from_pillow(mask, "black")
        if mask.mode.startswith("I") or (mask.mode == "P" and not values.any()):
            values = torch.from_numpy(np.array(mask).astype(np.int32))
    else:
        values = torch.as_tensor(mask)
    values = values.float().reshape(-1, *values.shape[-2:]).amax(0, keepdim=True)
    return values > (0 if _holds_labels(values[0]) else values.max() / 2)


def _holds_labels(values: Tensor) -> bool:
    """Low labels fill regions, where the low values of a soft or compressed mask line its edges."""
    low = (values > 0) & (values <= values.max() / 2)
    if values.min() != 0 or not low.any() or values.frac().any():
        return False
    corner = values[1:, 1:]
    flat = (corner == values[:-1, 1:]) & (corner == values[1:, :-1]) & low[1:, 1:]
    return bool(values.max() <= _MOST_CLASSES or flat.sum() > 0.6 * low.sum())


def read_mask(path: Path, max_pixels: int = MAX_PIXELS) -> Tensor:
    with naming(path) as is_tiff:
        raster = read_tiff(path, max_pixels) if is_tiff else ""
        if not isinstance(raster, str):
            return to_mask(np.nan_to_num(raster.values.astype(np.float32)).transpose(2, 0, 1))
        with opened(path, max_pixels) as image:
            ImageOps.exif_transpose(image, in_place=True)
            return to_mask(image)


def read_ignored(path: Path) -> Tensor:
    """The mask of ``--ignore``."""
    ignored = read_mask(path)
    if ignored.all():
        raise ValueError(f"{path} leaves nothing: make white what is to be ignored, the rest black")
    return ignored


def fitted_to(ignored: Tensor, pixels: Tensor, source: Path) -> Tensor:
    """That mask at the size of a picture of the same proportions."""
    (height, width), (rows, columns) = size_of(pixels), size_of(ignored)
    if abs(rows * width - columns * height) > 0.02 * rows * width:
        raise ValueError(
            f"{source} is {width} × {height}, and the mask of --ignore is {columns} × {rows}: "
            "draw one of the same proportions"
        )
    return resize(ignored[None].float(), (height, width))[0] > 0.25

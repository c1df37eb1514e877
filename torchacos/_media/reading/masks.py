"""Mask files as tensors (1, H, W): boolean, or as targets that may ignore some pixels."""

import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ..._base.diagnostics import DataWarning
from ..._base.limits import MAX_PIXELS
from ..._operators.images import from_pillow, resize, size_of
from ..notices import report
from .pictures import naming, opened
from .tiff import read_tiff

IGNORED = -1.0  # in a target, beside 0 for the background and 1 for the subject
_MOST_CLASSES = 31
_VOID = 255  # among class labels, as PASCAL VOC and Cityscapes have it
_HIGHEST_BESIDE_VOID = 63
_MOST_EDGES = 0.25  # the share of a drawn mask that may be neither black nor white
_FEW_LEVELS = 12
_WHITE = 0.96  # of paint, after compression
_LEAST_PAINTED = 0.0005


def _values_of(mask: Image.Image | Tensor | np.ndarray) -> Tensor:
    """As floats, (channels, H, W)."""
    if isinstance(mask, Image.Image):
        values = from_pillow(mask, "black")
        if mask.mode == "P" or mask.mode.startswith("I"):
            labels = torch.from_numpy(np.array(mask).astype(np.int32))
            hides_labels = not values.any() or _has_void(labels) or is_pet_trimap(labels)
            values = labels if mask.mode != "P" or hides_labels else values
    else:
        values = torch.as_tensor(mask)
    return values.float().reshape(-1, *values.shape[-2:])


def to_target(mask: Image.Image | Tensor | np.ndarray, name: object = "a mask") -> Tensor:
    """1 above half of the peak, by the brightest channel. Of class labels, all but 0 are 1.

    A void label, a trimap's band, NaN and negative values are :data:`IGNORED`.
    """
    values = _values_of(mask).amax(0)
    if values.min() == 0 and values.max() <= 1 and not values.frac().any():
        return values[None]
    ignored = ~(values >= 0)
    values = values.masked_fill(ignored, 0)
    if values.max() <= 1 and values.frac().any():  # as ToTensor leaves a file's levels
        levels = (255 * values).round()
        values = levels if (255 * values - levels).abs().max() < 1e-3 else values
    if is_pet_trimap(values):
        subject = values == 1
        ignored = values == 3
    elif _has_void(values):
        subject = values > 0
        ignored = ignored | (values == _VOID)
    elif is_matting_trimap(values):
        subject = values == 255
        ignored = (values > 0) & (values < 255)
    elif values.min() >= 1 and 1 < values.max() <= _MOST_CLASSES and not values.frac().any():
        subject = values > values.min()
        warnings.warn(
            f"{name} has the labels {values.unique().int().tolist()} and no 0, so the lowest is "
            "taken for the background: if that is wrong, save it with 0 for the background",
            DataWarning,
            stacklevel=2,
        )
    else:
        subject = values > (0 if _holds_labels(values) else values.max() / 2)
    return subject.float().masked_fill(ignored, IGNORED)[None]


def resized_target(target: Tensor, size: tuple[int, int]) -> Tensor:
    """(C, H, W) to a soft one, which is ignored where most of what it covers was."""
    if target.min() >= 0:
        return resize(target[None], size)[0]
    subject, known = resize(torch.stack([target.clamp_min(0), (target >= 0).float()]), size)
    return (subject / known.clamp_min(0.5)).where(known >= 0.5, IGNORED)


def _touching(first: Tensor, second: Tensor) -> int:
    """How many pairs of neighbouring pixels have one in each of two regions."""
    down = (first[1:] & second[:-1]) | (first[:-1] & second[1:])
    across = (first[:, 1:] & second[:, :-1]) | (first[:, :-1] & second[:, 1:])
    return int(down.sum() + across.sum())


def _parts(band: Tensor, first: Tensor, second: Tensor) -> bool:
    """Whether the band lies between two regions that are all the rest."""
    if not (band | first | second).all():
        return False
    along_band = min(_touching(band, first), _touching(band, second))
    return along_band > 2 * _touching(first, second)


def is_pet_trimap(values: Tensor) -> bool:
    """The Oxford pets': 1 is the subject, 2 the background, and 3 the band between them."""
    return _parts(values == 3, values == 1, values == 2)


def is_matting_trimap(values: Tensor) -> bool:
    band = (values == 127) | (values == 128)
    return _parts(band, values == 255, values == 0) and _fills_regions(values, band)


def _has_void(values: Tensor) -> bool:
    classes = (values > 0) & (values != _VOID)
    if values.max() != _VOID or not classes.any():
        return False
    return bool(values[classes].max() <= _HIGHEST_BESIDE_VOID) and _fills_regions(values, classes)


def _fills_regions(values: Tensor, where: Tensor) -> bool:
    """Labels do, where the middle values of a soft or compressed mask only line its edges."""
    corner = values[1:, 1:]
    flat = (corner == values[:-1, 1:]) & (corner == values[1:, :-1]) & where[1:, 1:]
    return bool(flat.sum() > 0.6 * where.sum())


def _holds_labels(values: Tensor) -> bool:
    low = (values > 0) & (values <= values.max() / 2)
    if values.min() != 0 or not low.any() or values.frac().any():
        return False
    return bool(values.max() <= _MOST_CLASSES) or _fills_regions(values, low)


def _read_values(path: Path, max_pixels: int) -> Tensor:
    with naming(path) as is_tiff:
        raster = read_tiff(path, max_pixels) if is_tiff else ""
        if not isinstance(raster, str):
            return _values_of(np.nan_to_num(raster.values.astype(np.float32)).transpose(2, 0, 1))
        with opened(path, max_pixels) as image:
            ImageOps.exif_transpose(image, in_place=True)
            return _values_of(image)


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
        ignored = to_target(values, path) != 0
    if ignored.all():
        raise ValueError(f"{path} leaves nothing: {remedy}")
    return ignored


def _is_photograph(values: Tensor) -> bool:
    """A drawn mask has few levels, but for the edges of its regions."""
    low = values.min()
    high = values.max()
    between = values[(values > low + 0.02 * high) & (values < 0.9 * high)]
    return len(between) > _MOST_EDGES * values.numel() and len(between.unique()) > _FEW_LEVELS


def fitted_to(ignored: Tensor, pixels: Tensor, source: Path) -> Tensor:
    """That mask at the size of a picture of the same proportions."""
    height, width = size_of(pixels)
    rows, columns = size_of(ignored)
    if abs(rows * width - columns * height) > 0.02 * rows * width:
        raise ValueError(
            f"{source} is {width} × {height}, and the mask of --ignore is {columns} × {rows}: "
            "draw one of the same proportions"
        )
    return resize(ignored[None].float(), (height, width))[0] > 0.25

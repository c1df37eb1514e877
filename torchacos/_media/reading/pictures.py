"""Image files as tensors, the way a viewer shows them."""

import functools
import math
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, PngImagePlugin, UnidentifiedImageError
from torch import Tensor

from ..._base.limits import MAX_PIXELS
from .listing import RAW_SUFFIXES
from .tiff import MAGIC, RAW, Raster, read_tiff, tiff_size, too_large, upright

# Pillow's others are no pictures, or run a program to draw them.
_FORMATS = "JPEG PNG TIFF BMP WEBP GIF PPM AVIF HEIF JPEG2000 PSD QOI PCX SGI DDS ICO ICNS SUN XBM"
_LONGEST_METADATA = 2**28
# Values this many times the usual range beyond it are dead or hot pixels.
_FAR_OUT = 2
_NODATA_TAG = 42113
_TURNED = 5, 6, 7, 8  # the EXIF orientations that swap the sides
_DEEP_PNG = "LA;16B", "RGB;16B", "RGBA;16B"


class Picture(NamedTuple):
    pixels: Tensor  # (bands, H, W): uint8, or float32 in [0, 1]
    frames: int = 1
    valid: Tensor | None = None  # (1, H, W), where there is data, or None for everywhere
    alpha: Tensor | None = None  # (1, H, W) in [0, 1]
    note: str = ""
    full_size: tuple[int, int] | None = None  # the height and width, if it was decoded smaller

    def over(self, level: float) -> Tensor:
        """The pixels laid over a grey ``level`` from 0 to 1."""
        if self.alpha is None:
            return self.pixels
        if self.pixels.is_floating_point():
            return level + (self.pixels - level) * self.alpha
        return (255 * level + 0.5 + (self.pixels - 255.0 * level) * self.alpha).to(torch.uint8)


class _PillowLimits:
    """Lifts Pillow's limits, which are global, for as long as any thread of ours is reading."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.readers = 0
        self.other: tuple[Any, ...] = None, _LONGEST_METADATA, _LONGEST_METADATA

    def _count(self, change: int) -> None:
        with self.lock:
            self.readers += change
            if self.readers == max(change, 0):
                png = PngImagePlugin
                now = Image.MAX_IMAGE_PIXELS, png.MAX_TEXT_CHUNK, png.MAX_TEXT_MEMORY
                Image.MAX_IMAGE_PIXELS, png.MAX_TEXT_CHUNK, png.MAX_TEXT_MEMORY = self.other
                self.other = now

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *_: object) -> None:
        self._count(-1)


_without_limits = _PillowLimits()


@functools.cache
def _formats() -> list[str]:
    Image.init()
    if find_spec("pillow_heif"):
        import_module("pillow_heif").register_heif_opener()
    return [name for name in _FORMATS.split() if name in Image.OPEN]


def _why_unread(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(16)
    if start[4:10] in (b"ftyphe", b"ftypmi", b"ftypms") and "HEIF" not in _formats():
        return (
            "HEIC needs the package pillow-heif: install torchacos with its extra, as in "
            "pip install '.[heic]'"
        )
    if start[4:11] == b"ftypcrx":
        return RAW
    if not start:
        return "the file is empty"
    return (
        "damaged, or of a kind that the installed Pillow does not read: convert it to PNG or TIFF"
    )


@contextmanager
def naming(path: Path) -> Iterator[bool]:
    """Every failure becomes a ValueError that names the file. It yields whether that is a TIFF."""
    try:
        if path.suffix.lower() in RAW_SUFFIXES:
            raise ValueError(RAW)
        with path.open("rb") as file:
            is_tiff = file.read(4) in MAGIC
        yield is_tiff
    except UnidentifiedImageError:
        raise ValueError(f"{path}: {_why_unread(path)}") from None
    except Exception as error:  # decoders raise many kinds on damaged files
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise ValueError(f"{path}: {reason}") from error


@contextmanager
def opened(path: Path, max_pixels: int) -> Iterator[Any]:
    is_targa = path.suffix.lower() == ".tga"  # which has no signature
    formats = [*_formats(), "TGA"] if is_targa else _formats()
    # Given a path, Pillow maps raw TIFFs into memory and mistakes their orientation.
    with _without_limits, path.open("rb") as file, Image.open(file, formats=formats) as image:
        if image.width * image.height > max_pixels:
            raise too_large(image.width, image.height, max_pixels)
        yield image


def peek_size(path: Path) -> tuple[int, int]:
    """The width and height in a file's header."""
    with naming(path) as is_tiff:
        if is_tiff:
            return tiff_size(path)
        with opened(path, 2**63) as image:
            return image.size


def read_raster(path: Path, max_pixels: int = MAX_PIXELS) -> Raster:
    """The first frame's own values, turned upright."""
    with naming(path) as is_tiff:
        raster = read_tiff(path, max_pixels) if is_tiff else ""
        return (
            _by_pillow(path, max_pixels)._replace(note=raster)
            if isinstance(raster, str)
            else raster
        )


def read_picture(path: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    raster = read_raster(path, max_pixels)
    try:
        return picture_of(raster)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_reduced(path: Path, max_pixels: int, least_pixels: int) -> Picture:
    """As :func:`read_picture`, but a large JPEG at a half, a quarter or an eighth of its sides."""
    with naming(path) as is_tiff, ExitStack() as files:
        image = None if is_tiff else files.enter_context(opened(path, max_pixels))
        if image is not None and image.format == "JPEG":
            width, height = image.size
            share = (least_pixels / (width * height)) ** 0.5
            image.draft(None, (math.ceil(share * width), math.ceil(share * height)))
            if image.size != (width, height):
                is_turned = image.getexif().get(ExifTags.Base.Orientation, 1) in _TURNED
                image.load()
                ImageOps.exif_transpose(image, in_place=True)
                size = (width, height) if is_turned else (height, width)
                return picture_of(raster_of(image))._replace(full_size=size)
    return read_picture(path, max_pixels)


def _by_pillow(path: Path, max_pixels: int) -> Raster:
    with opened(path, max_pixels) as image:
        frames = 1 if image.format in ("PSD", "MPO") else getattr(image, "n_frames", 1)
        if image.format == "PNG" and image.tile and image.tile[0].args in _DEEP_PNG:
            return _deep_png(image, path)._replace(frames=frames)
        if image.format == "PPM" and image.mode == "RGB" and _is_deep_ppm(image.tile[0]):
            return _deep_ppm(image, path)
        tag = getattr(image, "tag_v2", {}).get(_NODATA_TAG)
        image.load()
        ImageOps.exif_transpose(image, in_place=True)
        return raster_of(image)._replace(frames=frames, nodata=None if tag is None else float(tag))


def raster_of(image: Image.Image) -> Raster:
    if image.mode == "F" or image.mode.startswith("I"):  # Pillow's convert would clip these
        values = np.array(image)
        key = image.info.get("transparency")
        alpha = None if key is None else (values != key).astype(np.float32)
        return Raster(values[..., None], alpha=alpha)
    if image.has_transparency_data:
        values = np.array(image.convert("LA" if image.mode in ("1", "L", "LA") else "RGBA"))
        return Raster(values[..., :-1], alpha=values[..., -1] / np.float32(255))
    if image.mode not in ("L", "RGB"):
        image = image.convert("L" if image.mode == "1" else "RGB")
    return Raster(np.atleast_3d(np.array(image)))


def _is_deep_ppm(tile: Any) -> bool:
    return tile.codec_name != "raw" and tile.args[-1] > 255


def _deep_ppm(image: Any, path: Path) -> Raster:
    """Pillow would round it to 8 bits."""
    content = path.read_bytes()[image.tile[0].offset :]
    count = 3 * image.width * image.height
    if image.tile[0].codec_name == "ppm_plain":
        values = np.array(re.sub(rb"#.*", b"", content).split()[:count], np.uint16)
    else:
        values = np.frombuffer(content, ">u2", count).astype(np.uint16)
    return Raster(values.reshape(image.height, image.width, 3))


def _deep_png(image: Any, path: Path) -> Raster:
    """Pillow keeps the high bytes of 16-bit colour. Told the other order, it gives the low."""
    with opened(path, 2**63) as again:
        if image.tile[0].args == "LA;16B":  # its four bytes pass for RGBA
            again.tile = [tile._replace(args="RGBA") for tile in again.tile]
            values = np.array(again).view(">u2").astype(np.uint16)
        else:
            again.tile = [tile._replace(args=tile.args[:-1] + "L") for tile in again.tile]
            values = np.array(image).astype(np.uint16) << 8 | np.array(again)
    values = upright(values, image.getexif().get(ExifTags.Base.Orientation, 1))
    key = image.info.get("transparency")
    if values.shape[2] in (2, 4):
        return Raster(values[..., :-1], alpha=values[..., -1] / np.float32(65535))
    return Raster(values, alpha=None if key is None else (values != key).any(2).astype(np.float32))


def picture_of(raster: Raster) -> Picture:
    values = raster.values
    valid = None
    alpha = raster.alpha
    if values.dtype.kind == "f" or raster.nodata is not None:
        values, valid = _without_nodata(values, raster.nodata)
    if alpha is not None and alpha.min() == alpha.max():  # some programs leave it all zero
        alpha = None
    if values.dtype != np.uint8:
        shown = valid if alpha is None else (alpha > 0) & (True if valid is None else valid)
        values = to_unit(values, shown)
    if valid is not None:
        values = np.where(valid[..., None], values, values.dtype.type(0))
    pixels = torch.from_numpy(np.require(values, requirements=["C", "W"])).permute(2, 0, 1)
    planes = (
        None if each is None else torch.from_numpy(np.ascontiguousarray(each))[None]
        for each in (valid, alpha)
    )
    return Picture(pixels, raster.frames, next(planes), next(planes), raster.note)


def _without_nodata(
    values: np.ndarray, nodata: float | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The bands that hold anything, and the pixels that have all of them."""
    missing = ~np.isfinite(values)
    if nodata is not None:
        with np.errstate(over="ignore"):
            missing |= values == (values.dtype.type(nodata) if values.dtype.kind == "f" else nodata)
    if values.dtype.kind == "u":  # such a nodata is an ordinary value of a single band
        missing &= missing.all(2, keepdims=True)
    bands = ~missing.all((0, 1))
    valid = ~missing[..., bands].any(2)
    if not (bands.any() and valid.any()):
        raise ValueError("every pixel is NaN or nodata")
    return values if bands.all() else values[..., bands], None if valid.all() else valid


def to_unit(values: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
    """To float32 in [0, 1]. Zero stays black, unless the values keep far away from it."""
    known = values.reshape(-1) if valid is None else values[valid].reshape(-1)
    low = float(known.min())
    high = float(known.max())
    if values.shape[2] in (1, 3):
        bottom, top = np.quantile(known[:: len(known) // 200_000 | 1].astype(float), [0.005, 0.995])
        if top > bottom:
            low = max(low, bottom - _FAR_OUT * (top - bottom))
            high = min(high, top + _FAR_OUT * (top - bottom))
    black = low if low < 0 or low > 2 * (high - low) > 0 else 0
    fractions = np.empty(values.shape, np.float32)
    with np.errstate(invalid="ignore"):
        for top in range(0, len(values), 256):
            fractions[top : top + 256] = (
                values[top : top + 256].astype(float).clip(low, high) - black
            ) / (high - black or 1)
    return fractions

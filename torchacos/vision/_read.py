"""Image and mask files as tensors, the way a viewer shows them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from .._limits import MAX_PIXELS

_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP", "GIF", "PPM")


class Picture(NamedTuple):
    pixels: Tensor
    frames: int


def _deep_grey(image: Image.Image) -> np.ndarray:
    """Rescale 16-bit, 32-bit or float values to [0, 1]; Pillow's convert would clip them."""
    values = np.array(image, dtype=np.float64)
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinity: replace those pixels")
    low = min(values.min(), 0)
    high = max(values.max(), 1 if image.mode == "F" else 65535)
    unit = ((values - low) / (high - low)).astype(np.float32)
    if "transparency" in image.info:
        unit[values == image.info["transparency"]] = 1
    return unit


def to_tensor(image: Image.Image, background: str = "white") -> Tensor:
    """(1 or 3, H, W): uint8, or float32 in [0, 1] for more than 8 bits."""
    if image.mode == "F" or image.mode.startswith("I"):
        return torch.from_numpy(_deep_grey(image))[None]
    if image.has_transparency_data:
        image = Image.alpha_composite(
            Image.new("RGBA", image.size, background), image.convert("RGBA")
        )
    if image.mode not in ("L", "RGB"):
        image = image.convert("L" if image.mode == "1" else "RGB")
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)


@contextmanager
def open_image(path: Path, max_pixels: int = MAX_PIXELS) -> Iterator[Image.Image]:
    """Open a file without decoding it. Every failure becomes a ValueError that names the file."""
    try:
        # Given a path, Pillow maps raw TIFFs into memory and mistakes their orientation.
        with path.open("rb") as file, Image.open(file, formats=_FORMATS) as image:
            if image.width * image.height > max_pixels:
                raise ValueError(
                    f"{image.width} × {image.height} is over the limit of {max_pixels:,} pixels: "
                    "raise --max-pixels"
                )
            yield image
    except UnidentifiedImageError:
        raise ValueError(
            f"{path}: not a JPEG, PNG, TIFF, BMP, WebP, GIF or PGM image that Pillow can read"
        ) from None
    except Exception as error:  # Pillow's decoders raise many kinds on damaged files
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise ValueError(f"{path}: {reason}") from error


def read_picture(path: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    """The first frame, turned upright."""
    with open_image(path, max_pixels) as image:
        frames = getattr(image, "n_frames", 1)
        ImageOps.exif_transpose(image, in_place=True)
        return Picture(to_tensor(image), frames)


def to_mask(mask: Image.Image | Tensor | np.ndarray) -> Tensor:
    """Boolean (1, H, W): true where the brightest channel is above half of the mask's peak."""
    if isinstance(mask, Image.Image):
        values = to_tensor(mask, "black")
        if mask.mode == "P" and not values.any():  # indices with no colours given
            values = torch.from_numpy(np.array(mask))
    else:
        values = torch.as_tensor(mask)
    values = values.float().reshape(-1, *values.shape[-2:]).amax(0, keepdim=True)
    return values > values.max() / 2


def read_mask(path: Path, max_pixels: int = MAX_PIXELS) -> Tensor:
    with open_image(path, max_pixels) as image:
        ImageOps.exif_transpose(image, in_place=True)
        return to_mask(image)

"""The files written for one image."""

import functools
import io
import json
import struct
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..._operators.images import to_float
from .provenance import png_chunk

EXTRAS = {"overlays": ".png", "masks": ".png", "json": ".json", "scores": ".npy", "cutouts": ".png"}
_MOST_BOXES = 100


class Mapped(NamedTuple):
    """One image's result, on the host."""

    levels: Tensor  # the map, uint8 (H, W)
    mask: Tensor | None
    scores: Tensor | None
    image_score: Tensor
    degenerate: Tensor


def output_path(out: Path, stem: Path, kind: str) -> Path:
    return out / f"{stem}.png" if kind == "map" else out / kind / f"{stem}{EXTRAS[kind]}"


def encode_png(pixels: np.ndarray, metadata: bytes = b"") -> bytes:
    """Of 8 or 16 bits, (H, W) or (H, W, 3 or 4). Pillow tries every filter, at thrice the time."""
    stored = pixels.astype(">u2").view(np.uint8) if pixels.dtype == np.uint16 else pixels
    rows = stored.reshape(len(pixels), -1)
    filtered = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
    filtered[:, 0], filtered[0, 1:] = 2, rows[0]  # the filter that takes off the row above
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    packed = packer.compress(filtered.data) + packer.flush()
    colour_type = 0 if pixels.ndim == 2 else {3: 2, 4: 6}[pixels.shape[2]]
    depth = 8 * pixels.itemsize
    header = struct.pack(">IIBBBBB", pixels.shape[1], len(pixels), depth, colour_type, 0, 0, 0)
    start = b"\x89PNG\r\n\x1a\n" + png_chunk(b"IHDR", header)
    return start + metadata + png_chunk(b"IDAT", packed) + png_chunk(b"IEND", b"")


def to_levels(fractions: Tensor) -> Tensor:
    return torch.add(0.5, fractions, alpha=255).to(torch.uint8)


def viewable(image: Tensor) -> np.ndarray:
    """(bands, H, W) to uint8 (H, W, 3)."""
    image = image if len(image) in (1, 3) else to_float(image).mean(0, keepdim=True)
    levels = image if image.dtype == torch.uint8 else to_levels(to_float(image).clamp(0, 1))
    return levels.expand(3, -1, -1).permute(1, 2, 0).contiguous().numpy()


@functools.cache
def _heat() -> np.ndarray:
    from matplotlib import colormaps

    return colormaps["inferno"](np.arange(256), bytes=True)[:, :3]


def overlay(image: Tensor, levels: np.ndarray) -> np.ndarray:
    """A heat map blended into the image, (H, W, 3)."""
    return np.asarray(
        Image.blend(Image.fromarray(viewable(image)), Image.fromarray(_heat()[levels]), 0.6)
    )


def find_boxes(levels: np.ndarray, mask: np.ndarray) -> list[dict[str, Any]]:
    """The mask's largest connected regions, largest first."""
    from scipy import ndimage

    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    extents = ndimage.find_objects(labels)
    areas = np.bincount(labels.ravel())[1:]
    boxes = []
    for index in np.argsort(-areas, kind="stable")[:_MOST_BOXES]:
        rows, columns = extent = extents[index]
        peak = levels[extent][labels[extent] == index + 1].max() / 255
        box = [columns.start, rows.start, columns.stop, rows.stop]
        boxes.append({"box": box, "area": int(areas[index]), "score": round(float(peak), 4)})
    return boxes


def encode(kind: str, source: Path, image: Tensor, mapped: Mapped) -> bytes:
    levels = mapped.levels.numpy()
    if kind in ("map", "overlays"):
        return encode_png(levels if kind == "map" else overlay(image, levels))
    if kind == "scores":
        np.save(buffer := io.BytesIO(), np.asarray(mapped.scores))
        return buffer.getvalue()
    mask = np.asarray(mapped.mask)
    if kind == "masks":
        return encode_png(mask * np.uint8(255))
    record = {
        "image": str(source),
        "width": levels.shape[1],
        "height": levels.shape[0],
        "score": mapped.image_score.item(),
        "boxes": find_boxes(levels, mask),
    }
    return json.dumps(record).encode()

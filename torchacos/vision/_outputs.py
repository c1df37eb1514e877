"""The files written for one image."""

import io
import json
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from PIL.PngImagePlugin import PngInfo
from torch import Tensor

from .._files import write_atomically
from ._images import to_float
from ._saliency import SaliencyResult

EXTRAS = {"overlays": ".png", "masks": ".png", "json": ".json", "scores": ".npy"}
_MARK = "Software", "torchacos"
_MOST_BOXES = 100


def output_path(out: Path, stem: Path, kind: str) -> Path:
    return out / f"{stem}.png" if kind == "map" else out / kind / f"{stem}{EXTRAS[kind]}"


def is_output(path: Path) -> bool:
    """Whether this is a PNG of ours, whose mark follows its header."""
    try:
        with path.open("rb") as file:
            return "\0".join(_MARK).encode() in file.read(80)
    except OSError:
        return False


def encode_png(pixels: np.ndarray) -> bytes:
    text = PngInfo()
    text.add_text(*_MARK)
    # Run lengths make a map as small as the default strategy does, in a third of the time.
    options = {"pnginfo": text, "compress_level": 1, "compress_type": zlib.Z_RLE}
    Image.fromarray(pixels).save(content := io.BytesIO(), "PNG", **options)
    return content.getvalue()


def _levels(unit: Tensor) -> np.ndarray:
    return (unit * 255).add_(0.5).to(torch.uint8).numpy()


def overlay(image: Tensor, saliency: Tensor) -> np.ndarray:
    """A heat map blended into the image, (H, W, 3)."""
    from matplotlib import colormaps

    heat = Image.fromarray(colormaps["inferno"](_levels(saliency), bytes=True)).convert("RGB")
    below = Image.fromarray(_levels(to_float(image).expand(3, -1, -1).permute(1, 2, 0)))
    return np.asarray(Image.blend(below, heat, 0.6))


def find_boxes(saliency: np.ndarray, threshold: float) -> list[dict[str, Any]]:
    """The largest connected regions at or above the threshold, largest first."""
    from scipy import ndimage

    labels, _ = ndimage.label(saliency >= threshold, np.ones((3, 3)))
    extents, areas = ndimage.find_objects(labels), np.bincount(labels.ravel())[1:]
    boxes = []
    for index in np.argsort(-areas, kind="stable")[:_MOST_BOXES]:
        rows, columns = extent = extents[index]
        peak = saliency[extent][labels[extent] == index + 1].max()
        box = [columns.start, rows.start, columns.stop, rows.stop]
        boxes.append({"box": box, "area": int(areas[index]), "score": round(float(peak), 4)})
    return boxes


def write_outputs(
    source: Path,
    image: Tensor,
    result: SaliencyResult,
    paths: Iterable[tuple[str, Path]],
    threshold: float,
) -> None:
    """Write each (kind, path) from the result for a batch of one."""
    saliency = result.maps[0, 0]
    for kind, path in paths:
        if kind == "map":
            content = encode_png(_levels(saliency))
        elif kind == "overlays":
            content = encode_png(overlay(image, saliency))
        elif kind == "masks":
            content = encode_png(_levels((saliency >= threshold).float()))
        elif kind == "scores":
            np.save(buffer := io.BytesIO(), result.scores[0, 0].numpy())
            content = buffer.getvalue()
        else:
            record = {
                "image": str(source),
                "width": saliency.shape[1],
                "height": saliency.shape[0],
                "score": result.image_scores.item(),
                "boxes": find_boxes(saliency.numpy(), threshold),
            }
            content = (json.dumps(record) + "\n").encode()
        write_atomically(path, content)

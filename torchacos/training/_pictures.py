"""Images beside their maps and masks, for a logger or a file."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from .._media.writing.outputs import overlay, to_levels, viewable
from .._operators.images import resize, size_of, to_float

_MOST_LOGGED = 6
_LONGEST_SIDE = 384  # of a panel
_STRIP = 3  # An image this many times as wide as high has its panels one above the other.
_GAP = 4


def contact_sheet(rows: Sequence[tuple[Tensor, Tensor, Tensor | None]]) -> np.ndarray:
    """From (image, map, target), each (C, H, W), to uint8 (H, W, 3). Void pixels are grey."""
    lines = []
    for image, saliency, target in rows:
        height, width = size_of(image)
        is_strip = width > _STRIP * height
        scale = _LONGEST_SIDE * (_STRIP if is_strip else 1) / max(height, width)
        size = max(round(scale * height), 1), max(round(scale * width), 1)

        def small(values: Tensor, size: tuple[int, int] = size) -> Tensor:
            return resize(to_float(values.detach().cpu())[None], size)[0]

        panels = [
            viewable(small(image)),
            overlay(small(image), to_levels(small(saliency)[0]).numpy()),
        ]
        if target is not None:
            panels.append(viewable(small(target.where(target >= 0, 0.5))))
        framed = [
            np.pad(panel, [(0, _GAP), (0, _GAP), (0, 0)], constant_values=255) for panel in panels
        ]
        lines += framed if is_strip else [np.hstack(framed)]
    widest = max(line.shape[1] for line in lines)
    return np.vstack(
        [
            np.pad(line, [(0, 0), (0, widest - line.shape[1]), (0, 0)], constant_values=255)
            for line in lines
        ]
    )


def log_maps(
    task: LightningModule, name: str, images: Tensor, maps: Tensor, masks: Tensor | None
) -> None:
    """Give a picture to each logger that can show one, by the method that it has for that."""
    if not task.trainer.is_global_zero:
        return
    count = min(len(images), _MOST_LOGGED)
    step = task.global_step
    sheet = contact_sheet(
        [(images[at], maps[at], None if masks is None else masks[at]) for at in range(count)]
    )
    loggers: Sequence[Any] = task.loggers
    for logger in loggers:
        experiment = getattr(logger, "experiment", None)
        if hasattr(logger, "log_image"):  # Weights & Biases
            logger.log_image(key=name, images=[sheet], step=step)
        elif experiment is not None and hasattr(experiment, "add_image"):  # TensorBoard
            experiment.add_image(name, torch.from_numpy(sheet).permute(2, 0, 1), step)
        elif experiment is not None and hasattr(experiment, "log_image"):
            if hasattr(logger, "run_id"):  # MLflow
                experiment.log_image(logger.run_id, sheet, key=name, step=step)
            else:  # Comet
                experiment.log_image(sheet, name=name, step=step)

"""Images beside their maps and masks, for a logger."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from .._media.writing.sheets import contact_sheet

_MOST_LOGGED = 6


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

"""What the LightningModules share: the optimiser, equal seeds on all ranks, and checkpoints."""

from os import PathLike
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningModule
from torch import nn
from torchmetrics import Metric

from .._checkpoints import load_weights, read_checkpoint
from .._checks import check_positive
from .._stored import FORMAT, Stored

T = TypeVar("T", bound="Task")


class Task(LightningModule):
    # The name in checkpoints, which subclasses inherit.
    stored_as: str

    def __init__(self, model: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__()
        self.model = model.train()
        self.learning_rate = check_positive("learning_rate", settings["learning_rate"])
        self.weight_decay = settings.get("weight_decay", 0.0)
        self._settings = settings if isinstance(settings["model"], str) else None

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)

    def setup(self, stage: str) -> None:
        # DDP copies rank 0's tensors, but the column sample and A follow from the seed.
        for module in self.modules():
            if isinstance(module, Stored):
                module.seed = self.trainer.strategy.broadcast(module.seed)

    def on_validation_start(self) -> None:
        # After trainer.validate their states are inference tensors, which fit could not update.
        for module in self.children():
            if isinstance(module, Metric):
                module.reset()

    def configure_optimizers(self) -> Any:
        """AdamW, warmed up over a twentieth of the steps and then decayed linearly."""
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not parameters:
            raise ValueError("the model has nothing to train: set learn, say to ['steps']")
        optimizer = torch.optim.AdamW(
            parameters, self.learning_rate, weight_decay=self.weight_decay
        )
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if not 0 < steps < float("inf"):
                return 1.0
            return min((step + 1) / (steps / 20), max(1 - step / steps, 0.01))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def _checked(self, loss: torch.Tensor, batch_size: int) -> torch.Tensor:
        """Log the training loss, and stop before one that is not finite reaches the weights."""
        if not loss.isfinite():
            raise ValueError("the loss is not finite: check the batch for NaN and infinity")
        self.log("train_loss", loss, prog_bar=True, batch_size=batch_size)
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchacos"] = {
            "format": FORMAT,
            "task": self.stored_as,
            "settings": self._settings,
        }

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls: type[T],
        checkpoint_path: str | PathLike[str],
        map_location: str | torch.device | None = None,
        *,
        weights_only: bool = True,
        **arguments: Any,
    ) -> T:
        """Rebuild a task from its stored arguments, with ``arguments`` in place of some.

        The file is always read with ``weights_only=True``, and nothing that it names is imported.
        """
        checkpoint = read_checkpoint(
            checkpoint_path, cls.stored_as, rebuild="model" not in arguments
        )
        task = cls(**{**(checkpoint["torchacos"]["settings"] or {}), **arguments})
        load_weights(task.model, checkpoint, checkpoint_path)
        return task if map_location is None else task.to(map_location)

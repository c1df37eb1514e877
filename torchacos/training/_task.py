"""What the LightningModules share: the optimiser, equal seeds on all ranks, and checkpoints."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any, TypeVar

import torch
import yaml
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn
from torchmetrics import Metric

from .._compat.scalars import numpy_scalars
from .._core.checks import check_positive
from .._storage.checkpoints import load_weights, plain_values, read_checkpoint
from .._storage.stored import FORMAT, Stored, is_seeded
from ._checkpoint_io import DurableCheckpointIO

T = TypeVar("T", bound="Task")


@contextmanager
def in_single_precision() -> Iterator[None]:
    """Lightning's half precisions change the default dtype, which is too coarse for an index."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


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
            if isinstance(module, Stored) and is_seeded(module):
                module.seed = self.trainer.strategy.broadcast(module.seed)
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            self.trainer.strategy.checkpoint_io = DurableCheckpointIO()
        torch.serialization.add_safe_globals(numpy_scalars())  # the trainer opens ckpt_path next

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
        # In float16 the usual ε is zero, and so is the square of a small gradient.
        eps = 1e-3 if any(each.dtype == torch.float16 for each in parameters) else 1e-8
        optimizer = torch.optim.AdamW(
            parameters, self.learning_rate, eps=eps, weight_decay=self.weight_decay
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
        if self.trainer.world_size == 1:
            return loss
        # DistributedDataParallel waits for every gradient, even one that this loss does not have.
        return loss + sum(
            0 * each.flatten()[:1].sum() for each in self.parameters() if each.requires_grad
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchacos"] = {
            "format": FORMAT,
            "task": self.stored_as,
            "settings": self._settings,
        }
        checkpoint.update(plain_values(checkpoint))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A run resumes with this task's learning rate and weight decay, not the stored ones."""
        pairs = zip(
            checkpoint.get("optimizer_states", ()),
            checkpoint.get("lr_schedulers", ()),
            strict=False,
        )
        for optimizer, schedule in (
            pairs if type(self).configure_optimizers is Task.configure_optimizers else ()
        ):
            for group in optimizer["param_groups"]:
                group["lr"] *= self.learning_rate / group["initial_lr"]
                group.update(initial_lr=self.learning_rate, weight_decay=self.weight_decay)
            schedule["base_lrs"] = [self.learning_rate] * len(schedule["base_lrs"])
            schedule["_last_lr"] = [group["lr"] for group in optimizer["param_groups"]]

    @classmethod
    def load_from_checkpoint(
        cls: type[T],
        checkpoint_path: str | PathLike[str] | IO[bytes],
        map_location: Any = None,
        hparams_file: str | PathLike[str] | None = None,
        strict: bool | None = None,
        weights_only: bool | None = True,
        **arguments: Any,
    ) -> T:
        """Rebuild a task from its stored arguments, with ``arguments`` in place of some.

        The others are Lightning's. The file is always read with ``weights_only=True``, and nothing
        that it names is imported.
        """
        arguments = _read_arguments(hparams_file) | arguments
        checkpoint = read_checkpoint(
            checkpoint_path, cls.stored_as, rebuild="model" not in arguments
        )
        task = cls(**{**(checkpoint["torchacos"]["settings"] or {}), **arguments})
        load_weights(task.model, checkpoint, checkpoint_path, strict is not False)
        if isinstance(map_location, dict):
            map_location = next(iter(map_location.values()), None)
        elif callable(map_location):
            map_location = getattr(map_location(torch.UntypedStorage(0), "cpu"), "device", None)
        return task if map_location is None else task.to(map_location)


def _read_arguments(path: str | PathLike[str] | None) -> dict[str, Any]:
    if path is None:
        return {}
    text = Path(path).read_text(encoding="utf-8-sig")
    if Path(path).suffix == ".csv":
        return {
            row["key"]: yaml.safe_load(row["value"]) for row in csv.DictReader(text.splitlines())
        }
    return {name: value for name, value in (yaml.safe_load(text) or {}).items() if name[0] != "_"}

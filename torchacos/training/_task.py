"""What the LightningModules share: the optimiser, equal seeds on all ranks, and checkpoints."""

import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from types import MappingProxyType
from typing import IO, Any, TypeVar

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn
from torchmetrics import Metric

from .._base.checkpoints import named_as_in, plain_values, read_checkpoint, without_wrappers
from .._base.checks import check_positive
from .._base.numpy_scalars import numpy_scalars
from .._base.stored import FORMAT, Stored, is_seeded
from .._solvers.steps import AdmmSteps
from ._checkpoint_io import DurableCheckpointIO
from ._loading import argument_names, device_of, load_state, read_arguments, stored_arguments

T = TypeVar("T", bound="Task")
_OF_A_SOLVER = "steps", "sketch", "shrinkage", "prox"
_LAST_DROP = -1.5  # in the logarithm of τ


@contextmanager
def in_single_precision() -> Iterator[None]:
    """Lightning's half precisions change the default dtype, which is too coarse for an index."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def train_only(model: nn.Module, learn: Sequence[str]) -> None:
    """Unfreeze the named parts of a model, and freeze the rest."""

    def is_of(part: str, name: str) -> bool:
        steps = name.split(".")
        if part in _OF_A_SOLVER:
            return part in steps and steps[0] != "features"
        return steps[0] == part

    weights = dict(model.named_parameters())
    for part in learn:
        if not any(is_of(part, name) for name in weights):
            remedy = (
                f"build its detector or pursuit with learn={(part,)} and a number of iterations"
                if part in _OF_A_SOLVER and part != "prox"
                else "leave it out"
            )
            raise ValueError(f"learn names {part!r}, but the model has no such weights: {remedy}")
    for name, each in weights.items():
        each.requires_grad_(any(is_of(part, name) for part in learn))


@torch.no_grad()
def leave_the_classic_schedule(model: nn.Module) -> None:
    """Lower the last threshold of untrained steps.

    For the distance from the full solve, the classic schedule lies beside a poor local minimum.
    """
    for steps in model.modules():
        offsets = dict(steps.named_parameters()) if type(steps) is AdmmSteps else {}
        if offsets and all(each.requires_grad and not each.any() for each in offsets.values()):
            offsets["threshold"][-1] = _LAST_DROP


def warn_of_unused(options: Mapping[str, Any]) -> None:
    """For those arguments of a task that only build a model from its name."""
    given = [name for name, value in options.items() if value is not None]
    if given:
        warnings.warn(
            f"{' and '.join(given)} cannot change a model of your own: build it with them",
            stacklevel=3,
        )


def _path_of(part: Any) -> str:
    named = part if hasattr(part, "__qualname__") else type(part)
    return f"{named.__module__}.{named.__qualname__}"


class _Schedule(torch.optim.lr_scheduler.LambdaLR):
    """It takes on the parameter groups that a callback adds later."""

    def get_lr(self) -> Any:
        groups = self.optimizer.param_groups
        self.base_lrs = [group.setdefault("initial_lr", group["lr"]) for group in groups]
        self.lr_lambdas = self.lr_lambdas[:1] * len(groups)
        return super().get_lr()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict | {"lr_lambdas": []})


class _on_the_class_only(classmethod):
    """On an instance, loading would return another task and leave this one as it is."""

    def __get__(self, instance: object, owner: Any = None) -> Any:
        method = super().__get__(instance, owner)

        @functools.wraps(method)
        def refuse(*_: Any, **__: Any) -> None:
            raise TypeError(
                f"call {method.__name__} on the class {type(instance).__name__}, not on an "
                "instance, and use the task that it returns"
            )

        return method if instance is None else refuse


class Task(LightningModule):
    # The name in checkpoints, which subclasses inherit.
    stored_as: str
    _named_parts: Mapping[str, str] = MappingProxyType({})

    def __init__(self, model: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__()
        self.model = model
        self.learning_rate = check_positive("learning_rate", settings["learning_rate"])
        self.weight_decay = settings.get("weight_decay", 0.0)
        self._is_rebuildable = isinstance(settings["model"], str)
        # A model or a loss that was made in code cannot be stored as data.
        self._settings = {name: value for name, value in settings.items() if not callable(value)}
        self._named_parts = {
            name: _path_of(value) for name, value in settings.items() if callable(value)
        }
        self.train()

    def train(self: T, mode: bool = True) -> T:
        """Parts whose weights are all frozen stay in evaluation mode, with their statistics."""
        super().train(mode)
        self._rest_frozen_parts()
        return self

    def on_fit_start(self) -> None:
        # Before the trainer writes hparams.yaml, which some loggers do only once.
        for logger in self.loggers:
            logger.log_hyperparams({**self._named_parts, **self._current_settings()})

    def on_train_start(self) -> None:
        self._rest_frozen_parts()
        if self._settings.get("loss") == "converged":
            leave_the_classic_schedule(self.model)

    def _rest_frozen_parts(self) -> None:
        for part in self.model.modules():
            flags = [weights.requires_grad for weights in part.parameters()]
            if flags and not any(flags):
                part.eval()

    def _current_settings(self) -> dict[str, Any]:
        """A tuner, or the user, may have changed the rate since the task was built."""
        return {**self._settings, "learning_rate": float(self.learning_rate)}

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

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "val", index, dataloader_idx)

    def test_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "test", index, dataloader_idx)

    def _evaluate(self, batch: Any, stage: str, index: int, loader: int) -> None:
        raise NotImplementedError

    def _measure(self, stage: str, loader: int, name: str, *arguments: torch.Tensor) -> None:
        """Update this loader's own copy of the metric that the attribute ``name`` holds."""
        attribute = f"_{stage}_{name}_{loader}"
        if not hasattr(self, attribute):
            # Lightning finds a logged metric by its attribute.
            setattr(self, attribute, getattr(self, name).clone().set_dtype(torch.float32))
        metric = getattr(self, attribute)
        metric.update(*arguments)
        self.log(f"{stage}_{name}", metric, prog_bar=True, batch_size=1, metric_attribute=attribute)

    def on_validation_start(self) -> None:
        # After trainer.validate their states are inference tensors, which fit could not update.
        for module in self.children():
            if isinstance(module, Metric):
                module.reset()

    def on_test_start(self) -> None:
        self.on_validation_start()

    def configure_optimizers(self) -> Any:
        """AdamW, warmed up over a twentieth of the steps and then decayed linearly."""
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not parameters:
            raise ValueError("the model has nothing to train: name some of its parts in learn")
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

        schedule = _Schedule(optimizer, factor)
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
            "settings": self._current_settings() if self._is_rebuildable else None,
        }
        state = checkpoint["state_dict"]
        for name in list(state):  # in place, since it has attributes too
            state[without_wrappers(name)] = state.pop(name)
        checkpoint.update(plain_values(checkpoint))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A run resumes with this task's learning rate and weight decay, not the stored ones."""
        state = checkpoint["state_dict"]
        renamed = named_as_in(self, state)
        state.clear()
        state.update(renamed)
        pairs = zip(
            checkpoint.get("optimizer_states", ()),
            checkpoint.get("lr_schedulers", ()),
            strict=False,
        )
        is_ours = getattr(self.configure_optimizers, "__func__", None) is Task.configure_optimizers
        for optimizer, schedule in pairs if is_ours else ():
            groups = optimizer["param_groups"]
            change = self.learning_rate / groups[0]["initial_lr"]
            for group in groups:
                group["initial_lr"] = change * group.get("initial_lr", group["lr"])
                group.update(lr=change * group["lr"], weight_decay=self.weight_decay)
            schedule["base_lrs"] = [group["initial_lr"] for group in groups]
            schedule["_last_lr"] = [group["lr"] for group in groups]

    @_on_the_class_only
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

        The others are Lightning's. Unless ``weights_only`` is false, nothing that the file names
        is imported.
        """
        arguments = read_arguments(hparams_file) | arguments
        checkpoint = read_checkpoint(
            checkpoint_path,
            cls.stored_as,
            rebuild="model" in argument_names(cls) - arguments.keys(),
            weights_only=weights_only is not False,
        )
        task = cls(**stored_arguments(cls, checkpoint) | arguments)
        task.configure_model()
        task.on_load_checkpoint(checkpoint)
        strict = False if strict is None and not task.strict_loading else strict
        load_state(task, checkpoint["state_dict"], checkpoint_path, strict)
        device = device_of(map_location)
        return task if device is None else task.to(device)

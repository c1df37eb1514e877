"""Batch inference over several devices or nodes, on ``Trainer.predict``."""

from collections.abc import Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from torch.utils.data import DataLoader

from .._base.checks import check_choice, check_count, check_positive
from .._media.writing.destination import Destination
from .._media.writing.naming import Job, Options, plan_jobs
from .._media.writing.outputs import EXTRAS
from .._media.writing.provenance import model_digest
from ..vision import Saliency
from ..vision.saliency._files import new_workers, write_maps
from ._task import in_single_precision

_BATCHES_PER_STEP = 8


class _MapWriter(LightningModule):
    def __init__(
        self, model: Saliency, jobs: Sequence[Job], options: Options, destination: Destination
    ) -> None:
        super().__init__()
        # In a list it is no submodule, which the trainer's precision would convert.
        self.models = [model]
        self.jobs = jobs
        self.options = options
        self.destination = destination
        self.exits = ExitStack()
        self.failed = 0
        # DistributedDataParallel refuses a module with nothing to train, even to predict.
        self.unused = torch.nn.Parameter(torch.zeros(()))

    def predict_dataloader(self) -> DataLoader[Any]:
        # When predicting, Lightning's sampler pads no rank, so each index comes up once. It
        # needs one for each rank, though.
        indices: Any = range(max(len(self.jobs), self.trainer.world_size))
        return DataLoader(indices, batch_size=_BATCHES_PER_STEP * self.options.batch_size)

    def on_predict_start(self) -> None:
        self.workers = self.exits.enter_context(new_workers(self.device))

    def predict_step(self, indices: torch.Tensor) -> None:
        jobs = [self.jobs[index] for index in indices.tolist() if index < len(self.jobs)]
        with in_single_precision():
            self.failed += write_maps(
                self.models[0].to(self.device),
                jobs,
                self.options,
                self.destination,
                self.device,
                self.workers,
            )


def distributed_trainer(device: torch.device, devices: int, nodes: int) -> Trainer:
    if device.index is not None:
        raise ValueError("--devices takes the first GPUs: choose others with CUDA_VISIBLE_DEVICES")
    return Trainer(
        accelerator=device.type,
        devices=devices,
        num_nodes=nodes,
        strategy="ddp",
        logger=False,
        enable_checkpointing=False,
        callbacks=[TQDMProgressBar()],
    )


def write_maps_with(
    trainer: Trainer,
    model: Saliency,
    jobs: Sequence[Job],
    options: Options,
    destination: Destination,
) -> int:
    if not jobs:
        return 0
    if trainer.world_size > 1 and getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise ValueError("spawned processes cannot report their failures: use strategy='ddp'")
    writer = _MapWriter(model, jobs, options, destination)
    with destination, writer.exits:
        trainer.predict(writer, return_predictions=False)
    failed = torch.tensor(writer.failed, device=trainer.strategy.root_device)
    return int(trainer.strategy.reduce(failed, reduce_op="sum"))


def predict_files(
    trainer: Trainer,
    model: Saliency,
    inputs: Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    *,
    extras: Sequence[str] = (),
    threshold: float = 0.5,
    batch_size: int = 32,
    skip_existing: bool = False,
    overwrite: bool = False,
) -> int:
    """Do what ``torchacos saliency`` does on a trainer's devices, each image exactly once.

    ``extras`` is any of ``"overlays"``, ``"masks"``, ``"cutouts"``, ``"json"`` and ``"scores"``.
    Returns how many images failed; each is named on stderr.

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> from lightning import Trainer
        >>> from torchacos.training import predict_files
        >>> from torchacos.vision import Saliency
        >>> trainer = Trainer(devices=1, logger=False, enable_progress_bar=False)
        >>> model = Saliency.from_preset("paper")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.effect_noise((80, 60), 30).save(f"{folder}/a.png")
        ...     predict_files(trainer, model, [f"{folder}/a.png"], f"{folder}/maps")
        0
    """
    options = Options(
        out=Path(out),
        model=model_digest(model),
        extras=tuple(check_choice("each name in extras", name, EXTRAS) for name in extras),
        threshold=check_positive("threshold", threshold, 1),
        batch_size=check_count("batch_size", batch_size),
        skip_existing=skip_existing,
        overwrite=overwrite,
    )
    paths = [inputs] if isinstance(inputs, str | PathLike) else inputs
    jobs, destination, _ = plan_jobs([Path(path) for path in paths], options)
    return write_maps_with(trainer, model, jobs, options, destination)

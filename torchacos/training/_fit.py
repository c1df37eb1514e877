"""``torchacos fit``: LightningCLI, with checkpoints read as data alone."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch import LightningDataModule
from lightning.pytorch.cli import LightningCLI

from .._checkpoints import read_checkpoint
from ._task import Task


class _Fit(LightningCLI):
    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")


def fit(arguments: Sequence[str]) -> None:
    # Without subcommands LightningCLI does not open the checkpoint, whose stored arguments could
    # name classes for it to import.
    cli = _Fit(
        Task,
        LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        auto_configure_optimizers=False,
        seed_everything_default=0,
        save_config_kwargs={"overwrite": True},
        parser_kwargs={"prog": "torchacos fit"},
        args=list(arguments),
        run=False,
    )
    resume = cli.config.ckpt_path
    if resume is not None:
        read_checkpoint(resume, cli.model.stored_as, rebuild=False)
    cli.trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=resume, weights_only=True)

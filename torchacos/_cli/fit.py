"""``torchacos fit``: LightningCLI, with checkpoints read as data alone."""

import warnings
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import LightningDataModule
from lightning.pytorch.cli import LightningCLI

from .._checkpoints import load_weights, read_checkpoint
from ..training._task import Task
from .config import inline_configs


class _Fit(LightningCLI):
    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")


def run(arguments: Sequence[str]) -> int:
    warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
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
        parser_kwargs={"prog": "torchacos fit", "description": "Train with Lightning."},
        args=inline_configs(arguments),
        run=False,
    )
    resume = cli.config.ckpt_path
    if resume is not None:
        checkpoint = read_checkpoint(resume, cli.model.stored_as, rebuild=False)
        load_weights(cli.model.model, checkpoint, resume)  # for a clear error if they do not fit
    cli.trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=resume, weights_only=True)
    saved = getattr(cli.trainer.checkpoint_callback, "best_model_path", None)
    if saved and cli.trainer.is_global_zero:
        print(f"checkpoint: {saved}")
    return 0

"""``torchacos fit``: LightningCLI, with checkpoints read as data alone."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.cli import LightningCLI, SaveConfigCallback

from .._storage.checkpoints import load_weights, read_checkpoint
from ..training._checkpoint_io import SaveOnInterrupt
from ..training._task import Task
from .config import inline_configs


class _Fit(LightningCLI):
    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")


class _SaveConfig(SaveConfigCallback):
    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        """With no logger it goes to the root folder, where config.yaml may be the user's own."""
        path = Path(trainer.log_dir or "", "config.yaml")
        if path.exists() and not path.read_bytes().startswith(b"# lightning.pytorch=="):
            self.config_filename = "config-as-run.yaml"
        super().setup(trainer, pl_module, stage)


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
        save_config_callback=_SaveConfig,
        save_config_kwargs={"overwrite": True},
        parser_kwargs={"prog": "torchacos fit", "description": "Train with Lightning."},
        args=inline_configs(arguments),
        run=False,
    )
    resume = cli.config.ckpt_path
    if resume is not None:
        checkpoint = read_checkpoint(resume, cli.model.stored_as, rebuild=False)
        load_weights(cli.model.model, checkpoint, resume)  # for a clear error if they do not fit
    cli.trainer.callbacks.append(interrupt := SaveOnInterrupt())  # type: ignore[attr-defined]
    try:
        with interrupt.listening():
            cli.trainer.fit(
                cli.model, datamodule=cli.datamodule, ckpt_path=resume, weights_only=True
            )
    except SystemExit:  # as Lightning ends after Ctrl-C
        if not interrupt.asked:
            raise
    if interrupt.asked and interrupt.saved and cli.trainer.is_global_zero:
        print(f"to resume, add: --ckpt_path {interrupt.saved}")
    if interrupt.asked and cli.trainer.interrupted:
        raise KeyboardInterrupt
    saved = getattr(cli.trainer.checkpoint_callback, "best_model_path", None)
    if saved and cli.trainer.is_global_zero:
        print(f"checkpoint: {saved}")
    return 0

"""``torchacos fit``, ``validate``, ``test`` and ``predict``: through LightningCLI."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.cli import LightningCLI, SaveConfigCallback

from .._base.checkpoints import read_checkpoint
from .._media.notices import report
from .._media.writing.destination import Destination
from .._media.writing.provenance import model_digest
from ..training._checkpoint_io import SaveOnInterrupt
from ..training._loading import load_state
from ..training._task import Task
from .config import inline_configs
from .predict import SavePredictions


class _Cli(LightningCLI):
    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to start from.")


class _PredictCli(_Cli):
    def add_arguments_to_parser(self, parser: Any) -> None:
        super().add_arguments_to_parser(parser)
        text = "The folder for the results; default: predictions/ in the trainer's root."
        parser.add_argument("--out", type=str | None, help=text)
        parser.add_argument("--overwrite", action="store_true", help="Replace others' files.")


class _SaveConfig(SaveConfigCallback):
    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        """With no logger it goes to the root folder, where config.yaml may be the user's own."""
        path = Path(trainer.log_dir or "", "config.yaml")
        if path.exists() and not path.read_bytes().startswith(b"# lightning.pytorch=="):
            self.config_filename = "config-as-run.yaml"
        super().setup(trainer, pl_module, stage)


def run(command: str, arguments: Sequence[str]) -> int:
    warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
    warnings.filterwarnings("ignore", ".*configure_optimizers` will be overridden")
    # Without subcommands LightningCLI does not open the checkpoint, whose stored arguments could
    # name classes for it to import.
    cli = (_PredictCli if command == "predict" else _Cli)(
        Task,
        LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        seed_everything_default=0,
        save_config_callback=_SaveConfig if command == "fit" else None,
        save_config_kwargs={"overwrite": True},
        parser_kwargs={"prog": f"torchacos {command}", "description": "Run a Lightning trainer."},
        args=inline_configs(arguments),
        run=False,
    )
    if cli.config.get("lr_scheduler") and not cli.config.get("optimizer"):
        raise ValueError("--lr_scheduler needs an --optimizer, such as AdamW")
    path = cli.config.ckpt_path
    if path is not None:
        checkpoint = read_checkpoint(path, cli.model.stored_as, rebuild=False)
        load_state(cli.model, checkpoint["state_dict"], path, None)  # so that a misfit is named
    elif command != "fit":
        report("there is no --ckpt_path, so this is the model as it is before training")
    if command == "fit":
        _fit(cli, path)
    elif command == "predict":
        _predict(cli, path)
    else:
        getattr(cli.trainer, command)(cli.model, datamodule=cli.datamodule)
    return 0


def _predict(cli: Any, checkpoint: str | None) -> None:
    out = Path(cli.config.out or Path(cli.trainer.default_root_dir, "predictions"))
    inputs = [Path(checkpoint)] if checkpoint else []
    with Destination(out, inputs, overwrite=cli.config.overwrite) as destination:
        cli.trainer.callbacks.append(SavePredictions(destination, model_digest(cli.model.model)))
        cli.trainer.predict(cli.model, datamodule=cli.datamodule, return_predictions=False)
    if cli.trainer.is_global_zero:
        print(f"predictions: {out}")


def _fit(cli: LightningCLI, resume: str | None) -> None:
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

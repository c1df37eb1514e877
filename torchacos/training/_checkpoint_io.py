"""Checkpoints that survive a power cut, and one for Ctrl-C."""

import itertools
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from .._base.naming import public
from .._media.writing.files import replacing


@public("torchacos.training")
class DurableCheckpointIO(TorchCheckpointIO):
    """A local file is on the disk before it takes its name. The tasks put it in place themselves.

    Example:
        >>> import tempfile
        >>> from torchacos.training import DurableCheckpointIO
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     DurableCheckpointIO().save_checkpoint({"epoch": 3}, f"{folder}/a.ckpt")
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        files, place = url_to_fs(str(path))
        if not isinstance(files, LocalFileSystem) or storage_options is not None:
            return super().save_checkpoint(checkpoint, path, storage_options)
        with replacing(Path(place).resolve()) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)


class SaveOnInterrupt(Callback):
    """Ctrl-C waits for the end of the step, when the weights and the optimiser agree."""

    asked = False
    saved: str | None = None

    @contextmanager
    def listening(self) -> Iterator[None]:
        def ask(*_: Any) -> None:
            self.asked = True
            signal.signal(signal.SIGINT, signal.default_int_handler)  # a second one stops at once

        if threading.current_thread() is not threading.main_thread():  # which alone gets signals
            yield
            return
        before = signal.signal(signal.SIGINT, ask)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.asked, all=False):
            folder = (
                getattr(trainer.checkpoint_callback, "dirpath", None) or trainer.default_root_dir
            )
            self.asked = True
            path = _free_name(f"{folder}/interrupted-step={trainer.global_step}")
            path = trainer.strategy.broadcast(path)
            trainer.save_checkpoint(path)
            self.saved = path
            raise KeyboardInterrupt


def _free_name(stem: str) -> str:
    """Numbered as Lightning numbers its own checkpoints."""
    files, _ = url_to_fs(stem)
    names = (f"{stem}-v{version}.ckpt" for version in itertools.count(1))
    return next(name for name in itertools.chain([f"{stem}.ckpt"], names) if not files.exists(name))

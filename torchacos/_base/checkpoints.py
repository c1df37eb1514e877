"""Reading checkpoints as data alone: nothing that a file names is imported or run.

A checkpoint is Lightning's dictionary with one more entry,
``"torchacos": {"format": 2, "task": class name, "settings": its arguments}``. The settings are
``None`` when the task was given a module, which only the caller's own code can rebuild.
"""

import copy
import zipfile
from collections import OrderedDict
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import nn

from .numpy_scalars import numpy_scalars
from .stored import check_format


def plain_values(value: Any) -> Any:
    """``value`` with Python's numbers, strings and lists in place of NumPy's, at any depth."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) in (dict, OrderedDict):
        changed = copy.copy(value)  # a state_dict has attributes too
        for key, item in value.items():
            changed[key] = plain_values(item)
        return changed
    return type(value)(map(plain_values, value)) if type(value) in (list, tuple) else value


def read_checkpoint(
    path: str | PathLike[str] | IO[bytes], *tasks: str, rebuild: bool
) -> dict[str, Any]:
    """Check that the file is of a named task, and if it must be rebuilt, that it says how."""
    start = 0 if isinstance(path, str | PathLike) else path.tell()
    if isinstance(path, str | PathLike) and not Path(path).is_file():
        raise ValueError(f"there is no checkpoint file {path}")
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        if not isinstance(path, str | PathLike):
            path.seek(start)
        with torch.serialization.safe_globals(numpy_scalars()):
            checkpoint = plain_values(torch.load(path, "cpu", weights_only=True))
    except Exception as error:  # the unpickler raises many kinds on a damaged file
        raise ValueError(
            f"{path} is truncated, damaged, or no checkpoint of tensors and plain values: "
            "pass a .ckpt file that torchacos wrote"
        ) from error
    header = checkpoint.get("torchacos") if isinstance(checkpoint, dict) else None
    if not isinstance(header, dict):
        raise ValueError(f"{path} is not a torchacos checkpoint: pass one from `torchacos fit`")
    check_format(header.get("format"), str(path))
    if (task := header.get("task")) not in tasks:
        raise ValueError(f"expected a checkpoint of {' or '.join(tasks)}, but {path} is of {task}")
    if not isinstance(checkpoint.get("state_dict"), dict):
        raise ValueError(f"{path} holds no weights: pass a checkpoint from `torchacos fit`")
    settings = header.get("settings")
    if rebuild and not (isinstance(settings, dict) and {"model", "learn"} <= settings.keys()):
        raise ValueError(
            f"{path} is of a model that was built in code: build it again, and call "
            f"{task}.load_from_checkpoint(path, model=model)"
        )
    return checkpoint


def load_weights(
    model: nn.Module, checkpoint: dict[str, Any], path: object, strict: bool = True
) -> None:
    """Load the weights of a task's ``model``."""
    weights = checkpoint["state_dict"].items()
    try:
        model.load_state_dict(
            {name[6:]: value for name, value in weights if name[:6] == "model."}, strict
        )
    except RuntimeError as error:
        detail = " ".join(str(error).split())
        raise ValueError(f"the weights in {path} do not fit the model: {detail}") from error

"""Reading checkpoints as data alone: nothing that a file names is imported or run.

A checkpoint is Lightning's dictionary with one more entry,
``"torchacos": {"format": 2, "task": class name, "settings": its arguments}``. The settings are
``None`` when the task was given a module, which only the caller's own code can rebuild.
"""

import copy
import io
import os
import zipfile
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from typing import IO, Any

import numpy as np
import torch
from torch import nn

from .numpy_scalars import numpy_scalars
from .stored import check_format

MODEL = "model."  # starts the names of the model's entries in a task's state
_COMPILED = "_orig_mod."


def plain_values(value: Any) -> Any:
    """``value`` with Python's numbers, strings and lists in place of NumPy's, at any depth."""
    if isinstance(value, (np.generic, np.ndarray)):
        return value.tolist()
    if type(value) in (dict, OrderedDict):
        changed = copy.copy(value)  # a state_dict has attributes too
        for key, item in value.items():
            changed[key] = plain_values(item)
        return changed
    return type(value)(map(plain_values, value)) if type(value) in (list, tuple) else value


def _content(path: str | PathLike[str] | IO[bytes]) -> bytes:
    """Of an open file, a path, or any URL that Lightning can save to."""
    if not isinstance(path, (str, PathLike)):
        return path.read()
    from fsspec.core import url_to_fs

    files, place = url_to_fs(os.fspath(path))
    if not files.isfile(place):
        raise ValueError(f"there is no checkpoint file {path}")
    return files.cat_file(place)


def read_checkpoint(
    path: str | PathLike[str] | IO[bytes], *tasks: str, rebuild: bool, weights_only: bool = True
) -> dict[str, Any]:
    """Check that the file is of a named task, and if it must be rebuilt, that it says how."""
    content = _content(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:  # torch does not verify checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        with torch.serialization.safe_globals(numpy_scalars()):
            stored = torch.load(io.BytesIO(content), "cpu", weights_only=weights_only)
    except Exception as error:  # the unpickler raises many kinds on a damaged file
        raise ValueError(
            f"{path} is truncated, damaged, or no checkpoint of tensors and plain values: "
            "pass a .ckpt file that torchacos wrote"
        ) from error
    checkpoint = plain_values(stored)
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


def without_wrappers(name: str) -> str:
    """An entry's name as it is where no module has gone through ``torch.compile``."""
    return name.replace(_COMPILED, "")


def named_as_in(module: nn.Module, state: Mapping[str, Any]) -> dict[str, Any]:
    """``state`` under the names that ``module`` has for it, whichever of the two was compiled."""
    owners = {without_wrappers(f"{name}."): f"{name}." for name, _ in module.named_modules()}

    def renamed(name: str) -> str:
        owner, dot, entry = without_wrappers(name).rpartition(".")
        return owners.get(owner + dot, owner + dot) + entry

    return {renamed(name): value for name, value in state.items()}


def load_weights(
    model: nn.Module, checkpoint: dict[str, Any], path: object, strict: bool = True
) -> None:
    """Load the weights of a task's ``model``."""
    weights = {
        name.removeprefix(MODEL): value
        for name, value in checkpoint["state_dict"].items()
        if name.startswith(MODEL)
    }
    with refusing_misfits(path):
        model.load_state_dict(named_as_in(model, weights), strict)


@contextmanager
def refusing_misfits(path: object) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        detail = " ".join(str(error).split())
        raise ValueError(f"the weights in {path} do not fit the model: {detail}") from error

"""Rebuilding a task, or a user's subclass of one, from its checkpoint."""

import csv
import inspect
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch import LightningModule

from .._base.checkpoints import MODEL, named_as_in, refusing_misfits


def read_arguments(path: str | PathLike[str] | None) -> dict[str, Any]:
    """Those of an ``hparams.yaml``, or of its form as CSV."""
    if path is None:
        return {}
    text = Path(path).read_text(encoding="utf-8-sig")
    if Path(path).suffix == ".csv":
        return {
            row["key"]: yaml.safe_load(row["value"]) for row in csv.DictReader(text.splitlines())
        }
    return {name: value for name, value in (yaml.safe_load(text) or {}).items() if name[0] != "_"}


def argument_names(kind: type) -> set[str]:
    """What the class takes, with those of its bases if it passes other keywords on."""
    names: set[str] = set()
    for base in kind.__mro__:
        if "__init__" not in vars(base):
            continue
        parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
        names |= {each.name for each in parameters}
        if base is LightningModule or all(each.kind != each.VAR_KEYWORD for each in parameters):
            break
    return names


def stored_arguments(kind: type, checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Our settings, and what a subclass has kept by ``save_hyperparameters``."""
    own = checkpoint.get(LightningModule.CHECKPOINT_HYPER_PARAMS_KEY, {})
    stored = {**own, **(checkpoint["torchacos"]["settings"] or {})}
    names = argument_names(kind)
    return {name: value for name, value in stored.items() if name in names}


def load_state(
    task: LightningModule, state: Mapping[str, Any], path: object, strict: bool | None
) -> None:
    """With ``strict=None`` the model must fit, and the rest may be another subclass's."""
    with refusing_misfits(path):
        missing, unexpected = task.load_state_dict(named_as_in(task, state), strict=False)
        unmatched = [*missing, *unexpected]
        refused = [name for name in unmatched if strict or name.startswith(MODEL)]
        if refused and strict is not False:
            raise RuntimeError(f"only one of the two has {', '.join(refused)}")
    if unmatched and strict is None:
        warnings.warn(
            f"only one of {path} and {type(task).__name__} has {', '.join(unmatched)}, so that is "
            "not loaded: call load_from_checkpoint on the subclass that was trained",
            stacklevel=3,
        )


def device_of(map_location: Any) -> Any:
    """Where any of the forms that ``torch.load`` takes would put a CPU's tensors."""
    if isinstance(map_location, dict):
        return next(iter(map_location.values()), None)
    if callable(map_location):
        return getattr(map_location(torch.UntypedStorage(0), "cpu"), "device", None)
    return map_location

"""Attached layers as entries of a transformers config, which ``save_pretrained`` writes."""

from collections.abc import Iterator
from typing import Any

from torch import nn

from ..._base.checkpoints import plain_values
from ._attached import Attached
from ._attention import OutlierAttention
from ._filter import LowRankFilter

ENTRY = "torchacos_layers"
LAYERS = {kind.__name__: kind for kind in (OutlierAttention, LowRankFilter)}


def models_in(network: nn.Module) -> Iterator[Any]:
    """A model of transformers may hold others, such as its base model or a vision tower."""
    for module in network.modules():
        has_config = hasattr(getattr(module, "config", None), "to_json_string")
        if has_config and hasattr(module, "save_pretrained"):
            yield module


def note_in_configs(network: nn.Module) -> None:
    """Each layer is noted by the innermost model that holds it, so that another head loads it."""
    models = list(models_in(network))
    entries: dict[int, list[dict[str, Any]]] = {id(model.config): [] for model in models}
    noted: set[nn.Module] = set()
    for model in reversed(models):
        for path, attached in model.named_modules():
            if isinstance(attached, Attached) and attached not in noted:
                noted.add(attached)
                entries[id(model.config)] += _entries(model, path, attached)
    for model in models:
        if own := entries[id(model.config)]:
            setattr(model.config, ENTRY, own)
        else:
            vars(model.config).pop(ENTRY, None)


def _entries(model: nn.Module, path: str, attached: Attached) -> Iterator[dict[str, Any]]:
    *steps, key = path.split(".")
    name = ".".join(steps[: len(steps) - key.count("_above")])
    for number, layer in attached.named_children():
        is_ours = type(layer) in LAYERS.values()
        arguments = getattr(layer, "arguments", None) if is_ours else None
        reading = attached.readings.get(number, {})
        options = {each: reading.get(each) for each in ("batch_first", "mask", "mask_marks")}
        yield {
            "model": type(model).__name__,
            "name": name,
            "layer": type(layer).__name__,
            "arguments": None if arguments is None else plain_values(arguments),
            "options": {"output": attached.outputs[number], **options},
        }

"""Loading a model of transformers with the layers that were attached to it."""

from os import PathLike
from typing import Any

import torch
from torch import nn

from ._attach import attach
from ._attached import Attached
from ._config import ENTRY, LAYERS, models_in

_OF_THE_HUB = "cache_dir", "local_files_only", "revision", "subfolder", "token", "trust_remote_code"


def load_attached(kind: Any, source: str | PathLike[str], **options: Any) -> Any:
    """As ``kind.from_pretrained(source, **options)``, with the attached layers and their weights.

    ``kind`` is a model class of transformers, or one of its ``Auto`` classes. ``source`` is what
    the model's own ``save_pretrained`` wrote after :func:`attach`.

    Example:
        >>> import tempfile
        >>> from transformers import AutoModel, ResNetConfig, ResNetModel
        >>> from torchacos.vision import OutlierAttention, attach, load_attached
        >>> model = ResNetModel(ResNetConfig(hidden_sizes=[16], depths=[1]))
        >>> layer = attach(model, "encoder.stages.0", OutlierAttention(16))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save_pretrained(folder)
        ...     loaded = load_attached(AutoModel, folder)
        >>> loaded.state_dict().keys() == model.state_dict().keys()
        True
    """
    plain = kind if issubclass(kind, nn.Module) else _chosen_by(kind, source, options)

    def build_and_attach(model: nn.Module, *args: Any, **settings: Any) -> None:
        plain.__init__(model, *args, **settings)
        model.__class__ = plain  # so that it pickles and saves as any other
        if not any(isinstance(each, Attached) for each in model.modules()):
            _attach_noted(model, source)

    members = {"__init__": build_and_attach, "__module__": plain.__module__}
    return type(plain.__name__, (plain,), members).from_pretrained(source, **options)  # type: ignore[attr-defined]


def _chosen_by(auto: Any, source: str | PathLike[str], options: dict[str, Any]) -> Any:
    from transformers import AutoConfig

    of_hub = {name: options[name] for name in _OF_THE_HUB if name in options}
    config = options.get("config") or AutoConfig.from_pretrained(source, **of_hub)
    with torch.device("meta"):
        return type(auto.from_config(config, trust_remote_code=options.get("trust_remote_code")))


def _attach_noted(network: nn.Module, source: object) -> None:
    models = list(models_in(network))
    configs = {id(model.config): model.config for model in models}.values()
    noted = [(config, entry) for config in configs for entry in getattr(config, ENTRY, ())]
    if not noted:
        raise ValueError(
            f"the config of {source} names no attached layer: load it with from_pretrained, and "
            "call attach on the model itself before save_pretrained"
        )
    for config, entry in noted:
        place = f"{entry['name']!r} of a {entry['model']}"
        hosts = [m for m in models if m.config is config and type(m).__name__ == entry["model"]]
        if not hosts:
            raise ValueError(f"{source} has a layer on {place}: load it as that class")
        if entry["arguments"] is None or entry["layer"] not in LAYERS:
            raise ValueError(
                f"{source} does not say how to build the {entry['layer']} on {place}: attach it "
                "in the __init__ of a subclass, and call that class's from_pretrained"
            )
        layer = LAYERS[entry["layer"]](**entry["arguments"])
        prefix = next(name for name, each in network.named_modules() if each is hosts[0])
        attach(network, f"{prefix}.{entry['name']}".strip("."), layer, **entry["options"])

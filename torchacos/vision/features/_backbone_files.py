"""Reading a DINOv2 network from its config.json and its safetensors."""

import json
import zlib
from importlib.util import find_spec
from os import PathLike
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from ..._base.hub import PINNED, model_file
from ._dinov2 import DEFAULTS, dinov2

BACKBONE = "facebook/dinov2-small"
Backbone = str | PathLike[str]
_KINDS = "dinov2", "dinov2_with_registers"
_WEIGHTS = "model.safetensors"


def load_backbone(backbone: Backbone, otherwise: str) -> nn.Module:
    """``otherwise`` says what the caller's user can do without one."""
    if not (find_spec("safetensors") and find_spec("huggingface_hub")):
        raise ImportError(
            "a pretrained backbone needs the packages safetensors and huggingface_hub: install "
            f"torchacos with its extra, as in pip install '.[deep]', or {otherwise}"
        )
    try:
        config = _checked_config(_read_json(backbone, "config.json"), backbone)
        stored = _read_weights(backbone)
    except OSError as error:
        raise OSError(
            f"cannot load the backbone {str(backbone)!r}. If this machine is offline, download "
            f"{BACKBONE} elsewhere and pass its folder as --backbone (backbone= in Python), or "
            f"{otherwise}. The cause: {error}"
        ) from error
    device = torch.get_default_device()
    with torch.device("meta"):
        network = dinov2(config)
    wanted = network.state_dict()
    if any(name not in stored or stored[name].shape != each.shape for name, each in wanted.items()):
        raise ValueError(f"{str(backbone)!r} lacks DINOv2 weights: pass a model such as {BACKBONE}")
    if "embeddings.register_tokens" in stored.keys() - wanted.keys():
        raise ValueError(f"{str(backbone)!r} has registers, but its config does not say how many")
    # A copy, since the file is mapped into memory and may change.
    weights = {name: stored[name].to(device, torch.float32, copy=True) for name in wanted}
    network.load_state_dict(weights, assign=True)
    return network.eval()


def origin_of(backbone: Backbone, network: nn.Module) -> dict[str, Any] | None:
    """Its name, its revision if it is from the hub, and a checksum of its weights."""
    checksum = 0
    for _, weights in sorted(network.state_dict().items()):
        if weights.is_meta:
            return None
        checksum = zlib.crc32(weights.cpu().contiguous().numpy().data, checksum)
    folder = model_file(backbone, "config.json").parent
    revision = folder.name if folder.parent.name == "snapshots" else PINNED.get(str(backbone))
    return {"name": str(backbone), "revision": revision, "checksum": f"{checksum:08x}"}


def _read_json(backbone: Backbone, name: str) -> dict[str, Any]:
    path = model_file(backbone, name)
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise OSError(f"{path} is damaged, so delete it and download it again") from error


def _checked_config(stated: dict[str, Any], backbone: Backbone) -> SimpleNamespace:
    config = SimpleNamespace(**DEFAULTS | stated)
    kind = stated.get("model_type")
    if kind not in _KINDS or config.hidden_act != "gelu":
        described = f"{kind} with {config.hidden_act}" if kind in _KINDS else kind
        raise ValueError(
            f"{str(backbone)!r} is a network of the kind {described}, and only DINOv2 is "
            f"supported: pass a model such as {BACKBONE}"
        )
    return config


def _read_weights(backbone: Backbone) -> dict[str, Tensor]:
    """From one file or from shards. A classifier has them under a prefix."""
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    try:
        paths = [model_file(backbone, _WEIGHTS)]
    except OSError as missing:
        try:
            shards = _read_json(backbone, f"{_WEIGHTS}.index.json").get("weight_map", {})
        except OSError:
            raise missing from None
        paths = [model_file(backbone, name) for name in sorted(set(shards.values()))]
    weights: dict[str, Tensor] = {}
    for path in paths:
        try:
            weights |= load_file(path)
        except SafetensorError as error:
            raise OSError(f"{path} is damaged, so delete it and download it again") from error
    return {_without_prefix(name): each for name, each in weights.items()}


def _without_prefix(name: str) -> str:
    first, _, rest = name.partition(".")
    return rest if first in _KINDS else name

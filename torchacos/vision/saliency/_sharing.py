"""A model as the hub has them: a folder with config.json and model.safetensors."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..._base.checkpoints import plain_values
from ..._base.hub import model_file, newest_revision
from ..._base.stored import FORMAT, check_format
from ..features._deep import FrozenBackbone
from ..features._patch_image import PatchImage
from ._presets import Backbone, Recipe

_CONFIG = "config.json"
_WEIGHTS = "model.safetensors"
_LIBRARY = "torchacos"


def backbone_record(model: nn.Module) -> dict[str, Any] | None:
    """By what a stored model knows the network that it was trained on."""
    features = getattr(model, "features", None)
    return features.origin if isinstance(features, FrozenBackbone) else None


def check_backbone(model: nn.Module, stored: Mapping[str, Any] | None, source: object) -> None:
    own = backbone_record(model)
    if stored and own and own["checksum"] != stored["checksum"]:
        revision = f" at revision {stored['revision']}" if stored.get("revision") else ""
        raise ValueError(
            f"{source} was trained on the backbone {stored['name']}{revision}, and {own['name']} "
            "has other weights: pass that network as --backbone (backbone= in Python)"
        )


def recipe_of(model: Any) -> Recipe:
    if model._recipe is None:  # noqa: SLF001
        raise ValueError(
            "only a preset, trained or not, can be rebuilt from a config: store this model's "
            "state_dict, and build it in code"
        )
    name, options = model._recipe  # noqa: SLF001
    if isinstance(model.features, PatchImage):
        options = options | {"targets": model.features.targets}
    backbone = (backbone_record(model) or {}).get("name")
    return Recipe(name, options, backbone, False, getattr(model.features, "cell", None))


def write_folder(model: Any, recipe: Recipe, folder: str | PathLike[str]) -> None:
    from safetensors.torch import save

    config = {
        "library_name": _LIBRARY,
        "format": FORMAT,
        "preset": recipe.name,
        "options": plain_values(dict(recipe.options)),
        "cell": recipe.cell,
        "threshold": model.threshold,
        "trims_frames": model.trims_frames,
        "backbone": backbone_record(model),
    }
    try:
        text = json.dumps(config, indent=2) + "\n"
    except TypeError as error:
        raise ValueError(f"a config cannot hold this preset's options: {error}") from None
    weights = {name: each.cpu().contiguous().clone() for name, each in model.state_dict().items()}
    folder = Path(folder).expanduser()
    if any((folder / name).exists() for name in (_CONFIG, _WEIGHTS)):
        try:
            _read_config(folder)
        except (ValueError, OSError):
            raise ValueError(
                f"{folder} holds another kind of model: choose another folder"
            ) from None
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in ((_WEIGHTS, save(weights, {"format": "pt"})), (_CONFIG, text.encode())):
        partial = folder / f".{name}.part"
        partial.write_bytes(content)
        partial.replace(folder / name)


def _read_config(source: str | PathLike[str], revision: str | None = None) -> dict[str, Any]:
    path = model_file(source, _CONFIG, revision)
    try:
        config = json.loads(path.read_bytes())
    except ValueError:
        config = None
    if not isinstance(config, dict) or config.get("library_name") != _LIBRARY:
        raise ValueError(f"{path} is damaged, or of no model that Saliency.save_pretrained wrote")
    check_format(config.get("format"), str(path))
    return config


def read_folder(
    source: str | PathLike[str], revision: str | None, backbone: Backbone
) -> tuple[Recipe, dict[str, Any], dict[str, Tensor]]:
    from safetensors import SafetensorError
    from safetensors.torch import load

    revision = newest_revision(source, _CONFIG, revision)  # one for both files
    config = _read_config(source, revision)
    path = model_file(source, _WEIGHTS, revision)
    try:
        weights = load(path.read_bytes())
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged: save or download it again") from error
    backbone = backbone or (config.get("backbone") or {}).get("name")
    recipe = Recipe(config["preset"], config["options"], backbone, False, config.get("cell"))
    return recipe, config, weights

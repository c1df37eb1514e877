"""Format 1's editions of ``objects`` and ``defects``. A preset becomes the one that it loads."""

import re
from typing import Any, cast

from torch import nn

from .._detectors.sacos import SACOS
from ..vision.features._objects import ObjectFeatures
from ..vision.features._texture import TextureFeatures
from ..vision.saliency._model import Saliency
from ..vision.saliency._presets import Recipe
from ..vision.saliency._refine import EdgeAware

# An entry that only the states of today's editions have.
_MARKS = {"objects": "features.rarity.weight", "defects": "features.edition"}


def _first_parts(recipe: Recipe) -> dict[str, object]:
    if recipe.name == "objects":
        return {
            "detector": recipe.detector(
                SACOS, ObjectFeatures.channels, sketch_size=8, iterations=4, ridge=0.01
            )
        }
    return {
        "features": TextureFeatures(),
        "detector": recipe.defect_detector(iterations=6),
        "evidence": None,
        "refinement": EdgeAware(side=256, rounds=0, contrast=None),
        "margin": 0.06,
        "tile": None,
    }


def _described(part: object) -> str:
    return re.sub(r"seed=\d+", "", repr(part))


def migrate_state_dict(model: Saliency, state_dict: dict[str, Any], prefix: str) -> None:
    preset, options = vars(model).get("_recipe", ("", {}))
    recipe = Recipe(preset, options, pretrained=False)
    mark = _MARKS.get(recipe.name)
    if mark is None or prefix + "detector.sketch" not in state_dict:
        return
    wants_current = prefix + mark in state_dict
    if wants_current == (mark in model.state_dict()):
        return
    like = next(model.buffers())
    held = dict(model.named_parameters())
    current = recipe.parts()
    for name, first in _first_parts(recipe).items():
        old, new = (first, current.get(name)) if wants_current else (current.get(name), first)
        if _described(getattr(model, name)) == _described(old):  # otherwise it is the user's
            is_module = isinstance(new, nn.Module)
            setattr(
                model,
                name,
                cast(nn.Module, new).to(like).train(model.training) if is_module else new,
            )
    # An optimiser may hold the parameters already.
    for name, parameter in list(model.named_parameters()):
        if held.get(name, parameter) is not parameter:
            held[name].data = parameter.data
            owner, _, own = name.rpartition(".")
            setattr(model.get_submodule(owner), own, held[name])


def migrate_pickle(model: Saliency) -> None:
    for name in ("evidence", "tile", "weighting"):
        if not hasattr(model, name):
            setattr(model, name, None)

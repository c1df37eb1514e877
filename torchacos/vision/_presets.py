"""The parts of the ready-made saliency models. Checkpoints name them, so they are a format."""

import math
import re
from collections.abc import Collection, Mapping
from importlib import resources
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import nn

from .._core.checks import check_choice
from .._core.limits import PRESETS
from .._detectors.acos import ACOS
from .._detectors.named import matrix_model
from .._detectors.sacos import SACOS
from ._refine import EdgeAware
from .features._deep import BACKBONE, DeepFeatures, FeatureSmoothing
from .features._evidence import PixelEvidence
from .features._objects import ObjectFeatures
from .features._patches import GreyPatches
from .features._surface import SurfaceFeatures
from .features._texture import TextureFeatures

Backbone = str | PathLike[str] | None
_PAPER_ENERGY = 0.95
# On photographs the objective is above the optimum by well under half of the duality gap.
_PAPER = {"sketch_size": 20, "energy": _PAPER_ENERGY, "tolerance": 2e-3}
# A Gaussian A grows with the square of the patch count, so that is capped.
_ACOS_PATCHES = 4096
# The presets that have changed since format 1, and an entry that only their new states have.
_MARKS = {"objects": "features.rarity.weight", "defects": "features.edition"}


class Recipe(NamedTuple):
    name: str
    options: Mapping[str, Any]  # for the detector
    backbone: Backbone = None
    pretrained: bool = True

    def parts(self) -> dict[str, Any]:
        """The arguments of ``Saliency``."""
        check_choice("the preset", self.name, PRESETS)
        if self.backbone is not None and self.name != "objects-deep":
            raise ValueError(
                f"only the preset 'objects-deep' has a backbone, got one for {self.name!r}"
            )
        if self.name == "paper":
            return {"features": GreyPatches(10), "detector": self._detector(SACOS, 100, **_PAPER)}
        if self.name == "paper-acos":
            acos = self._detector(ACOS, 100, measurements=0.5, penalty=0.05, **_PAPER)
            return {"features": GreyPatches(10, max_patches=_ACOS_PATCHES), "detector": acos}
        if self.name == "defects":
            return self._defects(first=False)
        if self.name == "objects":
            features = ObjectFeatures(self.options.get("seed", 0)).requires_grad_(False)
            return {
                "features": _shipped(features, "objects") if self.pretrained else features,
                **self._objects(first=False),
            }
        deep = DeepFeatures(BACKBONE if self.backbone is None else self.backbone)
        size = min(deep.channels, 128)
        sacos = self._detector(
            SACOS, deep.channels, sketch_size=size, sketch="fft", ridge=0.003, iterations=3
        )
        refinement = FeatureSmoothing(EdgeAware(side=96, rounds=14))
        return {"features": deep, "detector": sacos, "refinement": refinement, "border": 1}

    def adapt(self, model: nn.Module, stored: Collection[str]) -> None:
        """Give a model of this preset the parts of the edition that has the ``stored`` entries."""
        mark = _MARKS.get(self.name)
        if (
            mark is None
            or "detector.sketch" not in stored
            or (mark in stored) == (mark in model.state_dict())
        ):
            return
        parts = self._objects if self.name == "objects" else self._defects
        like, held = next(model.buffers()), dict(model.named_parameters())
        present = parts(first=mark in stored)
        for name, part in parts(first=mark not in stored).items():
            if _described(getattr(model, name)) == _described(present[name]):  # or it is the user's
                is_module = isinstance(part, nn.Module)
                setattr(model, name, part.to(like).train(model.training) if is_module else part)
        # An optimiser may hold the parameters already.
        for name, new in list(model.named_parameters()):
            if held.get(name, new) is not new:
                held[name].data = new.data
                owner, _, own = name.rpartition(".")
                setattr(model.get_submodule(owner), own, held[name])

    def _detector(self, kind: type[SACOS | ACOS], in_features: int, **defaults: Any) -> nn.Module:
        if self.options.get("energy") is not None or self.options.get("ridge") is not None:
            defaults |= {"energy": None, "ridge": None}  # either replaces the other
        return kind(in_features, **{**defaults, **self.options})

    def _objects(self, first: bool) -> dict[str, Any]:
        sizes: dict[str, Any] = {"sketch_size": 8, "iterations": 4, "ridge": 0.01}
        if not first:  # the network's sixteen channels are the sketch
            whole = "sketch_size" not in self.options and "sketch" not in self.options.get(
                "learn", ()
            )
            sizes = {
                "sketch_size": 16,
                "iterations": 3,
                "ridge": 0.05,
                "sketch": "rows" if whole else "fft",
            }
        sacos = self._detector(SACOS, ObjectFeatures.channels, **sizes)
        return {"detector": sacos, "refinement": EdgeAware(), "border": 1}

    def _defects(self, first: bool) -> dict[str, Any]:
        sacos = self._detector(
            SACOS, SurfaceFeatures.channels,
            sketch_size=20, sketch="fft", columns=400, lam=0.1, ridge=0.05,
            iterations=6 if first else 1,
        )  # fmt: skip
        shared = {"detector": sacos, "midpoint": 2.5, "noise": 0.01}
        if first:
            guided = EdgeAware(side=256, rounds=0, contrast=None)
            rest: dict[str, Any] = {
                "evidence": None,
                "refinement": guided,
                "margin": 0.06,
                "tile": None,
            }
            return {"features": TextureFeatures(), **shared, **rest}
        rest = {
            "evidence": _shipped(PixelEvidence(), "defects"),
            "refinement": None,
            "margin": 0.02,
            "tile": 768,
        }
        return {"features": SurfaceFeatures(), **shared, **rest}


def _described(part: object) -> str:
    return re.sub(r"seed=\d+", "", repr(part))


def _shipped(module: nn.Module, name: str) -> nn.Module:
    with (resources.files(__package__) / "weights" / f"{name}.pt").open("rb") as file:
        module.load_state_dict(torch.load(file, "cpu", weights_only=True))
    return module


def recipe_of_task(settings: Mapping[str, Any], backbone: Backbone, *, pretrained: bool) -> Recipe:
    """The preset that the arguments of a ``SaliencyTask`` describe."""
    names = ("sketch_size", "iterations", "ista_iterations", "lam", "ridge", "seed")
    options = {name: settings[name] for name in names if settings.get(name) is not None}
    options["learn"] = [name for name in settings["learn"] if name != "features"]
    return Recipe(settings["model"], options, backbone, pretrained)


def patches_for(settings: Mapping[str, Any], path: object) -> tuple[GreyPatches, SACOS | ACOS]:
    """The paper's features for the detector of a ``MatrixTask``, and that detector."""
    detector, side = matrix_model(settings), math.isqrt(settings["in_features"])
    if not isinstance(detector, SACOS | ACOS) or side**2 != detector.in_features:
        raise ValueError(
            f"{path} holds no detector for square patches: train 'sacos' or 'acos' with a square "
            "in_features such as 100, or train a SaliencyTask"
        )
    if detector.ridge is None:
        detector.energy = _PAPER_ENERGY
    return GreyPatches(
        side, max_patches=_ACOS_PATCHES if isinstance(detector, ACOS) else None
    ), detector

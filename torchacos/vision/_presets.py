"""The parts of the ready-made saliency models. Checkpoints name them: see ``_compat``."""

import math
from collections.abc import Mapping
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

Backbone = str | PathLike[str] | None
_PAPER_ENERGY = 0.95
# On photographs the objective is above the optimum by well under half of the duality gap.
_PAPER = {"sketch_size": 20, "energy": _PAPER_ENERGY, "tolerance": 2e-3}
# A Gaussian A grows with the square of the patch count, so that is capped.
_ACOS_PATCHES = 4096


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
            return {"features": GreyPatches(10), "detector": self.detector(SACOS, 100, **_PAPER)}
        if self.name == "paper-acos":
            acos = self.detector(ACOS, 100, measurements=0.5, penalty=0.05, **_PAPER)
            return {"features": GreyPatches(10, max_patches=_ACOS_PATCHES), "detector": acos}
        if self.name == "defects":
            return {
                "features": SurfaceFeatures(),
                "detector": self.defect_detector(iterations=1),
                "evidence": _shipped(PixelEvidence(), "defects"),
                "midpoint": 2.5,
                "noise": 0.01,
                "margin": 0.02,
                "tile": 768,
            }
        if self.name == "objects":
            features = ObjectFeatures(self.options.get("seed", 0)).requires_grad_(False)
            return {
                "features": _shipped(features, "objects") if self.pretrained else features,
                "detector": self.object_detector(),
                "refinement": EdgeAware(),
                "border": 1,
            }
        deep = DeepFeatures(BACKBONE if self.backbone is None else self.backbone)
        size = min(deep.channels, 128)
        sacos = self.detector(
            SACOS, deep.channels, sketch_size=size, sketch="fft", ridge=0.003, iterations=3
        )
        refinement = FeatureSmoothing(EdgeAware(side=96, rounds=14))
        return {"features": deep, "detector": sacos, "refinement": refinement, "border": 1}

    def detector(self, kind: type[SACOS | ACOS], in_features: int, **defaults: Any) -> nn.Module:
        if self.options.get("energy") is not None or self.options.get("ridge") is not None:
            defaults |= {"energy": None, "ridge": None}  # either replaces the other
        return kind(in_features, **{**defaults, **self.options})

    def object_detector(self) -> nn.Module:
        # The network's sixteen channels are the sketch, unless another is asked for.
        whole = "sketch_size" not in self.options and "sketch" not in self.options.get("learn", ())
        kind = "rows" if whole else "fft"
        return self.detector(
            SACOS, ObjectFeatures.channels, sketch_size=16, iterations=3, ridge=0.05, sketch=kind
        )

    def defect_detector(self, iterations: int) -> nn.Module:
        sample = {"sketch_size": 20, "sketch": "fft", "columns": 400}
        return self.detector(
            SACOS, SurfaceFeatures.channels, **sample, lam=0.1, ridge=0.05, iterations=iterations
        )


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

"""The parts of the ready-made saliency models. Checkpoints name them: see ``_compat``."""

import math
import warnings
from collections.abc import Mapping
from importlib import resources
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import nn

from ..._base.checks import check_choice
from ..._base.diagnostics import DataWarning
from ..._base.limits import PRESETS
from ..._detectors.acos import ACOS
from ..._detectors.named import matrix_model
from ..._detectors.sacos import SACOS
from ..features._convolution import ConvolutionalHead
from ..features._deep import BACKBONE, DeepFeatures, FeatureSmoothing, StackedFeatures
from ..features._enlargement import NO_STRETCH, LearnedEnlargement
from ..features._evidence import PixelEvidence
from ..features._objects import ObjectFeatures
from ..features._patches import GreyPatches
from ..features._surface import SurfaceFeatures
from ..features._weighting import ColumnWeighting
from ._refine import EdgeAware
from ._targets import TARGET_PARTS, target_parts
from ._tiles import SMALLEST_TILE

Backbone = str | PathLike[str] | None
_PAPER_ENERGY = 0.95
# On photographs the objective is above the optimum by well under half of the duality gap.
_PAPER = {"sketch_size": 20, "energy": _PAPER_ENERGY, "tolerance": 2e-3}
# A Gaussian A grows with the square of the patch count, so that is capped.
_ACOS_PATCHES = 4096
_TILE_CELLS = 36  # patches along the side of a tile, where they follow the image's pixels
_QUICK_TILE_CELLS = 26  # over more, attention takes most of the time
HEADS = "subspaces", "convolution"
_LEAST_PEAK = 5.0  # the logit of a plain subject
_LEAST_DEFECT_PEAK = 8.0
_BACKBONE_CHECKSUM = "d7528718"  # of the network that the head of ``objects-hq`` was fitted on
_OTHER_BACKBONE = (
    f"the weights of 'objects-hq' are for {BACKBONE}, and mean little on this backbone: train a "
    "head for it with `torchacos finetune --untrained`"
)


class OtherBackbone(ValueError):
    """The shipped weights do not fit the backbone that was asked for."""


class Recipe(NamedTuple):
    name: str
    options: Mapping[str, Any]  # for the detector
    backbone: Backbone = None
    pretrained: bool = True
    cell: float | None = None  # of ``objects-hq``, as in its features

    def parts(self) -> dict[str, Any]:
        """The arguments of ``Saliency``."""
        check_choice("the preset", self.name, PRESETS)
        if self.backbone is not None and self.name not in ("objects-deep", "objects-hq"):
            raise ValueError(
                "only the presets 'objects-deep' and 'objects-hq' have a backbone, got one for "
                f"{self.name!r}"
            )
        if self.name == "small-targets":
            return target_parts(self.options)
        if "targets" in self.options:
            raise ValueError(f"only the preset 'small-targets' takes targets, not {self.name!r}")
        if self.name == "objects-hq":
            return self.learned_head()
        if "head" in self.options:
            raise ValueError(f"only the preset 'objects-hq' takes head, not {self.name!r}")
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
        rules = "energy", "ridge", "rank"
        if any(self.options.get(rule) is not None for rule in rules):
            defaults |= dict.fromkeys(rules)  # each replaces the others
        return kind(in_features, **{**defaults, **self.options})

    def learned_head(self) -> dict[str, Any]:
        options = {**self.options, "learn": ("steps", "sketch")}
        convolves = check_choice("head", options.pop("head", HEADS[0]), HEADS) == "convolution"
        if convolves and self.pretrained:
            raise ValueError("the convolutional head has no shipped weights: set pretrained=False")
        backbone = BACKBONE if self.backbone is None else self.backbone
        features = StackedFeatures(backbone, self.cell, shallow=convolves)
        detector = self._replace(options=options).detector(
            SACOS, features.channels, sketch_size=32, column_rate=1, ridge=0.02, iterations=2
        )
        is_as_shipped = self.pretrained and self.cell is None
        least_peak = _LEAST_PEAK if is_as_shipped else NO_STRETCH
        least_peak = _LEAST_DEFECT_PEAK if convolves else least_peak
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.options.get("seed", 0))
            weighting = (
                ConvolutionalHead(features.channels)
                if convolves
                else ColumnWeighting(features.channels, compared=features.deepest)
            )
            refinement = LearnedEnlargement(features.channels, least_peak, for_defects=convolves)
        parts = {"detector": detector, "weighting": weighting, "refinement": refinement}
        head = nn.ModuleDict(parts).requires_grad_(False)
        if self.pretrained and torch.get_default_device().type != "meta":
            _load_head(head)
            if features.origin and features.origin["checksum"] != _BACKBONE_CHECKSUM:
                warnings.warn(_OTHER_BACKBONE, DataWarning, stacklevel=2)
        for name, weights in detector.named_parameters():
            weights.requires_grad_(any(part in name for part in self.options.get("learn", ())))
        tile = None if self.cell is None else round(_TILE_CELLS * self.cell)
        quick_tile = None
        if convolves and self.cell is not None:
            quick_tile = max(round(_QUICK_TILE_CELLS * self.cell), SMALLEST_TILE)
        return {"features": features, **parts, "tile": tile, "quick_tile": quick_tile}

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


def _shipped_state(name: str) -> dict[str, Any]:
    with (resources.files("torchacos.vision") / "weights" / f"{name}.pt").open("rb") as file:
        return torch.load(file, "cpu", weights_only=True)


def _shipped(module: nn.Module, name: str) -> nn.Module:
    if torch.get_default_device().type != "meta":
        module.load_state_dict(_shipped_state(name))
    return module


def _load_head(head: nn.ModuleDict) -> None:
    """The weights of ``objects-hq``. At another depth the steps are the classic ones."""
    own = head.state_dict()
    for name, stored in _shipped_state("objects-hq").items():
        if stored.shape == own[name].shape:
            own[name] = stored
        elif ".steps." not in name:
            raise OtherBackbone(
                f"the weights of 'objects-hq' are for {BACKBONE} and a sketch of 32 rows: for "
                "another, train a head with `torchacos finetune`"
            )
    head.load_state_dict(own)


def recipe_of_task(settings: Mapping[str, Any], backbone: Backbone, *, pretrained: bool) -> Recipe:
    """The preset that the arguments of a ``SaliencyTask`` describe."""
    of_detector = "sketch_size", "iterations", "ista_iterations", "lam", "ridge", "seed"
    names = *of_detector, "targets", "head"
    options = {name: settings[name] for name in names if settings.get(name) is not None}
    built = TARGET_PARTS if settings["model"] == "small-targets" else ("steps", "sketch")
    options["learn"] = [name for name in settings["learn"] if name in built]
    backbone = settings.get("backbone") if backbone is None else backbone
    return Recipe(settings["model"], options, backbone, pretrained, settings.get("cell"))


def patches_for(settings: Mapping[str, Any], path: object) -> tuple[GreyPatches, SACOS | ACOS]:
    """The paper's features for the detector of a ``MatrixTask``, and that detector."""
    detector = matrix_model(settings)
    side = math.isqrt(settings["in_features"])
    if not isinstance(detector, (SACOS, ACOS)) or side**2 != detector.in_features:
        raise ValueError(
            f"{path} holds no detector for square patches: train 'sacos' or 'acos' with a square "
            "in_features such as 100, or train a SaliencyTask"
        )
    if detector.ridge is None:
        detector.energy = _PAPER_ENERGY
    return GreyPatches(
        side, max_patches=_ACOS_PATCHES if isinstance(detector, ACOS) else None
    ), detector

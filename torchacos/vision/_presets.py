"""The ready-made saliency models. Checkpoints name them, so their definitions are a format."""

import math
from collections.abc import Mapping
from importlib import resources
from os import PathLike
from typing import Any

import torch

from .._acos import ACOS
from .._checkpoints import load_weights, matrix_model, read_checkpoint
from .._checks import check_choice
from .._limits import PRESETS
from .._sacos import SACOS
from ._deep import BACKBONE, DeepFeatures, FeatureSmoothing
from ._objects import ObjectFeatures
from ._patches import GreyPatches
from ._refine import EdgeAware
from ._saliency import Saliency
from ._texture import TextureFeatures

Backbone = str | PathLike[str] | None
_PAPER_ENERGY = 0.95
# On photographs the objective is above the optimum by well under half of the duality gap.
_PAPER = {"sketch_size": 20, "energy": _PAPER_ENERGY, "tolerance": 2e-3}
# A Gaussian A grows with the square of the patch count, so that is capped.
_ACOS_PATCHES = 4096


def build_preset(
    name: str, backbone: Backbone, options: Mapping[str, Any], *, pretrained: bool = True
) -> Saliency:
    check_choice("the preset", name, PRESETS)
    if backbone is not None and name != "objects-deep":
        raise ValueError(f"only the preset 'objects-deep' has a backbone, got one for {name!r}")

    def detector(kind: type[SACOS | ACOS], in_features: int, **defaults: Any) -> SACOS | ACOS:
        if options.get("energy") is not None or options.get("ridge") is not None:
            defaults |= {"energy": None, "ridge": None}  # either replaces the other
        return kind(in_features, **{**defaults, **options})

    if name == "paper":
        model = Saliency(GreyPatches(10), detector(SACOS, 100, **_PAPER))
    elif name == "paper-acos":
        acos = detector(ACOS, 100, measurements=0.5, penalty=0.05, **_PAPER)
        model = Saliency(GreyPatches(10, max_patches=_ACOS_PATCHES), acos)
    elif name == "objects":
        features = ObjectFeatures(options.get("seed", 0))
        sacos = detector(SACOS, features.channels, sketch_size=8, ridge=0.01, iterations=4)
        model = Saliency(features, sacos, EdgeAware(), border=1)
        if pretrained:
            with (resources.files(__package__) / "weights" / "objects.pt").open("rb") as file:
                features.load_state_dict(torch.load(file, "cpu", weights_only=True))
        features.requires_grad_(False)
    elif name == "objects-deep":
        deep = DeepFeatures(BACKBONE if backbone is None else backbone)
        size = min(deep.channels, 128)
        sacos = detector(
            SACOS, deep.channels, sketch_size=size, sketch="fft", ridge=0.003, iterations=3
        )
        model = Saliency(deep, sacos, FeatureSmoothing(EdgeAware(side=96, rounds=14)), border=1)
    else:
        sacos = detector(
            SACOS, TextureFeatures.channels,
            sketch_size=20, sketch="fft", columns=400, lam=0.1, ridge=0.05, iterations=6,
        )  # fmt: skip
        refinement = EdgeAware(side=256, rounds=0, contrast=None)
        model = Saliency(
            TextureFeatures(), sacos, refinement, midpoint=2.5, noise=0.01, margin=0.06
        )
    return model.eval()


def load_saliency(path: str | PathLike[str], backbone: Backbone) -> Saliency:
    checkpoint = read_checkpoint(path, "SaliencyTask", "MatrixTask", rebuild=True)
    settings = checkpoint["torchacos"]["settings"]
    if checkpoint["torchacos"]["task"] == "SaliencyTask":
        options = detector_options(settings)
        model = build_preset(settings["model"], backbone, options, pretrained=False)
        load_weights(model, checkpoint, path)
        return model.requires_grad_(False)
    detector = matrix_model(settings)
    side = math.isqrt(settings["in_features"])
    if not isinstance(detector, SACOS | ACOS) or side**2 != detector.in_features:
        raise ValueError(
            f"{path} holds no detector for square patches: train 'sacos' or 'acos' with a square "
            "in_features such as 100, or train a SaliencyTask"
        )
    load_weights(detector, checkpoint, path)
    if detector.ridge is None:
        detector.energy = _PAPER_ENERGY
    patches = GreyPatches(side, max_patches=_ACOS_PATCHES if isinstance(detector, ACOS) else None)
    return Saliency(patches, detector).requires_grad_(False).eval()


def detector_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a ``SaliencyTask`` that are for its preset's detector."""
    names = ("sketch_size", "iterations", "ista_iterations", "lam", "ridge", "seed")
    options = {name: settings[name] for name in names if settings.get(name) is not None}
    return options | {"learn": [name for name in settings["learn"] if name != "features"]}

"""Saliency as the errors of a pursuit on a frame's patches, which is how small targets show."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from ..._base.checks import check_learn
from ..._base.numerics import without_autocast
from ..._operators.images import to_float
from ..._pcp.pursuit import PrincipalComponentPursuit
from ..features._contrast import TargetContrast
from ..features._patch_image import PatchImage, PatchProx
from ._results import Region, SaliencyResult

TARGET_PARTS = "steps", "shrinkage", "prox", "refinement"
_ITERATIONS = 6
_LEARNED_PROXES = 2  # the last iterations': earlier errors are mostly background
_LAM = 4.0  # over the root of a patch's pixels


def target_parts(options: Mapping[str, Any]) -> dict[str, nn.Module]:
    """The arguments of ``Saliency``. Options that are not the patches' go to the pursuit."""
    options = dict(options)
    learn = check_learn(options.pop("learn", ()), TARGET_PARTS)
    own = {name: options.pop(name) for name in ("patch", "stride", "targets") if name in options}
    features = PatchImage(**own)
    settings: dict[str, Any] = {"iterations": _ITERATIONS, "lam": _LAM / features.patch} | options
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(options.get("seed", 0))
        refinement = TargetContrast("refinement" in learn)
        if "prox" in learn:
            remaining = range(settings["iterations"] or 0, 0, -1)
            proxes = [PatchProx() if at <= _LEARNED_PROXES else PatchProx(0) for at in remaining]
            settings.setdefault("prox", proxes)
    of_pursuit = [part for part in learn if part in ("steps", "shrinkage")]
    detector = PrincipalComponentPursuit(learn=of_pursuit, **settings)
    return {"features": features, "detector": detector, "refinement": refinement}


def analyse_errors(
    patches: PatchImage, pursuit: nn.Module, refinement: Any, regions: Sequence[Region]
) -> list[SaliencyResult]:
    """A result for each region, whose scores are its map."""
    results = []
    with without_autocast(regions[0].images.device):
        frames = [patches.frames(to_float(region.images)) for region in regions]
        found = patches.errors(pursuit, frames)
        for region, own, (errors, converged) in zip(regions, frames, found, strict=True):
            by_sign = -1, region.images.shape[0]
            maps = refinement(errors, own, None).unflatten(0, by_sign).amax(0)
            maps = maps if region.valid is None else maps * region.valid
            converged = converged.unflatten(0, by_sign).all(0)
            status = converged, torch.zeros_like(converged)
            results.append(SaliencyResult(maps, maps, maps.amax((1, 2, 3)), *status))
    return results

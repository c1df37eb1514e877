"""What is mapped in one go, and what comes of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.naming import public
from ..._base.results import register_result
from ..._operators.images import mirrored_in, resize, size_of


@public("torchacos.vision")
@dataclass(frozen=True)
class SaliencyResult:
    """All that :meth:`Saliency.analyse` finds.

    Attributes:
        maps: (B, 1, H, W) in [0, 1].
        scores: the detector's, on the grid of the features, (B, 1, h, w).
        image_scores: each image's highest score inside the margin, (B,).
        converged, degenerate: as in :class:`torchacos.Detection`, (B,).
    """

    maps: Tensor
    scores: Tensor
    image_scores: Tensor
    converged: Tensor
    degenerate: Tensor


register_result(SaliencyResult)


class Region(NamedTuple):
    """Images of one size, (b, C, H, W). With ``valid`` it is one image."""

    images: Tensor
    valid: Tensor | None = None


Analyse = Callable[[Sequence[Region]], list[SaliencyResult]]


def tensors_of(result: SaliencyResult) -> list[Tensor]:
    return [getattr(result, field.name) for field in fields(result)]


def as_one_batch(results: Sequence[SaliencyResult]) -> SaliencyResult:
    """The results of images of one size. Their boxes may differ, and so their scores' grids."""
    grid = size_of(results[0].scores)
    alike = [replace(result, scores=resize(result.scores, grid)) for result in results]
    return SaliencyResult(*map(torch.cat, zip(*map(tensors_of, alike), strict=True)))


def filled_in(region: Region) -> Region:
    images, valid = region
    if valid is None or valid.all():
        return Region(images)
    return Region(mirrored_in(images, valid), valid)


def as_a_whole(analyse: Analyse, images: Tensor, valid: Tensor | None) -> SaliencyResult:
    return analyse([filled_in(Region(images, valid))])[0]

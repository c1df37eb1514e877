"""A low-rank background of small, stabilised frames (T, C, h, w) that span about [0, 1]."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.draws import device_constants
from ..._operators.images import blur
from ..._operators.linear import product
from ..._operators.polynomials import identity_like
from ..._operators.spectral import decompose, solve_definite
from ..._operators.statistics import median, quantile
from ._empty import empty_scene, weighted_mean

_FLOOR = 0.01  # the least residual that means anything
_POOLING, _NOISE_REACH = 0.55, 3.0  # in pixels
_REWEIGHTINGS, _PRIOR, _REFITS = 4, 5.0, 3
# A place's noise leaves out the frames that fit it this many times worse than its best share do.
_BEST_SHARE, _WORSE = 0.08, 4.0


class Background(NamedTuple):
    reference: Tensor  # the empty scene, (1, C, h, w)
    basis: Tensor  # (k, C·h·w), scaled so that its weights are about 1 in size
    noise: Tensor  # the size of each place's residual, (1, C, h, w), in opponent colours

    def explain(self, frames: Tensor, seen: Tensor, picked: Tensor) -> Tensor:
        """Each frame's background, by reweighted least squares on the ``picked`` entries."""
        places = picked % seen[0].numel()
        scale = self.noise[0, 0].flatten()[places] + _FLOOR
        targets = (
            frames.flatten(1).index_select(1, picked) - self.reference.flatten()[picked]
        ) / scale
        rows, present = self.basis[:, picked] / scale, seen.flatten(1).index_select(1, places)
        pairs, residual = (rows[:, None] * rows).flatten(0, 1).T, targets
        for _ in range(_REWEIGHTINGS):
            sizes = residual.detach().abs()
            width = 3 * quantile(sizes[:, ::5], 0.3, present[:, ::5]).nan_to_num(0) + 0.1
            trust = present / (1 + (sizes / width).square()).square()
            systems = product(trust, pairs).unflatten(1, (len(rows), -1))
            pulls = product(trust * targets, rows.T)[..., None]
            weights = solve_definite(systems + _PRIOR * identity_like(systems), pulls)[..., 0]
            residual = targets - product(weights, rows)
        return product(weights, self.basis).view_as(frames).add_(self.reference)

    def likeness(self, frames: Tensor) -> Tensor:
        """How well each place of each frame shows the empty scene, from 0 to 1."""
        distance = blur((frames - self.reference).abs_().mean(1, True), 1.0)
        return 1 / (1 + (distance / (self.noise[:, :1] + _FLOOR)).square_().square_())


def opponent(colours: Tensor) -> Tensor:
    """Brightness, and two differences of colour, whose noise is far smaller."""
    if colours.shape[1] == 1:
        return colours
    (mixing,) = _mixing(colours.device, colours.dtype)
    return (mixing @ colours.flatten(2)).view_as(colours)


@device_constants
def _mixing() -> tuple[np.ndarray]:
    return (np.array([[4, 4, 4], [6, -6, 0], [3, 3, -6]]) / 12,)


def pooled(residual: Tensor) -> Tensor:
    """A residual as it is judged. Neighbours are pooled, which lowers a sensor's noise alone."""
    return blur(opponent(residual), _POOLING)


def learn_background(
    frames: Tensor,
    seen: Tensor,
    picked: Tensor,
    rank: int,
    low_rank: Callable[[Tensor, Tensor], Tensor],
) -> Background:
    """``low_rank`` maps the ``picked`` entries and their mask, (T, n), to their background."""
    middle = median(frames[:: max(len(frames) // 9, 1)], dim=0)
    light = Background(middle, middle.flatten(1), 0 * middle).explain(frames, seen, picked) - middle
    scene = empty_scene(frames - light, seen, _FLOOR)

    observed = seen.flatten(1)[:, picked % seen[0].numel()]
    sample = low_rank(frames.flatten(1)[:, picked] * observed, observed) - scene.flatten()[picked]
    courses = decompose(sample).vectors.flip(1)[:, : min(rank, len(frames) // 4)].to(frames)
    sizes = 3 * quantile(product(courses.T, sample).abs(), 0.7)
    courses = torch.cat([courses * sizes.T, torch.full_like(frames[:, :1, 0, 0], _FLOOR)], 1)
    loadings, misfit = _regress(frames - scene, light, courses, seen)

    reference = scene + _FLOOR * loadings[-1].view_as(scene)
    gain, offset = reference.flatten(1), torch.full_like(reference, 0.25).flatten(1)
    basis = torch.cat([loadings[:-1] * sizes / len(frames) ** 0.5, gain, offset])
    rough = Background(reference, basis, median(misfit[::3], dim=0).sqrt())
    return rough._replace(noise=_noise_scale(frames - rough.explain(frames, seen, picked), seen))


def _regress(changes: Tensor, fit: Tensor, courses: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Each entry's loadings on the (T, k) courses, and the squared misfit that weighted the frames.

    It starts from ``fit``, so that whatever lingers has no weight from the first step on. The
    loadings have a standard normal prior.
    """
    pairs = (courses[:, :, None] * courses[:, None]).flatten(1)
    for _ in range(_REFITS):
        misfit = blur((changes - fit).square_().mean(1, True), 1.0)
        trust = seen / (misfit + _FLOOR**2)
        systems = product(trust.flatten(1).T, pairs).unflatten(1, (courses.shape[1], -1))
        pulls = product(courses.T, (trust * changes).flatten(1)).unflatten(
            1, (changes.shape[1], -1)
        )
        loadings = solve_definite(systems + identity_like(systems), pulls.permute(2, 0, 1))
        loadings = loadings.permute(1, 2, 0).flatten(1)
        fit = product(courses, loadings).view_as(changes)
    return loadings, misfit


def _noise_scale(residual: Tensor, seen: Tensor) -> Tensor:
    sizes = pooled(residual).abs_()
    misfit = blur(sizes.sum(1, True), 1.0)
    best = quantile(misfit[::2].movedim(0, -1), _BEST_SHARE, seen[::2].movedim(0, -1))
    limit = _WORSE * (best.movedim(-1, 0).nan_to_num(1) + _FLOOR)
    noise = weighted_mean(sizes, seen / (1 + (misfit / limit).square_().square_()))
    return noise.maximum(blur(noise, _NOISE_REACH))  # a branch may swing further than was seen

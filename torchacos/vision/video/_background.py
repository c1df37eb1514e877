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
_POOLING_BLUR = 0.55  # σ in pixels, of a residual before it is judged
_NOISE_BLUR = 3.0  # σ in pixels, by which noise spreads to its neighbours
_REWEIGHTINGS = 4  # of each frame's regression
_PRIOR = 5.0  # the precision of its weights' prior
_REFITS = 3  # of the loadings
_BEST_SHARE = 0.08  # of the frames, whose misfit is the measure at a place
_MAX_MISFIT_RATIO = 4.0  # past which a frame has little say in that place's noise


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
        rows = self.basis[:, picked] / scale
        present = seen.flatten(1).index_select(1, places)
        pairs = (rows[:, None] * rows).flatten(0, 1).T
        residual = targets
        for _ in range(_REWEIGHTINGS):
            sizes = residual.detach().abs()
            width = 3 * quantile(sizes[:, ::5], 0.3, present[:, ::5]).nan_to_num(0) + 0.1
            entry_weights = present / (1 + (sizes / width).square()).square()
            systems = product(entry_weights, pairs).unflatten(1, (len(rows), -1))
            right_hand_side = product(entry_weights * targets, rows.T)[..., None]
            weights = solve_definite(systems + _PRIOR * identity_like(systems), right_hand_side)[
                ..., 0
            ]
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
    return blur(opponent(residual), _POOLING_BLUR)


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
    temporal_components = (
        decompose(sample).vectors.flip(1)[:, : min(rank, len(frames) // 4)].to(frames)
    )
    sizes = 3 * quantile(product(temporal_components.T, sample).abs(), 0.7)
    temporal_components = torch.cat(
        [temporal_components * sizes.T, torch.full_like(frames[:, :1, 0, 0], _FLOOR)], 1
    )
    loadings, misfit = _regress(frames - scene, light, temporal_components, seen)

    reference = scene + _FLOOR * loadings[-1].view_as(scene)
    gain = reference.flatten(1)
    offset = torch.full_like(reference, 0.25).flatten(1)
    basis = torch.cat([loadings[:-1] * sizes / len(frames) ** 0.5, gain, offset])
    rough = Background(reference, basis, median(misfit[::3], dim=0).sqrt())
    return rough._replace(noise=_noise_scale(frames - rough.explain(frames, seen, picked), seen))


def _regress(
    changes: Tensor, fit: Tensor, temporal_components: Tensor, seen: Tensor
) -> tuple[Tensor, Tensor]:
    """Each entry's loadings on the (T, k) components, and the squared misfit of the frames.

    It starts from ``fit``, so that whatever lingers has no weight from the first step on. The
    loadings have a standard normal prior.
    """
    pairs = (temporal_components[:, :, None] * temporal_components[:, None]).flatten(1)
    for _ in range(_REFITS):
        misfit = blur((changes - fit).square_().mean(1, True), 1.0)
        entry_weights = seen / (misfit + _FLOOR**2)
        systems = product(entry_weights.flatten(1).T, pairs).unflatten(
            1, (temporal_components.shape[1], -1)
        )
        right_hand_side = product(
            temporal_components.T, (entry_weights * changes).flatten(1)
        ).unflatten(1, (changes.shape[1], -1))
        loadings = solve_definite(
            systems + identity_like(systems), right_hand_side.permute(2, 0, 1)
        )
        loadings = loadings.permute(1, 2, 0).flatten(1)
        fit = product(temporal_components, loadings).view_as(changes)
    return loadings, misfit


def _noise_scale(residual: Tensor, seen: Tensor) -> Tensor:
    sizes = pooled(residual).abs_()
    misfit = blur(sizes.sum(1, True), 1.0)
    best = quantile(misfit[::2].movedim(0, -1), _BEST_SHARE, seen[::2].movedim(0, -1))
    limit = _MAX_MISFIT_RATIO * (best.movedim(-1, 0).nan_to_num(1) + _FLOOR)
    noise = weighted_mean(sizes, seen / (1 + (misfit / limit).square_().square_()))
    return noise.maximum(blur(noise, _NOISE_BLUR))  # a branch may swing further than was seen

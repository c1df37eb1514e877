"""A low-rank background of small, steady frames (T, C, h, w) whose values span about [0, 1]."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._operators.linear import product
from ..._operators.polynomials import identity_like
from ..._operators.spectral import decompose, solve_definite
from ..._operators.statistics import median
from .._images import blur
from ._still import occluded

_NOISE = 0.012  # added to each place's usual residual
_GROSS = 3.5  # usual residuals, from which an entry is an error and not background
_REWEIGHTINGS, _REFILLS, _PRIOR = 3, 3, 30.0
_COLOUR_GAIN = 2.5  # colours vary less than brightness does
# Darkening with no change of colour, down to this share, may be a shadow and counts this much less.
_DARKEST_SHADOW, _SHADOW_DISCOUNT = 0.3, 0.55


class Background(NamedTuple):
    reference: Tensor  # the median frame, (1, C, h, w)
    basis: Tensor  # (k, C·h·w), scaled so that its weights are about 1 in size
    usual: Tensor  # the size of each place's residual, (1, 1, h, w)

    def explain(self, frames: Tensor, seen: Tensor, picked: Tensor) -> Tensor:
        """Each frame's background, by reweighted least squares on the ``picked`` entries."""
        places = picked % self.usual.numel()
        scale = self.usual.flatten()[places]
        targets = (
            frames.flatten(1).index_select(1, picked) - self.reference.flatten()[picked]
        ) / scale
        rows, present = self.basis[:, picked] / scale, seen.flatten(1).index_select(1, places)
        pairs, residual = (rows[:, None] * rows).flatten(0, 1).T, targets
        for _ in range(_REWEIGHTINGS):
            width = 1.5 * median(residual.detach()[:, ::5].abs()) + 0.3
            trust = present / (1 + (residual.detach() / width).square()).square()
            systems = product(trust, pairs).unflatten(1, (len(rows), -1))
            pulls = product(trust * targets, rows.T)[..., None]
            weights = solve_definite(systems + _PRIOR * identity_like(systems), pulls)[..., 0]
            residual = targets - product(weights, rows)
        return product(weights, self.basis).view_as(frames).add_(self.reference)


def residual_size(residual: Tensor) -> Tensor:
    if residual.shape[1] == 1:
        return residual.abs()
    return torch.lerp(residual.mean(1, True), residual, _COLOUR_GAIN).abs().amax(1, True)


def without_shadows(residual: Tensor, lit: Tensor, reference: Tensor) -> Tensor:
    """``lit`` is the background over true black. In grey, a shadow looks like anything dark."""
    if (reference.amax(1) - reference.amin(1)).mean() < _NOISE / 2:
        return residual
    change = (residual * lit).sum(1, True) / (lit.square().sum(1, True) + 1e-4)
    shadow = change.clamp_max(0) * (change > _DARKEST_SHADOW - 1)
    return residual.addcmul(lit, shadow, value=-_SHADOW_DISCOUNT)


def _lighting(reference: Tensor) -> Tensor:
    """A basis for gain and offset."""
    return torch.cat([reference.flatten(1), torch.ones_like(reference).flatten(1)])


def learn_background(
    frames: Tensor,
    seen: Tensor,
    picked: Tensor,
    rank: int,
    low_rank: Callable[[Tensor, Tensor], Tensor],
) -> Background:
    """``low_rank`` maps the ``picked`` entries and their mask, (T, n), to their background."""
    reference = median(frames[:: max(len(frames) // 9, 1)], dim=0)
    rough = Background(reference, _lighting(reference), torch.full_like(reference[:, :1], 0.02))
    light = rough.explain(frames, seen, picked) - reference
    seen = seen & ~occluded(frames - light)
    seen = seen | (seen.sum(0) < 2)
    reference = median(frames - light, seen, dim=0)

    observed, changes = seen.expand_as(frames).flatten(1), (frames - reference).flatten(1)
    sample = low_rank(frames.flatten(1)[:, picked] * observed[:, picked], observed[:, picked])
    courses = decompose(sample - reference.flatten()[picked]).vectors.flip(1)
    courses = courses[:, : min(rank, len(frames) // 4)].to(frames)  # how the background changes

    # Each entry's share in those courses, with its errors replaced by the fit so far.
    fit = light.flatten(1)
    spread = median((changes - fit).view_as(frames).abs().amax(1, True), seen, dim=0) + _NOISE
    limits = (_GROSS * spread).expand_as(reference).flatten()
    for _ in range(_REFILLS):
        basis = product(courses.T, changes.where(observed & ((changes - fit).abs() < limits), fit))
        fit = product(courses, basis)
    found = Background(
        reference, torch.cat([basis / len(frames) ** 0.5, _lighting(reference)]), spread
    )
    usual = median(residual_size(frames - found.explain(frames, seen, picked)), seen, dim=0)
    return found._replace(usual=usual.maximum(blur(usual, 1)) + _NOISE)

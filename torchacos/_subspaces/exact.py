"""Refitting the subspace where the inliers lie in it exactly."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import ROUNDING, column_norms, ones_for_zeros, widen
from .._operators.spectral import complement_projector, decompose
from .._operators.statistics import quantile
from .._runtime.devices import surely_none
from .._solvers.pursuit import OutlierPursuit

# The sine of the widest angle at which a column is near the subspace.
_NEAR = 0.1


class Refit(NamedTuple):
    projector: Tensor
    rank: Tensor
    exact: Tensor


def exact_span(
    sample: Tensor, kept: Tensor | None, projector: Tensor, rank: Tensor, solver: OutlierPursuit
) -> Refit:
    """Refit the subspace to the columns near it, where these are low rank to rounding error."""
    least = 5 * solver.tolerance
    units = sample / ones_for_zeros(column_norms(sample))[..., None, :]
    sines = column_norms(projector.to(units) @ units).detach()
    sines = sines if kept is None else sines.where(kept, torch.nan)
    cut = torch.minimum(quantile(sines, 0.5), 4 * quantile(sines, 0.1)).clamp_min(least)
    promising = cut[..., 0] <= max(_NEAR, least)
    if surely_none(promising):
        return Refit(projector, rank, promising)
    near = (sines <= cut)[..., None, :]

    # A column that holds a direction all alone is an outlier that happens to lie near.
    _, values, vectors = decompose(units.detach() * near, solver.spectral)
    # Without float64, a Gram matrix has half of the digits.
    rounding = max(ROUNDING**2, 4 * torch.finfo(values.dtype).eps)
    real = values > rounding * values[..., -1:]
    coordinates = vectors.mT @ widen(units.detach())
    leverages = (real / ones_for_zeros(values))[..., None, :] @ coordinates.square()
    near = near & (leverages < 0.9999)

    spectrum = decompose(units * near, solver.spectral)
    floor = rounding * spectrum.values[..., -1:]
    refit_rank = (spectrum.values > floor).sum(-1)
    clear = refit_rank == (spectrum.values > 100 * floor).sum(-1)
    refit = complement_projector(spectrum, refit_rank)
    # A few multiples of one column are exactly low rank too, even among noisy inliers.
    inside = (column_norms((refit.to(units) @ units).detach()) <= least) & ~sines.isnan()
    most = 2 * inside.sum(-1) >= (sines <= max(_NEAR, least)).sum(-1)
    supported = most & (near.sum((-2, -1)) > refit_rank)
    exact = promising & clear & supported & (refit_rank < sample.shape[-2])
    return Refit(
        refit.where(exact[..., None, None], projector), refit_rank.where(exact, rank), exact
    )

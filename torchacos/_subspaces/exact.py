"""Refitting the subspace where the inliers lie in it exactly."""

import torch
from torch import Tensor

from .._core.numerics import ROUNDING, column_norms, ones_for_zeros, widen
from .._kernels import accelerated
from .._operators.linear import product
from .._operators.spectral import complement_projector, decompose
from .._operators.statistics import quantile
from .._runtime.devices import surely_none
from .spans import Cut

# The sine of the widest angle at which a column is near the subspace.
_NEAR = 0.1


@accelerated
def exact_span(
    sample: Tensor, kept: Tensor | None, projector: Tensor, rank: Tensor, cut: Cut
) -> tuple[Tensor, Tensor, Tensor]:
    """Refit the subspace to the columns near it, where these are low rank to rounding error.

    Returns the projector, the rank, and whether they are the refit's.
    """
    least = 5 * cut.tolerance
    units = sample / ones_for_zeros(column_norms(sample))[..., None, :]
    sines = column_norms(product(projector, units)).detach()
    sines = sines if kept is None else sines.where(kept, torch.nan)
    widest = torch.minimum(quantile(sines, 0.5), 4 * quantile(sines, 0.1)).clamp_min(least)
    promising = widest[..., 0] <= max(_NEAR, least)
    if surely_none(promising):
        return projector, rank, promising
    near = (sines <= widest)[..., None, :]

    # A column that holds a direction all alone is an outlier that happens to lie near.
    _, values, vectors = decompose(units.detach() * near, cut.spectral)
    # Without float64, a Gram matrix has half of the digits.
    rounding = max(ROUNDING**2, 4 * torch.finfo(values.dtype).eps)
    real = values > rounding * values[..., -1:]
    coordinates = vectors.mT @ widen(units.detach())
    leverages = (real / ones_for_zeros(values))[..., None, :] @ coordinates.square()
    near = near & (leverages < 0.9999)

    spectrum = decompose(units * near, cut.spectral)
    floor = rounding * spectrum.values[..., -1:]
    refit_rank = (spectrum.values > floor).sum(-1)
    clear = refit_rank == (spectrum.values > 100 * floor).sum(-1)
    refit = complement_projector(spectrum, refit_rank)
    # A few multiples of one column are exactly low rank too, even among noisy inliers.
    inside = (column_norms(product(refit, units).detach()) <= least) & ~sines.isnan()
    most = 2 * inside.sum(-1) >= (sines <= max(_NEAR, least)).sum(-1)
    supported = most & (near.sum((-2, -1)) > refit_rank)
    exact = promising & clear & supported & (refit_rank < sample.shape[-2])
    return (refit.where(exact[..., None, None], projector), refit_rank.where(exact, rank), exact)

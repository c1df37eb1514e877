"""Refitting the subspace where the inliers lie in it exactly."""

import torch
from torch import Tensor

from .._base import tuning
from .._base.numerics import column_norms, ones_for_zeros, widen
from .._base.runtime import surely_none
from .._base.tuning import ROUNDING
from .._kernels import accelerated, cuda
from .._operators.linear import product
from .._operators.spectral import complement_projector, decompose
from .._operators.statistics import quantile


@accelerated(cuda=cuda.safeguards.exact_span)
def exact_span(
    sample: Tensor,
    kept: Tensor | None,
    projector: Tensor,
    rank: Tensor,
    least_sine: float,
    spectral: str,
) -> tuple[Tensor, Tensor, Tensor]:
    """Refit the subspace to the columns near it, where these are low rank to rounding error.

    Returns the projector, the rank, and whether they are the refit's. A column whose angle has a
    sine under ``least_sine`` is in the subspace as far as the solver can tell.
    """
    units = sample / ones_for_zeros(column_norms(sample))[..., None, :]
    sines = column_norms(product(projector, units)).detach()
    sines = sines if kept is None else sines.where(kept, torch.nan)
    nearest = tuning.NEAREST_MULTIPLE * quantile(sines, tuning.NEAREST_QUANTILE)
    widest = torch.minimum(quantile(sines, 0.5), nearest).clamp_min(least_sine)
    promising = widest[..., 0] <= max(tuning.NEAR_SINE, least_sine)
    if surely_none(promising):
        return projector, rank, promising
    near = (sines <= widest)[..., None, :]

    # A column that holds a direction all alone is an outlier that happens to lie near.
    _, values, vectors = decompose(units.detach() * near, spectral)
    # Without float64, a Gram matrix has half of the digits.
    rounding = max(ROUNDING**2, 4 * torch.finfo(values.dtype).eps)
    real = values > rounding * values[..., -1:]
    coordinates = vectors.mT @ widen(units.detach())
    leverages = (real / ones_for_zeros(values))[..., None, :] @ coordinates.square()
    near = near & (leverages < tuning.LONE_LEVERAGE)

    spectrum = decompose(units * near, spectral)
    floor = rounding * spectrum.values[..., -1:]
    refit_rank = (spectrum.values > floor).sum(-1)
    clear = refit_rank == (spectrum.values > tuning.CLEAR_EIGENVALUE * floor).sum(-1)
    refit = complement_projector(spectrum, refit_rank)
    # A few multiples of one column are exactly low rank too, even among noisy inliers.
    inside = (column_norms(product(refit, units).detach()) <= least_sine) & ~sines.isnan()
    most = 2 * inside.sum(-1) >= (sines <= max(tuning.NEAR_SINE, least_sine)).sum(-1)
    supported = most & (near.sum((-2, -1)) > refit_rank)
    exact = promising & clear & supported & (refit_rank < sample.shape[-2])
    return (refit.where(exact[..., None, None], projector), refit_rank.where(exact, rank), exact)

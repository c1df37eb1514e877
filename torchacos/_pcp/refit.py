"""From a pursuit's L to a basis, and to a fit whose singular values are not shrunk."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.numerics import root
from .._base.runtime import can_look, needs_gradient, readable, size
from .._base.tuning import MAD_TO_DEVIATION, ROUNDING
from .._kernels.registry import is_plain_backward
from .._operators.factors import Factors, cleaned
from .._operators.linear import product
from .._operators.regression import WRONG, least_squares, robust_weights
from .._operators.spectral import Spectrum, complement_projector
from .._operators.statistics import (
    smooth_median,
    thinned,
    thinned_live,
    thinned_product,
    typical_size,
)
from .._solvers.recompute import recomputed

_ROUNDS = 3
_MASKED_ROUNDS = 10  # also for short rows
_SHORT = 32  # entries, with which one error moves its row's whole fit
_LEAST_SPREAD = 1e-3  # of the weights along a direction, as a share of σ
REWEIGHTINGS = 10


def leading_basis(
    spectrum: Spectrum,
    rank: Tensor,
    *,
    looks: bool,
    most: int | None = None,
    of_transpose: bool = False,
) -> Tensor:
    """Orthonormal columns that span the ``rank`` leading directions, after columns of zeros.

    With ``of_transpose``, the spectrum is that of Lᵀ. With ``looks``, there are few such zeros.
    """
    width = spectrum.values.shape[-1]
    width = width if most is None else min(max(most, 1), width)
    if looks and can_look(rank) and rank.numel():
        width = min(max(int(rank.max()), 1), width)
    rank = rank.clamp_max(width)
    # Eigenvectors have no gradient of their own, but their span has.
    vectors = spectrum.vectors[..., -width:]
    vectors = vectors - complement_projector(spectrum, rank) @ vectors
    used = torch.arange(width, 0, -1, device=rank.device) <= rank[..., None]
    vectors = vectors * used.unsqueeze(-2)
    dtype = spectrum.matrix.dtype
    if not of_transpose:
        return vectors.to(dtype)
    values = spectrum.values[..., None, -width:]
    values = values.clamp_min(ROUNDING**2 * values[..., -1:] + 1e-30)
    return product(spectrum.matrix.mT, (vectors * values.rsqrt()).to(dtype))


def rounding_of(data: Tensor, observed: Tensor | None) -> Tensor:
    """The least σ, (..., 1, 1)."""
    return 10 * ROUNDING * typical_size(data.detach(), observed, 0.7).clamp_min(1e-15)


def fitted_share(data: Tensor, observed: Tensor | None, rank: Tensor) -> Tensor:
    """The share of the noise's deviation that a fit of this rank leaves, (..., 1, 1)."""
    rows, columns = data.shape[-2:]
    count = rows * columns if observed is None else observed.sum((-2, -1)).clamp_min(1)
    left = (1 - rank * (rows + columns - rank) / count).clamp_min(0.1)
    return left.sqrt()[..., None, None].to(data)


def noise_deviation(residual: Tensor, live: Tensor, left: Tensor, least: Tensor) -> Tensor:
    """σ, (..., 1, 1), from the thinned residuals of a fit that has ``left`` this share of it."""
    return (MAD_TO_DEVIATION * smooth_median(residual.abs(), live)[..., None] / left).maximum(least)


def unshrunk(
    data: Tensor, observed: Tensor | None, factors: Factors, rank: Tensor, *, is_sample: bool
) -> Factors:
    """The fit of this rank to the entries that are not wrong, for a tall matrix.

    It alternates least squares from the pursuit's ``factors``. A sample need only give a basis.
    """
    is_short = size(data.shape[-1]) <= _SHORT
    entries = thinned(data)
    noise = (
        thinned_live(data, observed),
        fitted_share(data, observed, rank),
        rounding_of(data, observed),
    )
    is_quick = observed is None and (is_sample or not is_short)
    for turn in range(_ROUNDS if is_quick else _MASKED_ROUNDS):
        sigma = noise_deviation(entries - thinned_product(*factors, data), *noise)
        if is_short and turn % 3 == 2:
            factors = _recomputing(_reweighted, data, observed, sigma, *factors)
        factors = _recomputing(_alternated, data, observed, sigma, *factors)
    return factors


def _recomputing(
    step: Callable[..., tuple[Tensor, Tensor]], data: Tensor, *rest: Tensor | None
) -> Factors:
    """A backward pass then holds the temporaries of one round, and not those of all."""
    if needs_gradient(data, *rest) and readable(data) and is_plain_backward():
        return Factors(*recomputed(step, data, *rest))
    return Factors(*step(data, *rest))


def _reweighted(
    data: Tensor, observed: Tensor | None, sigma: Tensor, weights: Tensor, basis: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's weights anew, from a start that its errors have not moved."""
    spread = root(weights.square().mean(-2)).maximum(_LEAST_SPREAD * sigma[..., 0])
    seen = None if observed is None else observed.mT > 0
    return robust_weights(basis / sigma, (data / sigma).mT, seen, REWEIGHTINGS, spread).mT, basis


def _alternated(
    data: Tensor, observed: Tensor | None, sigma: Tensor, weights: Tensor, basis: Tensor
) -> tuple[Tensor, Tensor]:
    trusted = cleaned(data, observed, weights, basis, WRONG * sigma)
    basis = least_squares(product(basis.mT, trusted.mT).mT, trusted).mT
    return least_squares(basis, trusted.mT).mT, basis

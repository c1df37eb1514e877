"""From a pursuit's L to a basis, and to a fit whose singular values are not shrunk."""

import torch
from torch import Tensor

from .._base.numerics import root
from .._base.runtime import can_look
from .._base.tuning import MAD_TO_DEVIATION, ROUNDING
from .._operators.linear import product
from .._operators.regression import least_squares, robust_weights, trusted
from .._operators.spectral import Spectrum, complement_projector
from .._operators.statistics import thinned_live, typical_residual

_ROUNDS = 3
_MASKED_ROUNDS = 10  # also for short columns
_SHORT = 32  # entries, with which one error moves its vector's whole fit
REWEIGHTINGS = 10


def leading_basis(
    spectrum: Spectrum, rank: Tensor, most: int, *, of_transpose: bool, looks: bool
) -> Tensor:
    """Orthonormal columns that span the ``rank`` leading directions, after columns of zeros.

    With ``of_transpose``, the spectrum is that of Lᵀ. With ``looks``, there are few such zeros.
    """
    size = min(max(most, 1), spectrum.values.shape[-1])
    if looks and can_look(rank) and rank.numel():
        size = min(max(int(rank.max()), 1), size)
    rank = rank.clamp_max(size)
    # Eigenvectors have no gradient of their own, but their span has.
    vectors = spectrum.vectors[..., -size:]
    vectors = vectors - complement_projector(spectrum, rank) @ vectors
    used = torch.arange(size, 0, -1, device=rank.device) <= rank[..., None]
    vectors = vectors * used.unsqueeze(-2)
    dtype = spectrum.matrix.dtype
    if not of_transpose:
        return vectors.to(dtype)
    values = spectrum.values[..., None, -size:]
    values = values.clamp_min(ROUNDING**2 * values[..., -1:] + 1e-30)
    return product(spectrum.matrix.mT, (vectors * values.rsqrt()).to(dtype))


def noise_deviation(
    residual: Tensor, observed: Tensor | None, live: Tensor, rank: Tensor, least: Tensor
) -> Tensor:
    """σ, (..., 1, 1), from the residuals of a fit of this rank, which has absorbed some of it."""
    rows, columns = residual.shape[-2:]
    count = rows * columns if observed is None else observed.sum((-2, -1)).clamp_min(1)
    left = (1 - rank * (rows + columns - rank) / count).clamp_min(0.1)[..., None, None]
    return (MAD_TO_DEVIATION * typical_residual(residual, live) / left.sqrt().to(residual)).maximum(
        least
    )


def unshrunk(
    data: Tensor,
    observed: Tensor | None,
    low_rank: Tensor,
    basis: Tensor,
    rank: Tensor,
    least: Tensor,
) -> Tensor:
    """The fit of this rank to the entries that are not wrong, for a wide matrix.

    It alternates least squares from the pursuit's ``low_rank``, with σ at ``least`` or above.
    """
    short = data.shape[-2] <= _SHORT
    live = thinned_live(data, observed)
    for turn in range(_ROUNDS if observed is None and not short else _MASKED_ROUNDS):
        sigma = noise_deviation(data - low_rank, observed, live, rank, least)
        if short and turn % 3 == 2:
            spread = root(least_squares(basis, low_rank).square().mean(-1)).clamp_min(1e-20)
            weights = robust_weights(basis / sigma, data / sigma, observed, REWEIGHTINGS, spread)
            low_rank = product(basis, weights)
        # The cleaned data takes L's place, so that a large matrix is not held once more.
        low_rank = trusted(data, low_rank, observed, sigma)
        basis = least_squares(least_squares(basis, low_rank).mT, low_rank.mT).mT
        low_rank = product(basis, least_squares(basis, low_rank))
    return low_rank

"""Least squares that gross errors do not move: columns' weights in a basis, and a rank-k fit."""

import torch
from torch import Tensor

from .._base.numerics import ones_for_zeros
from .._base.runtime import size
from .._base.tuning import HALF_WEIGHT, HALF_WEIGHT_NOISE, ROUNDING
from .._kernels import accelerated, cpu
from .linear import product
from .polynomials import identity_like, trace
from .spectral import gram_matrix, solve_definite
from .statistics import median

_NO_SAY = 1e15  # times the scale: a residual whose square float32 could not hold
_DEAD = 1e-2  # of the noise: a row with less signal is dead, and says nothing of the scale
WRONG = 4.0  # deviations, from which an entry is flagged


def robust_weights(
    basis: Tensor,
    targets: Tensor,
    observed: Tensor | None,
    rounds: int,
    spread: Tensor | None = None,
) -> Tensor:
    """W, (..., k, n), for which ``basis`` (..., m, k) times W is near most of ``targets``.

    It reweights least squares by Cauchy's function. The scale follows the residuals down, so on
    data without noise the error falls quadratically. With the weights' deviations, ``spread``,
    (..., k), the noise has deviation 1, and those are a prior, on which short columns lean.
    """
    live = None if spread is None else is_live(basis, spread)
    return _reweighted_fit(basis, targets, observed, rounds, spread, live)


@accelerated(cpu=cpu.factors.regress)
def _reweighted_fit(
    basis: Tensor,
    targets: Tensor,
    observed: Tensor | None,
    rounds: int,
    spread: Tensor | None,
    live: Tensor | None,
) -> Tensor:
    rank = basis.shape[-1]
    pairs = (basis.unsqueeze(-1) * basis.unsqueeze(-2)).flatten(-2)
    targets = targets.mT.contiguous()
    seen = None if observed is None else observed.mT
    least = ROUNDING * ones_for_zeros(median(targets.detach().abs(), seen))
    telling = seen
    if live is not None:
        telling = live.unsqueeze(-2) if seen is None else live.unsqueeze(-2) & seen
    residuals = targets
    for _ in range(rounds):
        scale = HALF_WEIGHT * median(residuals.abs(), telling).nan_to_num(0) + least
        if spread is not None:
            scale = scale.clamp_min(HALF_WEIGHT_NOISE)
        ratios = (residuals / scale).clamp(-_NO_SAY, _NO_SAY)
        entry_weights = (ratios.abs() < _NO_SAY) / (1 + ratios.square())
        entry_weights = entry_weights if seen is None else entry_weights * seen
        systems = (entry_weights @ pairs).unflatten(-1, (rank, rank))
        ridge = torch.finfo(basis.dtype).eps * ones_for_zeros(trace(systems))[..., None]
        if spread is not None:
            ridge = ridge + (scale / (HALF_WEIGHT_NOISE * spread.unsqueeze(-2))).square()
        right_hand_side = ((entry_weights * targets) @ basis).unsqueeze(-1)
        weights = solve_definite(
            systems + ridge[..., None] * identity_like(systems), right_hand_side
        )[..., 0]
        residuals = targets - weights @ basis.mT
    return weights.mT


def is_live(basis: Tensor, spread: Tensor) -> Tensor:
    """Which rows, (..., m), of a basis in units of the noise carry any signal."""
    return (basis * spread.unsqueeze(-2)).abs().amax(-1) > _DEAD


def least_squares(basis: Tensor, targets: Tensor) -> Tensor:
    """W for which ``basis`` times W is nearest to ``targets``. A column of zeros gets zeros."""
    gram = gram_matrix(basis.mT)
    identity = identity_like(gram)
    ridge = (torch.finfo(gram.dtype).eps * 100 * gram + (gram == 0)) * identity
    inverse = solve_definite(gram + ridge, identity.expand_as(gram))
    if size(basis.shape[-2]) < size(targets.shape[-1]):  # the short side takes the inverse
        return product(inverse @ basis.mT.to(gram), targets)
    return (inverse @ product(basis.mT, targets).to(gram)).to(targets.dtype)

"""The weights of columns in a basis, when some of their entries are grossly wrong."""

import torch
from torch import Tensor

from .._core.numerics import ROUNDING, column_peaks, ones_for_zeros
from .polynomials import identity_like, trace
from .spectral import solve_definite
from .statistics import median

# An entry counts half when its residual is this many times its column's median residual.
_HALF_WEIGHT = 1.5


def robust_weights(basis: Tensor, targets: Tensor, observed: Tensor | None, rounds: int) -> Tensor:
    """W, (..., k, n), for which ``basis`` (..., m, k) times W is near most of ``targets``.

    It reweights least squares by Cauchy's function. The scale follows the residuals down, so on
    data without noise the error falls quadratically.
    """
    size = basis.shape[-1]
    pairs = (basis.unsqueeze(-1) * basis.unsqueeze(-2)).flatten(-2)
    targets, seen = targets.mT.contiguous(), None if observed is None else observed.mT
    least = ROUNDING * ones_for_zeros(column_peaks(targets.mT))[..., None]
    residuals = targets
    for _ in range(rounds):
        scale = _HALF_WEIGHT * median(residuals.abs(), seen).nan_to_num(0) + least
        trust = (residuals / scale).square().add(1).reciprocal()
        trust = trust if seen is None else trust * seen
        systems = (trust @ pairs).unflatten(-1, (size, size))
        ridge = torch.finfo(basis.dtype).eps * ones_for_zeros(trace(systems))[..., None, None]
        pulls = ((trust * targets) @ basis).unsqueeze(-1)
        weights = solve_definite(systems + ridge * identity_like(systems), pulls)[..., 0]
        residuals = targets - weights @ basis.mT
    return weights.mT

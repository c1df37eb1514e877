"""Finding a cluster of outliers that has joined the subspace.

Such a cluster holds a direction that the other columns do not use. Qu, Sun and Wright's alternation
finds that direction as the sparsest vector in the row space of the whitened sample.
"""

import torch
from torch import Tensor

from .._core.numerics import ROUNDING, column_dots, ones_for_zeros, unit_columns
from .._kernels import accelerated
from .._operators.linear import product, take_columns
from .._operators.spectral import decompose
from .._operators.statistics import quantile

_STARTS, _ROUNDS = 48, 12
# Along any direction, 60% of whitened normal data lie within 0.84 of zero. Here they lie within:
_MAJORITY, _UNUSED = 0.6, 0.15
_COLUMNS_PER_DIRECTION = 6


@accelerated
@torch.no_grad()
def clustered_outliers(sample: Tensor, projector: Tensor, rank: Tensor) -> Tensor:
    """The columns (..., n) that alone hold up some direction of the subspace."""
    units = unit_columns(sample)
    inside = units - product(projector, units)
    real = column_dots(units, units) > 0
    count, rows = real.sum(-1, keepdim=True), sample.shape[-2]
    _, values, vectors = decompose(inside)
    leading = torch.arange(rows, 0, -1, device=rank.device) <= rank[..., None]
    leading = leading & (values > ROUNDING**2 * values[..., -1:])
    gains = leading * (count / ones_for_zeros(values)).sqrt()
    white = product((vectors * gains.unsqueeze(-2)).mT, inside)

    order = column_dots(white, white).sort(descending=True).indices
    spread = torch.linspace(0, 0.9, _STARTS, device=order.device).square()  # mostly the longest
    directions = take_columns(white, order.gather(-1, (spread * count).long()))
    for _ in range(_ROUNDS):
        along = product(unit_columns(directions).mT, white)
        directions = product(white, (along - along.clamp(-1, 1)).mT)
    along = product(unit_columns(directions).mT, white).abs()
    usual = quantile(along, _MAJORITY, real.unsqueeze(-2))
    least, best = usual.where(along.amax(-1, keepdim=True) > 1, torch.inf).min(-2)
    along = take_columns(along.mT, best)[..., 0]
    found = (least < _UNUSED) & (count >= _COLUMNS_PER_DIRECTION * rank[..., None])
    return found & (along > (5 * least).clamp_min(0.2))

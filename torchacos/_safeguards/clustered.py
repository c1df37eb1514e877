"""Finding a cluster of outliers that has joined the subspace.

Such a cluster holds a direction that the other columns do not use. Qu, Sun and Wright's alternation
finds that direction as the sparsest vector in the row space of the whitened sample.
"""

import torch
from torch import Tensor

from .._base import tuning
from .._base.numerics import column_dots, ones_for_zeros, unit_columns
from .._base.tuning import ROUNDING
from .._kernels import accelerated, cpu, cuda
from .._operators.linear import product, take_columns
from .._operators.spectral import decompose
from .._operators.statistics import quantile


@accelerated(cpu=cpu.matrices.clustered_outliers, cuda=cuda.safeguards.clustered_outliers)
@torch.no_grad()
def clustered_outliers(sample: Tensor, projector: Tensor, rank: Tensor) -> Tensor:
    """The columns (..., n) that alone hold up some direction of the subspace."""
    units = unit_columns(sample)
    is_present = column_dots(units, units) > 0
    count = is_present.sum(-1, keepdim=True)
    white = _whitened(units - product(projector, units), rank, count)

    directions = _long_columns(white, count)
    for _ in range(tuning.CLUSTER_ROUNDS):
        along = product(unit_columns(directions).mT, white)
        directions = product(white, (along - along.clamp(-1, 1)).mT)

    sizes = product(unit_columns(directions).mT, white).abs()
    majority = quantile(sizes, tuning.CLUSTER_MAJORITY, is_present.unsqueeze(-2))
    has_far_columns = sizes.amax(-1, keepdim=True) > 1
    least, best = majority.where(has_far_columns, torch.inf).min(-2)
    is_unused = least < tuning.UNUSED_DIRECTION
    has_enough_columns = count >= tuning.MIN_COLUMNS_PER_DIRECTION * rank[..., None]
    far = (tuning.CLUSTER_MULTIPLE * least).clamp_min(tuning.MIN_CLUSTER_COORDINATE)
    return is_unused & has_enough_columns & (take_columns(sizes.mT, best)[..., 0] > far)


def _whitened(inside: Tensor, rank: Tensor, count: Tensor) -> Tensor:
    """The ``count`` columns with unit variance in each of the ``rank`` leading directions."""
    _, values, vectors = decompose(inside)
    is_leading = torch.arange(inside.shape[-2], 0, -1, device=rank.device) <= rank[..., None]
    is_leading = is_leading & (values > ROUNDING**2 * values[..., -1:])
    gains = is_leading * (count / ones_for_zeros(values)).sqrt()
    return product((vectors * gains.unsqueeze(-2)).mT, inside)


def _long_columns(white: Tensor, count: Tensor) -> Tensor:
    """The directions to start from: columns of all lengths, but mostly the longest."""
    by_length = column_dots(white, white).sort(descending=True).indices
    roots = torch.linspace(
        0, tuning.CLUSTER_START_SPREAD, tuning.CLUSTER_STARTS, device=white.device
    )
    return take_columns(white, by_length.gather(-1, (roots.square() * count).long()))

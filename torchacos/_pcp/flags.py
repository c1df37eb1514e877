"""Which entries a split judges wrong."""

from __future__ import annotations  # torch 2.9 cannot compile a union in an inner function

import torch
from torch import Tensor

from .._base.numerics import masked, ones_for_zeros, root
from .._kernels import accelerated, cpu
from .._operators.blocks import new_like, row_blocks
from .._operators.regression import WRONG
from .._operators.statistics import quantile, thinned, thinned_live, typical_size
from .refit import fitted_share, noise_deviation, rounding_of


@torch.no_grad()
def wrong_from(
    data: Tensor,
    low_rank: Tensor,
    mask: Tensor | None,
    rank: Tensor,
    noise: Tensor | float | str | None,
    tolerance: float,
) -> Tensor:
    """The size of residual from which an entry is flagged, (..., 1, 1)."""
    if noise is not None and not isinstance(noise, str):
        return WRONG * noise * torch.ones_like(data[..., :1, :1])
    residual = thinned(data) - thinned(low_rank)
    live = thinned_live(data, mask)
    if noise is None:  # L takes up much of any noise, and is right to the tolerance alone
        error = 100 * tolerance * ones_for_zeros(typical_size(data, mask, 0.7))
        usual = quantile(residual.abs(), 0.7, live).nan_to_num(0)[..., None]
        return (2 * WRONG * usual).maximum(error)
    left = fitted_share(data, mask, rank)
    return WRONG * noise_deviation(residual, live, left, rounding_of(data, mask))


@accelerated(cpu=cpu.factors.errors_of)
def errors_of(
    matrix: Tensor,
    low_rank: Tensor,
    mask: Tensor | None,
    limit: Tensor,
    unit: Tensor,
    only_flagged: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """C, the entries that are further off than ``limit``, and the lengths of C's columns.

    ``unit``, (..., 1, 1), is about the size of the largest entries.
    """
    blocks = list(row_blocks(matrix, low_rank, mask))

    def of_block(given: Tensor, own: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        residual = masked(given - own, seen)
        is_far = residual.detach().abs() > limit
        errors = residual * is_far if only_flagged else residual
        return errors, is_far, (errors / unit).abs().square().sum(-2)

    if len(blocks) == 1:
        sparse, flagged, squares = of_block(*blocks[0])
        return sparse, flagged, root(squares) * unit[..., 0]
    sparse = new_like(matrix)
    flagged = torch.empty_like(matrix, dtype=torch.bool)
    sums = []
    for block, (errors, flags) in zip(blocks, row_blocks(sparse, flagged), strict=True):
        errors[:], flags[:], squares = of_block(*block)
        sums.append(squares)
    return sparse, flagged, torch.stack(sums).sum(0).sqrt() * unit[..., 0]

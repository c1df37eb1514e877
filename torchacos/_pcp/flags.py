"""Which entries a split judges wrong."""

import torch
from torch import Tensor

from .._base.numerics import column_lengths, largest_sizes, masked, ones_for_zeros
from .._operators.blocks import row_blocks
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


def errors_of(
    matrix: Tensor, low_rank: Tensor, mask: Tensor | None, limit: Tensor, *, only_flagged: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """C, the entries that are further off than ``limit``, and the lengths of C's columns."""
    blocks = list(row_blocks(matrix, low_rank, mask))
    if len(blocks) == 1 or matrix.is_complex():
        residual = masked(matrix - low_rank, mask)
        flagged = residual.detach().abs() > limit
        sparse = residual * flagged if only_flagged else residual
        return sparse, flagged, column_lengths(sparse)
    sparse = torch.empty_like(matrix)
    flagged = torch.empty_like(matrix, dtype=torch.bool)
    unit = ones_for_zeros(largest_sizes(matrix, (-2, -1)))[..., None, None]
    squares = torch.zeros_like(matrix[..., 0, :])
    for (given, own, seen), (errors, flags) in zip(
        blocks, row_blocks(sparse, flagged), strict=True
    ):
        torch.sub(given, own, out=errors)
        if seen is not None:
            errors.mul_(seen)
        sizes = errors.abs()
        torch.gt(sizes, limit, out=flags)
        if only_flagged:
            errors.mul_(flags)
        squares += torch.div(errors, unit, out=sizes).square_().sum(-2)
    return sparse, flagged, squares.sqrt() * unit[..., 0]

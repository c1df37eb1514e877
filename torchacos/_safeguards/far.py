"""Bringing near what dwarfs the rest of a matrix, as fill values and saturated sensors do.

That leaves L as it is, unless L reaches those values, and keeps them from using up the tolerance.
Each function takes real or complex matrices, and returns the very tensor if nothing is far.
"""

import torch
from torch import Tensor

from .._base.diagnostics import DataWarning, diagnostic, warn_where
from .._base.numerics import column_peaks, largest_sizes, ones_for_zeros, unit_columns
from .._base.runtime import surely_none
from .._operators.blocks import by_rows
from .._operators.embedding import embedded
from .._operators.spectral import gram_matrix
from .._operators.statistics import median, quantile, typical_size

_FAR_ENTRY = 30  # times the usual size in the matrix, in its row and in its column
_USUAL = 0.7  # the quantile of sizes that is usual
_LEAST_FAR_COLUMN = 30  # times the median column


def _sizes(matrix: Tensor) -> Tensor:
    return matrix.detach().abs() if matrix.is_complex() else matrix.detach()


def entries_brought_near(matrix: Tensor, mask: Tensor | None) -> Tensor:
    values = _sizes(matrix)
    usual = typical_size(values, mask, _USUAL)
    if surely_none(largest_sizes(values, (-2, -1)) > _FAR_ENTRY * usual[..., 0, 0]):
        return matrix
    sizes = values.abs()
    sizes.masked_fill_(sizes == 0, torch.nan)
    in_row = _FAR_ENTRY * quantile(sizes, _USUAL).maximum(usual)
    in_column = _FAR_ENTRY * quantile(sizes.mT, _USUAL).mT
    del sizes

    def brought_near(rows: Tensor, own_bound: Tensor) -> Tensor:
        bound = own_bound.maximum(in_column)
        sizes = rows.detach().abs()
        return (bound * rows.detach().sgn()).where((sizes > bound) & (sizes < torch.inf), rows)

    return by_rows(brought_near, matrix, in_row)


def columns_brought_near(matrix: Tensor, lam: Tensor, tolerance: float) -> Tensor:
    """Only those that are surely outliers: L has no use for unit columns of norm under 1/λ.

    A column is brought to 1/√tolerance times the usual size. The tolerance then still resolves the
    other columns, and the change moves the objective by less than it.
    """
    peaks = column_peaks(_sizes(matrix))
    usual = median(peaks, peaks > 0)
    bound = max(tolerance**-0.5, _LEAST_FAR_COLUMN) * usual
    is_far = (peaks > bound) & (peaks < torch.inf)
    if surely_none(is_far):
        return matrix
    far = matrix.detach().where(is_far.unsqueeze(-2), 0)
    are_outliers = _spectral_bound(far) * lam.detach()[..., 0] < 1
    _warn_if_dwarfed((peaks * is_far * ~are_outliers).sum(-1) * tolerance > usual[..., 0])
    return matrix * (bound / ones_for_zeros(peaks)).where(is_far & are_outliers, 1).unsqueeze(-2)


def _spectral_bound(columns: Tensor) -> Tensor:
    """On the spectral norm, (..., 1), of these columns at unit length."""
    units = unit_columns(embedded(columns) if columns.is_complex() else columns)
    gram = gram_matrix(units.mT if units.shape[-2] > units.shape[-1] else units)
    copies = 2 if columns.is_complex() else 1
    return ((gram @ gram).square().sum((-2, -1))[..., None] / copies) ** (1 / 8)


@diagnostic
def _warn_if_dwarfed(is_dwarfed: Tensor) -> None:
    warn_where(
        is_dwarfed,
        DataWarning,
        "many huge columns dwarf the rest of {}, whose split is lost in the tolerance: remove or "
        "mask them, or scale the columns alike",
    )

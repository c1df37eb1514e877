"""Sparse matrices of torch and SciPy, and their products with a few dense rows."""

import math
import sys
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.checks import as_tensor
from .._base.numerics import result_dtype, widen

_PRODUCTS_AT_ONCE = 2**22


class Sparse(NamedTuple):
    """The entries of a matrix (..., n1, n2). Those at one place add up."""

    rows: Tensor
    places: Tensor  # the column, counted on through the samples of a batch
    values: Tensor
    shape: tuple[int, ...]
    # The matrix is the entries less the product of these two, (..., n1, 1) and (..., 1, n2).
    offset: Tensor | None = None
    offset_columns: Tensor | None = None

    def premultiplied(self, left: Tensor) -> Tensor:
        """``left``, (m, n1), times the matrix."""
        *batch, _, n2 = self.shape
        dtype = result_dtype(self.values)
        weights = left.to(self.values.device, dtype).T.contiguous()
        sums = weights.new_zeros(math.prod(batch) * n2, len(left))
        size = max(_PRODUCTS_AT_ONCE // len(left), 1)
        for rows, places, values in zip(*(part.split(size) for part in self[:3]), strict=True):
            sums.index_add_(0, places, weights.index_select(0, rows) * values[:, None].to(dtype))
        result = sums.view(*batch, n2, len(left)).mT.contiguous()
        if self.offset is None or self.offset_columns is None:
            return result
        return result - (widen(weights.T) @ widen(self.offset)).to(dtype) * self.offset_columns

    def dense_columns(self, columns: Tensor) -> Tensor:
        """Columns (n,) or (..., n) as a dense tensor."""
        *batch, n1, n2 = self.shape
        starts = n2 * torch.arange(math.prod(batch), device=self.places.device).view(*batch, 1)
        wanted, back = (starts + columns.to(starts.device)).unique(return_inverse=True)
        slots = starts.new_full((math.prod(batch) * n2,), -1, dtype=torch.int32)
        slots[wanted] = torch.arange(len(wanted)).to(slots)
        slots = slots.index_select(0, self.places)
        chosen = slots >= 0
        values = self.values[chosen].to(result_dtype(self.values))
        where = slots[chosen].long(), self.rows[chosen].long()
        dense = (
            values.new_zeros(len(wanted), n1).index_put_(where, values, accumulate=True)[back].mT
        )
        if self.offset is None or self.offset_columns is None:
            return dense
        return dense - self.offset * self.offset_columns.flatten()[wanted][back].unsqueeze(-2)

    def standardised(self, centre: Tensor, scale: Tensor, *, empty_too: bool) -> "Sparse":
        """(M − centre) / scale, for both of shape (..., n1, 1), with the centre held apart."""
        *batch, n1, n2 = self.shape
        scales = scale.expand(*batch, n1, 1).flatten()[self.places // n2 * n1 + self.rows]
        moved = centre.new_full((math.prod(batch) * n2,), empty_too)
        moved[self.places[self.values != 0]] = 1
        offset = centre / scale
        moved = moved.view(*batch, 1, n2)
        return self._replace(values=self.values / scales, offset=offset, offset_columns=moved)


def as_sparse(value: Any) -> Sparse | None:
    """The entries of a sparse matrix, or ``None`` if ``value`` is none."""
    if isinstance(value, Sparse):
        return value
    if isinstance(value, Tensor):
        return None if value.layout == torch.strided else _from_torch(value)
    scipy = sys.modules.get("scipy.sparse")
    if scipy is None or not scipy.issparse(value):
        return None
    entries = value.tocoo()
    parts = (as_tensor("matrix", part) for part in (entries.row, entries.col, entries.data))
    return Sparse(next(parts), next(parts), next(parts), entries.shape)


def _from_torch(matrix: Tensor) -> Sparse:
    if matrix.dense_dim() or matrix.ndim < 2:
        raise ValueError("a sparse matrix needs sparse rows and columns: call .to_dense()")
    entries = matrix.to_sparse_coo().coalesce()
    *samples, rows, places = entries.indices()
    stride = matrix.shape[-1]
    for index, size in zip(samples[::-1], tuple(matrix.shape)[-3::-1], strict=True):
        places = places + stride * index
        stride = stride * size
    return Sparse(rows, places, as_tensor("matrix", entries.values()), tuple(matrix.shape))

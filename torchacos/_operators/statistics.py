"""Order statistics that are deterministic on CUDA, and that ONNX and MPS have the operators for."""

import math

import numpy as np
import torch
from torch import Tensor

from .._base.draws import sized_constants
from .._base.numerics import MYRIAD, in_myriads, ones_for_zeros
from .._base.runtime import size
from .._base.tuning import MAD_TO_DEVIATION
from .._kernels import accelerated, cpu, cuda

_THINNED_ENTRIES = 20_000
_GOLDEN = 0.618  # of the columns, as a stride that spreads entries evenly
_SHORTEST_STUCK = 8  # entries of a row or column, for it to be seen to stand still


def quantile(values: Tensor, share: float, where: Tensor | None = None) -> Tensor:
    """The entry of rank ⌈share·count⌉ along the last dimension, which is kept with size one.

    NaN does not count, nor do entries outside ``where``. If none is left, the result is NaN.
    """
    return order_statistic(values if where is None else values.where(where, torch.nan), share)


@accelerated(cpu=cpu.matrices.order_statistic, cuda=cuda.matrices.order_statistic)
def order_statistic(values: Tensor, share: float) -> Tensor:
    missing = values.isnan()
    count = (~missing).sum(-1, keepdim=True)
    rank = ((count * in_myriads(share) + (MYRIAD - 1)) // MYRIAD - 1).clamp_min(0)
    ordered = values.where(~missing, torch.inf).sort(-1).values
    return ordered.gather(-1, rank).where(count > 0, torch.nan)


def median(values: Tensor, where: Tensor | None = None, dim: int = -1) -> Tensor:
    """The lower median, as :func:`quantile`."""
    if where is not None:
        values = values.where(where, torch.nan)
    return order_statistic(values.transpose(dim, -1), 0.5).transpose(dim, -1)


def _thinned_places(rows: int, columns: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each of ``count`` entries: all, or some from every row and column."""
    if count == rows * columns:
        return np.divmod(np.arange(count), columns)
    stride = round(columns * _GOLDEN)
    while math.gcd(stride, columns) > 1:
        stride += 1
    return np.arange(count) * rows // count, np.arange(count) * stride % columns


@sized_constants(lambda rows, columns, count: [([count], None), ([2, 3, count], None)], sizes=3)
def _thinning(rows: int, columns: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices: of each thinned entry, and of three others in its row and in its column."""
    row, column = _thinned_places(rows, columns, count)
    quarters = np.arange(1, 4)[:, None]
    in_row = row * columns + (column + quarters * columns // 4) % columns
    in_column = (row + quarters * rows // 4) % rows * columns + column
    return row * columns + column, np.stack([in_row, in_column])


def _thinning_of(matrix: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = map(size, matrix.shape[-2:])
    count = min(rows * columns, _THINNED_ENTRIES)
    return _thinning(matrix.device, torch.int64, rows, columns, count)


def thinned(matrix: Tensor) -> Tensor:
    """Some thousands of the entries of each (n1, n2), from all its rows and columns alike."""
    if size(matrix.shape[-2]) * size(matrix.shape[-1]) <= _THINNED_ENTRIES:
        return matrix.flatten(-2)
    return matrix.flatten(-2).index_select(-1, _thinning_of(matrix)[0])


def thinned_live(matrix: Tensor, observed: Tensor | None) -> Tensor:
    """Which of the thinned entries show the noise: not those of a stuck row or column."""
    rows, columns = map(size, matrix.shape[-2:])
    others = _thinning_of(matrix)[1]
    is_equal = matrix.flatten(-2)[..., others] == thinned(matrix)[..., None, None, :]
    stuck_row, stuck_column = is_equal.all(-2).unbind(-2)
    live = ~stuck_row if columns >= _SHORTEST_STUCK else torch.ones_like(stuck_row)
    live = live & ~stuck_column if rows >= _SHORTEST_STUCK else live
    return live if observed is None else live & (thinned(observed) > 0)


def typical_residual(residual: Tensor, live: Tensor, share: float = 0.5) -> Tensor:
    """A quantile of the absolute values where :func:`thinned_live` is true, (..., 1, 1)."""
    return quantile(thinned(residual).abs(), share, live).nan_to_num(0)[..., None]


def typical_size(matrix: Tensor, observed: Tensor | None, share: float = 0.5) -> Tensor:
    """A quantile of the observed entries' absolute values, (..., 1, 1)."""
    seen = None if observed is None else thinned(observed) > 0
    return quantile(thinned(matrix).abs(), share, seen).nan_to_num(0)[..., None]


@accelerated(cuda=cuda.safeguards.dominance)
def dominance(columns: Tensor) -> Tensor:
    """The energy of the offset, of the variation, and of that at the usual spread, (..., 3)."""
    centre = median(columns)
    spread = MAD_TO_DEVIATION * median((columns - centre).abs())
    sizes = torch.cat([centre, spread], -1).nan_to_num(0)
    squares = (sizes / ones_for_zeros(sizes.abs().amax((-2, -1), True))).square()
    spreads = squares[..., 1]
    at_median_spread = median(spreads, spreads > 0) * (spreads > 0).sum(-1, keepdim=True)
    return torch.cat([squares.sum(-2), at_median_spread], -1)

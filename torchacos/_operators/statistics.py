"""Order statistics that are deterministic on CUDA, and that ONNX and MPS have the operators for."""

import math
import operator

import numpy as np
import torch
from torch import Tensor

from .._core.draws import device_constants
from .._core.numerics import MAD_TO_DEVIATION, ones_for_zeros
from .._kernels import accelerated

_THINNED_ENTRIES = 20_000
_SHORTEST_STUCK = 8  # entries of a row or column, for it to be seen to stand still


def quantile(values: Tensor, share: float, where: Tensor | None = None) -> Tensor:
    """The entry of rank ⌈share·count⌉ along the last dimension, which is kept with size one.

    NaN does not count, nor do entries outside ``where``. If none is left, the result is NaN.
    """
    return order_statistic(values if where is None else values.where(where, torch.nan), share)


@accelerated
def order_statistic(values: Tensor, share: float) -> Tensor:
    missing = values.isnan()
    count = (~missing).sum(-1, keepdim=True)
    # In integers, since float32 cannot count the columns of a large matrix.
    numerator = round(share * 10_000)
    rank = ((count * numerator + 9_999) // 10_000 - 1).clamp_min(0)
    ordered = values.where(~missing, torch.inf).sort(-1).values
    return ordered.gather(-1, rank).where(count > 0, torch.nan)


def median(values: Tensor, where: Tensor | None = None, dim: int = -1) -> Tensor:
    """The lower median, as :func:`quantile`."""
    if where is not None:
        values = values.where(where, torch.nan)
    return quantile(values.transpose(dim, -1), 0.5).transpose(dim, -1)


def thinned(matrix: Tensor) -> Tensor:
    """Some thousands of the entries of each (n1, n2), from all its rows and columns alike."""
    return matrix.flatten(-2)[..., :: _thinning_step(*map(operator.index, matrix.shape[-2:]))]


def _thinning_step(rows: int, columns: int) -> int:
    step = rows * columns // _THINNED_ENTRIES + 1
    while math.gcd(step, columns) > 1:
        step += 1
    return step


@device_constants
def _far_entries(rows: int, columns: int) -> tuple[np.ndarray]:
    """For each thinned entry, three others in its row and three in its column, (2, 3, count)."""
    row, column = np.divmod(np.arange(0, rows * columns, _thinning_step(rows, columns)), columns)
    quarters = np.arange(1, 4)[:, None]
    in_row = row * columns + (column + quarters * columns // 4) % columns
    in_column = (row + quarters * rows // 4) % rows * columns + column
    return (np.stack([in_row, in_column]),)


def thinned_live(matrix: Tensor, observed: Tensor | None) -> Tensor:
    """Which of the thinned entries show the noise: not those of a stuck row or column."""
    rows, columns = map(operator.index, matrix.shape[-2:])
    (others,) = _far_entries(matrix.device, torch.int64, rows, columns)
    is_equal = matrix.flatten(-2)[..., others] == thinned(matrix)[..., None, None, :]
    stuck_row, stuck_column = is_equal.all(-2).unbind(-2)
    live = ~(stuck_row & (columns >= _SHORTEST_STUCK)) & ~(stuck_column & (rows >= _SHORTEST_STUCK))
    return live if observed is None else live & (thinned(observed) > 0)


def typical_residual(residual: Tensor, live: Tensor, share: float = 0.5) -> Tensor:
    """A quantile of the absolute values where :func:`thinned_live` is true, (..., 1, 1)."""
    return quantile(thinned(residual).abs(), share, live).nan_to_num(0)[..., None]


def typical_size(matrix: Tensor, observed: Tensor | None, share: float = 0.5) -> Tensor:
    """A quantile of the observed entries' absolute values, (..., 1, 1)."""
    seen = None if observed is None else thinned(observed) > 0
    return quantile(thinned(matrix).abs(), share, seen).nan_to_num(0)[..., None]


@accelerated
def dominance(columns: Tensor) -> Tensor:
    """The energy of the offset, of the variation, and of that at the usual spread, (..., 3)."""
    centre = median(columns)
    spread = MAD_TO_DEVIATION * median((columns - centre).abs())
    sizes = torch.cat([centre, spread], -1).nan_to_num(0)
    squares = (sizes / ones_for_zeros(sizes.abs().amax((-2, -1), True))).square()
    spreads = squares[..., 1]
    usual = median(spreads, spreads > 0) * (spreads > 0).sum(-1, keepdim=True)
    return torch.cat([squares.sum(-2), usual], -1)

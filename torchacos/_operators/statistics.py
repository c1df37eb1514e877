"""Order statistics that are deterministic on CUDA, and that ONNX and MPS have the operators for."""

import torch
from torch import Tensor

from .._base.numerics import MYRIAD, in_myriads, ones_for_zeros
from .._base.runtime import readable, size
from .._base.tuning import MAD_TO_DEVIATION
from .._kernels import accelerated, cpu, cuda
from .random import some_columns

_THINNED_SIDE = 90
_STILL = 1e-4  # of the spread of all entries: those that differ by less are equal
_MIDDLE = 0.4, 0.6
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


def thinned_grid(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    """Random rows and columns that cross in some thousands of entries, if it has more."""
    rows, columns = map(size, matrix.shape[-2:])
    if rows * columns <= _THINNED_SIDE**2:
        return None
    height = max(_THINNED_SIDE, _THINNED_SIDE**2 // columns)
    width = max(_THINNED_SIDE, _THINNED_SIDE**2 // rows)
    return some_columns(rows, height, 0, matrix.device), some_columns(
        columns, width, 1, matrix.device
    )


def _on_grid(matrix: Tensor) -> Tensor:
    grid = thinned_grid(matrix)
    return matrix if grid is None else _crossings(matrix, *grid)


def _crossings(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Whole rows of the memory are the cheaper to take first."""
    if readable(matrix) and matrix.stride(-1) != 1:
        return matrix.mT.index_select(-2, columns).index_select(-1, rows).mT
    return matrix.index_select(-2, rows).index_select(-1, columns)


def thinned(matrix: Tensor) -> Tensor:
    """The entries of each (n1, n2) on its :func:`thinned_grid`, in a row."""
    return _on_grid(matrix).flatten(-2)


def thinned_product(left: Tensor, right: Tensor, like: Tensor) -> Tensor:
    """Those of ``left @ right.mT``, which has the shape of ``like``."""
    if (grid := thinned_grid(like)) is not None:
        left = left.index_select(-2, grid[0])
        right = right.index_select(-2, grid[1])
    return (left @ right.mT).flatten(-2)


def thinned_live(matrix: Tensor, observed: Tensor | None) -> Tensor:
    """Which of the thinned entries show the noise: not those of a stuck row or column."""
    some = _on_grid(matrix.detach())
    live = torch.ones_like(some, dtype=torch.bool) if observed is None else _on_grid(observed) > 0
    rounding = _STILL * (some - some.mean((-2, -1), True)).abs().mean((-2, -1), True)
    for axis in (-2, -1):
        length = size(some.shape[axis])
        if length >= _SHORTEST_STUCK:
            others = [some.roll(-(quarter * length // 4), axis) for quarter in (1, 2, 3)]
            differ = [(some - other).abs() > rounding for other in others]
            live = live & (differ[0] | differ[1] | differ[2])
    return live.flatten(-2)


def smooth_median(values: Tensor, where: Tensor) -> Tensor:
    """The mean of the middle fifth, whose gradient is not that of one chance entry."""
    counted = values.detach().where(where, torch.nan)
    low, high = (order_statistic(counted, share) for share in _MIDDLE)
    is_middle = (counted >= low) & (counted <= high)
    return values.where(is_middle, 0).sum(-1, True) / is_middle.sum(-1, True).clamp_min(1)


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

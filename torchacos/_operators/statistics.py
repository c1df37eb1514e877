"""Order statistics that are deterministic on CUDA, and that ONNX and MPS have the operators for."""

import math
import operator

import torch
from torch import Tensor

from .._core.numerics import MAD_TO_DEVIATION, ones_for_zeros
from .._kernels import accelerated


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


def thinned(matrix: Tensor, most: int = 20_000) -> Tensor:
    """About ``most`` entries of each (n1, n2), from all its rows and columns alike."""
    rows, columns = map(operator.index, matrix.shape[-2:])
    step = rows * columns // most + 1
    while math.gcd(step, columns) > 1:
        step += 1
    return matrix.flatten(-2)[..., ::step]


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

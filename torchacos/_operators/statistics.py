"""Order statistics that are deterministic on CUDA, and that ONNX and MPS have the operators for."""

import torch
from torch import Tensor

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

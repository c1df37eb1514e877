"""Bringing samples of any scale to a moderate size."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import column_peaks, result_dtype
from .._kernels import accelerated, cuda
from .._runtime.devices import needs_gradient, surely_none
from .._runtime.diagnostics import require_finite
from .linear import Matrix, product
from .sparse import Sparse


def sample_peak(matrix: Tensor) -> Tensor:
    """The divisor (...,) with which a sample's squares neither overflow nor vanish, or NaN."""
    peak = column_peaks(matrix).amax(-1)
    return peak.where(peak >= torch.finfo(peak.dtype).tiny, 1.0).where(peak < torch.inf, torch.nan)


class Rescaled(NamedTuple):
    matrix: Tensor
    peak: Tensor
    spoilt: Tensor  # the samples that are not finite


def rescale(matrix: Tensor) -> Rescaled:
    """Divide each (n1, n2) sample by its :func:`sample_peak`.

    A sample that is not finite becomes zeros, which no decomposition refuses.
    """
    scaled, peak = divide_by_peak(matrix)
    require_finite(spoilt := peak.isnan())
    return Rescaled(scaled, peak, spoilt)


@accelerated(cuda=cuda.safeguards.divide_by_peak)
def divide_by_peak(matrix: Tensor) -> tuple[Tensor, Tensor]:
    peak = sample_peak(matrix)
    divisor = peak[..., None, None]
    if surely_none(spoilt := divisor.isnan()):
        return matrix / divisor, peak
    return (matrix / divisor.nan_to_num(1)).masked_fill(spoilt, 0), peak


def scaled_back(values: Tensor, peak: Tensor) -> Tensor:
    """``values`` times their samples' peaks. A NaN peak must not reach gradients as 0 × NaN."""
    peak = peak.view((*peak.shape, *[1] * (values.ndim - peak.ndim)))
    if not needs_gradient(values):
        return values * peak
    return (values * peak.nan_to_num(1)).masked_fill(peak.isnan(), torch.nan)


def product_by_sample(left: Tensor, right: Matrix) -> Tensor:
    """:func:`product`, where a sample that is not finite adds nothing to ``left``'s gradient."""
    if isinstance(right, Sparse) or not needs_gradient(left):
        return product(left, right)
    spoilt = sample_peak(right.to(result_dtype(right))).isnan()[..., None, None]
    if surely_none(spoilt):
        return product(left, right)
    return product(left, right.masked_fill(spoilt, 0)).masked_fill(spoilt, torch.nan)

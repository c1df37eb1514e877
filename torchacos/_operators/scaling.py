"""Bringing samples of any scale to a moderate size."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import column_peaks
from .._kernels import accelerated
from .._runtime.devices import surely_none
from .._runtime.diagnostics import require_finite


@accelerated
def sample_peak(matrix: Tensor) -> Tensor:
    """The divisor (...,) with which a sample's squares neither overflow nor vanish, or NaN."""
    peak = column_peaks(matrix).amax(-1)
    return peak.where(peak >= torch.finfo(peak.dtype).tiny, 1.0).where(peak < torch.inf, torch.nan)


class Rescaled(NamedTuple):
    matrix: Tensor
    peak: Tensor


def rescale(matrix: Tensor) -> Rescaled:
    """Divide each (n1, n2) sample by its :func:`sample_peak`.

    A sample that is not finite becomes zeros, which no decomposition refuses.
    """
    peak = sample_peak(matrix.detach())
    require_finite(peak)
    divisor = peak[..., None, None]
    if surely_none(spoilt := divisor.isnan()):
        return Rescaled(matrix / divisor, peak)
    return Rescaled((matrix / divisor.nan_to_num(1)).masked_fill(spoilt, 0), peak)

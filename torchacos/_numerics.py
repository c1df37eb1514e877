"""Floating-point care: working precision, scaling, and norms with finite gradients."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ._checks import require_finite
from ._constants import traced_as_constant


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type == "meta":
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


@traced_as_constant
def _float32_products_are_lossy(device_type: str) -> bool:
    backend: Any = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision not in ("ieee", "none")


def result_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32


def to_working(tensor: Tensor) -> Tensor:
    """Convert to float32, or to float64 where the caller has allowed TF32 products.

    Widening leaves the global flags alone, so it is thread-safe and holds in the backward pass.
    """
    if _float32_products_are_lossy(tensor.device.type):
        return tensor.double()
    return tensor.to(result_dtype(tensor))


def product(left: Tensor, right: Tensor) -> Tensor:
    """A matrix product in full precision, on the device and in the precision of ``right``."""
    with without_autocast(right.device):
        working = to_working(right)
        return (left.to(working) @ working).to(result_dtype(right))


def root(squares: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero: the subgradient of a norm."""
    return squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt() * (squares > 0)


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-2)


def column_norms(matrix: Tensor) -> Tensor:
    # On a CPU this is many times faster than vector_norm across a strided dimension.
    return root(column_dots(matrix, matrix))


def divisor(scale: Tensor) -> Tensor:
    """Replace zeros by ones, so that an all-zero sample divides to zero."""
    return torch.where(scale > 0, scale, 1.0)


def column_peaks(matrix: Tensor) -> Tensor:
    """Each column's largest absolute value, detached, with no temporary of the matrix's size."""
    values = matrix.detach()
    return torch.maximum(values.amax(-2), -values.amin(-2))


def sample_peak(peaks: Tensor, *, strict: bool) -> Tensor:
    """From column peaks, the divisor (...,) with which squares neither overflow nor vanish.

    A sample that is not finite raises an error if ``strict``. Otherwise its divisor is NaN.
    """
    peak = peaks.amax(-1)
    finite = peak.isfinite()
    if strict:
        require_finite(finite)
    return peak.where(peak >= torch.finfo(peak.dtype).tiny, 1.0).where(finite, torch.nan)


def rescale(matrix: Tensor, *, strict: bool) -> tuple[Tensor, Tensor]:
    """Divide each (n1, n2) sample by its :func:`sample_peak`, and return that too.

    A sample that is not finite becomes zeros, which no decomposition refuses.
    """
    peak = sample_peak(column_peaks(matrix), strict=strict)
    if not strict:
        matrix = matrix.where(peak.isfinite()[..., None, None], 0.0)
    return matrix / divisor(peak)[..., None, None], peak


def quantile(values: Tensor, share: float) -> Tensor:
    """An order statistic of the last dimension, which is kept with size one."""
    return values.kthvalue(max(math.ceil(share * values.shape[-1]), 1), keepdim=True).values

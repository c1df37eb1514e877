"""Floating-point care: working precision, scaling, and norms with finite gradients."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .internals import traced_as_constant
from .runtime import half_precision_of, is_recorded, is_remote, kernel_setting, widest_float

MYRIAD = 10_000


def parts_of(count: int, size: int) -> int:
    """How many parts of at most ``size`` it takes to hold ``count``."""
    return -(-count // size)


def in_myriads(share: float) -> int:
    """Ranks are found in integers, since float32 cannot count the columns of a large matrix."""
    return round(share * MYRIAD)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def in_half_if_faster(values: Tensor) -> AbstractContextManager[Any]:
    """For a frozen backbone, whose products take half the time on a device that has such a type."""
    dtype = half_precision_of(values.device)
    if dtype is None or values.dtype != torch.float32 or is_recorded():
        return nullcontext()
    kind = values.device.type
    return nullcontext() if torch.is_autocast_enabled(kind) else torch.autocast(kind, dtype)


@traced_as_constant
def products_are_lossy(device_type: str) -> bool:
    """Whether the caller has allowed TF32 or bfloat16 in float32 products."""
    if device_type not in ("cpu", "cuda") or is_recorded():
        return False
    on_gpu = device_type == "cuda" or kernel_setting() == "triton"
    backend: Any = torch.backends.cuda if on_gpu else torch.backends.mkldnn
    return backend.matmul.fp32_precision not in ("ieee", "none")


def result_dtype(tensor: Tensor) -> torch.dtype:
    """Of real results."""
    return torch.float64 if tensor.dtype in (torch.float64, torch.complex128) else torch.float32


def to_working(tensor: Tensor) -> Tensor:
    """Convert to float32, or to float64 where the caller has allowed TF32 products.

    Widening leaves the global flags alone, so it is thread-safe and holds in the backward pass.
    """
    return tensor.to(working_dtype(tensor))


def working_dtype(tensor: Tensor) -> torch.dtype:
    is_lossy = products_are_lossy(tensor.device.type)
    return widest_float(tensor.device) if is_lossy else result_dtype(tensor)


def in_result_precision(tensor: Tensor) -> Tensor:
    """Real or complex, in single precision at least."""
    dtype = result_dtype(tensor)
    return tensor.to(torch.promote_types(dtype, torch.complex64) if tensor.is_complex() else dtype)


def widen(tensor: Tensor) -> Tensor:
    return tensor.to(widest_float(tensor.device))


def root(squares: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero: the subgradient of a norm."""
    smallest = torch.finfo(torch.float32 if is_recorded() else squares.dtype).tiny
    return squares.clamp_min(smallest).sqrt() * (squares > 0)


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-2)


def column_norms(matrix: Tensor) -> Tensor:
    # On a CPU this is many times faster than vector_norm across a strided dimension.
    return root(column_dots(matrix, matrix))


def ones_for_zeros(scale: Tensor) -> Tensor:
    """A divisor with which an all-zero sample divides to zero."""
    return torch.where(scale > 0, scale, 1.0)


def largest_sizes(values: Tensor, dimensions: int | tuple[int, ...]) -> Tensor:
    """The largest absolute values, detached, with no temporary of the input's size."""
    values = values.detach()
    if is_remote(values) and values.is_floating_point() and not is_recorded():  # one launch
        return torch.linalg.vector_norm(values, torch.inf, dimensions)
    return torch.maximum(values.amax(dimensions), -values.amin(dimensions))


def column_peaks(matrix: Tensor) -> Tensor:
    return largest_sizes(matrix, -2)


def column_lengths(matrix: Tensor) -> Tensor:
    """:func:`column_norms` of real or complex columns, whatever their scales."""
    parts = torch.cat([matrix.real, matrix.imag], -2) if matrix.is_complex() else matrix
    peaks = ones_for_zeros(column_peaks(parts))
    return column_norms(parts / peaks.unsqueeze(-2)) * peaks


def masked(values: Tensor, mask: Tensor | None) -> Tensor:
    return values if mask is None else values * mask


def unit_columns(matrix: Tensor) -> Tensor:
    """Each column at length 1, or zero, whatever its scale."""
    matrix = matrix / ones_for_zeros(column_peaks(matrix)).unsqueeze(-2)
    return matrix / ones_for_zeros(column_norms(matrix)).unsqueeze(-2)


def flatten_batch(tensor: Tensor, dimensions: int = 2) -> Tensor:
    """Merge all but the last ``dimensions`` into one, which may be of size 0 or 1."""
    return tensor.unsqueeze(0).flatten(0, -dimensions - 1)

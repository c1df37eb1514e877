"""Products in full precision, and choices of columns."""

from typing import Any

import torch
from torch import Tensor

from .._core.numerics import products_are_lossy, result_dtype, to_working, without_autocast
from .._kernels import cpu
from .._kernels.route import MOST_CPU_ROWS, on_cpu
from .sparse import Sparse

Matrix = Tensor | Sparse
# Where products must be widened to float64, this many entries are at a time.
_WIDENED_ENTRIES = 2**22
_FEWEST_KERNEL_COLUMNS = 64


def flatten_batch(tensor: Tensor, dimensions: int = 2) -> Tensor:
    """Merge all but the last ``dimensions`` into one, which may be of size 0 or 1."""
    return tensor.unsqueeze(0).flatten(0, -dimensions - 1)


def product(left: Tensor, right: Matrix) -> Tensor:
    """A matrix product in full precision, on the device and in the precision of ``right``."""
    if isinstance(right, Sparse):
        return right.premultiplied(left)
    if _suits_kernel(left, right):
        left = flatten_batch(left.to(right).expand(*right.shape[:-2], -1, -1))
        found = cpu.product(left, flatten_batch(right))
        return found.view(*right.shape[:-2], *found.shape[1:])
    if (
        products_are_lossy(right.device.type)
        and right.ndim > 1
        and right.numel() > _WIDENED_ENTRIES
    ):
        width = max(_WIDENED_ENTRIES * right.shape[-1] // right.numel(), 1)
        return torch.cat([_product(left, part) for part in right.split(width, -1)], -1)
    return _product(left, right)


def _product(left: Tensor, right: Tensor) -> Tensor:
    with without_autocast(right.device):
        working = to_working(right)
        return (left.to(working) @ working).to(result_dtype(right))


def _suits_kernel(left: Tensor, right: Tensor) -> bool:
    """A few rows times long contiguous ones, which is what a sketch is."""
    return (
        on_cpu(right, left)
        and right.ndim >= left.ndim >= 2
        and left.shape[:-2] in ((), right.shape[:-2])
        and left.shape[-1] == right.shape[-2] > 0
        and left.shape[-2] <= MOST_CPU_ROWS
        and right.shape[-1] >= _FEWEST_KERNEL_COLUMNS
        and right.stride(-1) == 1
    )


def take_columns(matrix: Any, columns: Tensor) -> Any:
    """Columns (n,) or (..., n) of a matrix, or ``None`` of no matrix."""
    if matrix is None:
        return None
    if isinstance(matrix, Sparse):
        return matrix.dense_columns(columns)
    return matrix.gather(-1, columns.to(matrix.device).unsqueeze(-2).expand(*matrix.shape[:-1], -1))

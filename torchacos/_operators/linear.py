"""Products in full precision, and choices of columns."""

import torch
from torch import Tensor

from .._core.numerics import products_are_lossy, result_dtype, to_working, without_autocast
from .._kernels import accelerated, cpu, cuda
from .sparse import Sparse

Matrix = Tensor | Sparse
# Where products must be widened to float64, this many entries are at a time.
_WIDENED_ENTRIES = 2**22


def product(left: Tensor, right: Matrix) -> Tensor:
    """A matrix product in full precision, on the device and in the precision of ``right``."""
    return right.premultiplied(left) if isinstance(right, Sparse) else multiply(left, right)


@accelerated(cpu=cpu.matrices.multiply, cuda=cuda.matrices.multiply)
def multiply(left: Tensor, right: Tensor) -> Tensor:
    if (
        products_are_lossy(right.device.type)
        and right.ndim > 1
        and right.numel() > _WIDENED_ENTRIES
    ):
        width = max(_WIDENED_ENTRIES * right.shape[-1] // right.numel(), 1)
        return torch.cat([_multiply(left, part) for part in right.split(width, -1)], -1)
    return _multiply(left, right)


def _multiply(left: Tensor, right: Tensor) -> Tensor:
    with without_autocast(right.device):
        working = to_working(right)
        return (left.to(working) @ working).to(result_dtype(right))


def take_columns(matrix: Matrix, columns: Tensor) -> Tensor:
    """Columns (n,) or (..., n) of a matrix."""
    if isinstance(matrix, Sparse):
        return matrix.dense_columns(columns)
    return matrix.gather(-1, columns.to(matrix.device).unsqueeze(-2).expand(*matrix.shape[:-1], -1))

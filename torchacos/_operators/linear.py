"""Matrices in memory: their products in full precision, their columns, and their scale."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.checks import as_observed, check_shape
from .._base.diagnostics import require_finite
from .._base.numerics import (
    largest_sizes,
    products_are_lossy,
    result_dtype,
    to_working,
    without_autocast,
)
from .._base.runtime import can_look, needs_gradient, surely_none
from .._kernels import accelerated, cpu, cuda
from .blocks import new_like
from .sparse import Sparse, as_sparse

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


@dataclass(slots=True)  # torch 2.9 cannot compile the properties of a named tuple
class MaskedMatrix:
    """A matrix in memory. :class:`Chunks` has the same methods, for one that is not."""

    matrix: Any  # a tensor, which is zero where it is missing, or a `Sparse`
    mask: Tensor | None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.matrix, self.mask))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def n2(self) -> int:
        return self.matrix.shape[-1]

    @property
    def device(self) -> torch.device:
        return (self.matrix.values if isinstance(self.matrix, Sparse) else self.matrix).device

    def take(self, columns: Tensor) -> "MaskedMatrix":
        """Dense columns."""
        mask = None if self.mask is None else take_columns(self.mask, columns)
        return MaskedMatrix(take_columns(self.matrix, columns), mask)

    def map(self, change: Callable[["MaskedMatrix"], "MaskedMatrix"]) -> "MaskedMatrix":
        return change(self)

    def collect(
        self, measure: Callable[["MaskedMatrix"], tuple[Tensor, ...]]
    ) -> tuple[Tensor, ...]:
        """What ``measure`` finds for each column of a dense matrix."""
        return measure(self.dense())

    def dense(self) -> "MaskedMatrix":
        return self if isinstance(self.matrix, Tensor) else self.take(torch.arange(self.n2))

    def without_padding(self, valid: Tensor | None) -> "MaskedMatrix":
        """With observed zeros in the columns that are not ``valid``, (..., n2)."""
        if valid is None:
            return self
        if isinstance(self.matrix, Sparse):
            values = self.matrix.values.where(valid.flatten()[self.matrix.places], 0)
            return MaskedMatrix(self.matrix._replace(values=values), None)
        valid = valid.unsqueeze(-2)
        zeros = torch.zeros((), dtype=self.matrix.dtype, device=self.device)
        mask = None if self.mask is None else self.mask | ~valid
        return MaskedMatrix(self.matrix.where(valid, zeros), mask)


def as_masked(value: object, mask: object, rows: int, name: str = "matrix") -> MaskedMatrix:
    """Check a dense, masked or sparse matrix (..., rows, n2)."""
    sparse = as_sparse(value)
    if sparse is None:
        return MaskedMatrix(*as_observed(value, mask, rows, name))
    check_shape(sparse.shape, rows, name)
    if mask is not None:
        raise ValueError("a sparse matrix's absent entries are zeros: to mask it, make it dense")
    return MaskedMatrix(sparse, None)


def sample_peak(matrix: Tensor) -> Tensor:
    """The divisor (...,) with which a sample's squares neither overflow nor vanish, or NaN."""
    peak = largest_sizes(matrix, (-2, -1))
    return peak.where(peak >= torch.finfo(peak.dtype).tiny, 1.0).where(peak < torch.inf, torch.nan)


class Rescaled(NamedTuple):
    matrix: Tensor
    peak: Tensor
    non_finite: Tensor  # the samples that are not finite


def rescale(matrix: Tensor) -> Rescaled:
    """Divide each (n1, n2) sample by its :func:`sample_peak`.

    A sample that is not finite becomes zeros, which no decomposition refuses.
    """
    if matrix.is_complex():
        parts, peak, non_finite = rescale(torch.cat([matrix.real, matrix.imag], -2))
        return Rescaled(torch.complex(*parts.chunk(2, -2)), peak, non_finite)
    scaled, peak = divide_by_peak(matrix)
    non_finite = peak.isnan()
    require_finite(non_finite)
    return Rescaled(scaled, peak, non_finite)


@accelerated(cuda=cuda.safeguards.divide_by_peak)
def divide_by_peak(matrix: Tensor) -> tuple[Tensor, Tensor]:
    peak = sample_peak(matrix)
    divisor = peak[..., None, None]
    if surely_none(non_finite := divisor.isnan()):
        if needs_gradient(matrix):
            return matrix / divisor, peak
        return torch.div(matrix, divisor, out=new_like(matrix)), peak
    return (matrix / divisor.nan_to_num(1)).masked_fill(non_finite, 0), peak


def scaled_back(values: Tensor, peak: Tensor, *, in_place: bool = False) -> Tensor:
    """``values`` times their samples' peaks. A NaN peak must not reach gradients as 0 × NaN.

    ``in_place`` says that the caller has no more use for ``values``.
    """
    peak = peak.view((*peak.shape, *[1] * (values.ndim - peak.ndim)))
    if not needs_gradient(values):
        return values.mul_(peak) if in_place and can_look(values) else values * peak
    return (values * peak.nan_to_num(1)).masked_fill(peak.isnan(), torch.nan)


def product_by_sample(left: Tensor, right: Matrix) -> Tensor:
    """:func:`product`, where a sample that is not finite adds nothing to ``left``'s gradient."""
    if isinstance(right, Sparse) or not needs_gradient(left):
        return product(left, right)
    non_finite = sample_peak(right.to(result_dtype(right))).isnan()[..., None, None]
    if surely_none(non_finite):
        return product(left, right)
    return product(left, right.masked_fill(non_finite, 0)).masked_fill(non_finite, torch.nan)

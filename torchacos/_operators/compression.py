"""The matrix A with which ACOS compresses one number a column into p numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.draws import Form, random_stream, sized_constants
from .._base.internals import is_fake
from .._base.naming import public
from .._base.numerics import result_dtype, to_working
from .._base.runtime import is_recorded, load_linalg
from .linear import product
from .random import draw_matrix, random_signs, random_subset

COMPRESSIONS = ("gaussian", "rademacher", "sparse", "fft")
_MOST_DENSE_ENTRIES = 2**28


# These are not frozen, since the compiler of torch 2.9 cannot build a frozen dataclass.
@public("torchacos.parts")
@dataclass
class DenseCompression:
    """A as an array. The solver works with Q = W A, whose rows are orthonormal.

    That leaves the solutions of A c = y as they are, and makes the LASSO well conditioned.
    """

    raw: Tensor
    whitener: Tensor
    orthonormal: Tensor

    @property
    def columns(self) -> int:
        return self.raw.shape[1]

    def __call__(self, values: Tensor) -> Tensor:
        """Apply A to the last dimension: (..., n2) to (..., p)."""
        return product(values, self.raw.mT)

    def to_dense(self) -> Tensor:
        """A itself, (p, n2)."""
        return self.raw.clone()

    def whiten(self, measured: Tensor) -> Tensor:
        """From A c to Q c."""
        return product(measured, self.whitener.mT)

    def analyse(self, values: Tensor) -> Tensor:
        """Q times the last dimension."""
        return values @ self.orthonormal.mT

    def synthesise(self, measured: Tensor) -> Tensor:
        """Qᵀ times the last dimension."""
        return measured @ self.orthonormal


@public("torchacos.parts")
@dataclass
class FastCompression:
    """A as random signs, a Hartley transform and a choice of outputs; its rows are orthonormal."""

    signs: Tensor
    rows: Tensor

    @property
    def columns(self) -> int:
        return self.signs.shape[0]

    def __call__(self, values: Tensor) -> Tensor:
        """Apply A to the last dimension: (..., n2) to (..., p)."""
        return self.analyse(to_working(values)).to(result_dtype(values))

    def to_dense(self) -> Tensor:
        """A itself, (p, n2)."""
        return self.synthesise(torch.eye(len(self.rows)).to(self.signs))

    def whiten(self, measured: Tensor) -> Tensor:
        return measured

    def analyse(self, values: Tensor) -> Tensor:
        return _hartley(values * self.signs).index_select(-1, self.rows)

    def synthesise(self, measured: Tensor) -> Tensor:
        zeros = measured.new_zeros(*measured.shape[:-1], len(self.signs))
        return _hartley(zeros.index_copy(-1, self.rows, measured)) * self.signs


Compression = DenseCompression | FastCompression


def converted(compression: Compression, like: Tensor) -> Compression:
    """The same A, for a solver that works in the dtype of ``like``."""
    if isinstance(compression, FastCompression):
        return compression
    return DenseCompression(compression.raw, compression.whitener, compression.orthonormal.to(like))


def _hartley(values: Tensor) -> Tensor:
    if not is_recorded() and values.numel() == 0:  # FFT libraries refuse an empty batch
        return values
    parts = torch.view_as_real(torch.fft.fft(values, norm="ortho"))
    return parts[..., 0] - parts[..., 1]


def whitened(matrix: Any) -> tuple[Any, Any, Any]:
    """A, a W that makes its rows orthonormal (or zero, if they are dependent), and W A.

    It takes a float64 array, or a tensor so that a GPU does the work.
    """
    linalg: Any = torch.linalg if isinstance(matrix, Tensor) else np.linalg
    gram = matrix @ matrix.T
    try:
        factor = linalg.cholesky(gram)
        if factor.diagonal().min() > 1e-4 * factor.diagonal().max():
            whitener = linalg.inv(factor)
            return matrix, whitener, whitener @ matrix
    except linalg.LinAlgError:
        pass
    values, vectors = linalg.eigh(gram)
    independent = values > 1e-10 * values[-1]
    whitener = (vectors * independent / (values * independent + ~independent) ** 0.5) @ vectors.T
    return matrix, whitener, whitener @ matrix


@sized_constants(lambda rows, columns: [([columns], None), ([rows], torch.int64)], sizes=2)
def _draw_fast(rows: int, columns: int, seed: int) -> tuple[Any, ...]:
    stream = random_stream(seed, "compression")
    return random_signs(stream, columns), random_subset(stream, rows, columns)


def _dense_forms(rows: int, columns: int) -> list[Form]:
    return [([rows, columns], None), ([rows, rows], None), ([rows, columns], None)]


@sized_constants(_dense_forms, sizes=2)
def _draw(rows: int, columns: int, kind: str, seed: int, gpu: int | None) -> tuple[Any, ...]:
    matrix: Any = draw_matrix(kind, rows, columns, random_stream(seed, "compression"))
    if gpu is not None and not is_recorded() and not is_fake(torch.empty(0)):
        load_linalg(matrix := torch.from_numpy(matrix).to(torch.device("cuda", gpu)))
    return whitened(matrix)


def draw_fast_compression(rows: int, columns: int, seed: int, like: Tensor) -> FastCompression:
    return FastCompression(*_draw_fast(like.device, like.dtype, rows, columns, seed))


def draw_compression(kind: str, rows: int, columns: int, seed: int, like: Tensor) -> Compression:
    if kind == "fft":
        return draw_fast_compression(rows, columns, seed, like)
    if rows * columns > _MOST_DENSE_ENTRIES:
        raise ValueError(
            f"a {kind} A of {rows} × {columns} would take {rows * columns * 8 / 2**30:.0f} GiB: "
            "pass compression='fft', which needs no such array"
        )
    gpu = like.device.index if like.is_cuda else None
    return DenseCompression(*_draw(like.device, like.dtype, rows, columns, kind, seed, gpu))

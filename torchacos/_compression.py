"""The matrix A with which ACOS compresses one number a column into p numbers."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ._constants import device_constants, random_stream
from ._numerics import product, result_dtype, to_working
from ._sketches import draw_matrix, random_signs, random_subset

COMPRESSIONS = ("gaussian", "rademacher", "sparse", "fft")
_MOST_DENSE_ENTRIES = 2**28


@dataclass
class DenseCompression:
    """A as an array. The solver works with Q = W A, whose rows are orthonormal.

    That leaves the solutions of A c = y as they are, and makes the LASSO well conditioned.
    """

    raw: Tensor
    whitener: Tensor
    orthonormal: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        """Apply A to the last dimension: (..., n2) to (..., p)."""
        return product(values, self.raw.mT)

    def to_dense(self) -> Tensor:
        """A itself, (p, n2)."""
        return self.raw.clone()

    def _whiten(self, measured: Tensor) -> Tensor:
        return measured @ self.whitener.mT

    def _analyse(self, values: Tensor) -> Tensor:
        return values @ self.orthonormal.mT

    def _synthesise(self, measured: Tensor) -> Tensor:
        return measured @ self.orthonormal


@dataclass
class FastCompression:
    """A as random signs, a Hartley transform and a choice of outputs; its rows are orthonormal."""

    signs: Tensor
    rows: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        """Apply A to the last dimension: (..., n2) to (..., p)."""
        return self._analyse(to_working(values)).to(result_dtype(values))

    def to_dense(self) -> Tensor:
        """A itself, (p, n2)."""
        return self._synthesise(torch.eye(len(self.rows)).to(self.signs))

    def _whiten(self, measured: Tensor) -> Tensor:
        return measured

    def _analyse(self, values: Tensor) -> Tensor:
        return _hartley(values * self.signs).index_select(-1, self.rows)

    def _synthesise(self, measured: Tensor) -> Tensor:
        zeros = measured.new_zeros(*measured.shape[:-1], len(self.signs))
        return _hartley(zeros.index_copy(-1, self.rows, measured)) * self.signs


Compression = DenseCompression | FastCompression


def _hartley(values: Tensor) -> Tensor:
    if values.numel() == 0:  # FFT libraries refuse an empty batch
        return values
    parts = torch.view_as_real(torch.fft.fft(values, norm="ortho"))
    return parts[..., 0] - parts[..., 1]


def whitened(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, the W that makes its rows orthonormal (or zero, if they are dependent), and W A."""
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    independent = values > 1e-10 * values[-1]
    whitener = (vectors * independent / np.sqrt(np.where(independent, values, 1))) @ vectors.T
    return matrix, whitener, whitener @ matrix


@device_constants
def _draw(kind: str, rows: int, columns: int, seed: int) -> tuple[np.ndarray, ...]:
    stream = random_stream(seed, "compression")
    if kind == "fft":
        return random_signs(stream, columns), random_subset(stream, rows, columns)
    return whitened(draw_matrix(kind, rows, columns, stream))


def draw_compression(kind: str, rows: int, columns: int, seed: int, like: Tensor) -> Compression:
    if kind == "fft":
        return FastCompression(*_draw(like.device, like.dtype, kind, rows, columns, seed))
    if rows * columns > _MOST_DENSE_ENTRIES:
        raise ValueError(
            f"a {kind} A of {rows} × {columns} would take {rows * columns * 8 / 2**30:.0f} GiB: "
            "pass compression='fft', which needs no such array"
        )
    return DenseCompression(*_draw(like.device, like.dtype, kind, rows, columns, seed))

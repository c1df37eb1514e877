"""Stored random matrices."""

import numpy as np
import torch
from torch import Tensor

from .._core.checks import as_tensor

SKETCHES = ("gaussian", "rademacher", "rows", "sparse", "fft")
_SPARSE_ENTRIES_PER_COLUMN = 8


def random_signs(stream: np.random.RandomState, *shape: int) -> np.ndarray:
    return np.where(stream.random_sample(shape) < 0.5, -1.0, 1.0)


def random_subset(stream: np.random.RandomState, size: int, total: int) -> np.ndarray:
    return np.sort(stream.permutation(total)[:size])


def draw_matrix(kind: str, rows: int, columns: int, stream: np.random.RandomState) -> np.ndarray:
    """A (rows, columns) matrix that keeps norms on average, or for ``"rows"`` picks entries."""
    if kind == "gaussian":
        return stream.standard_normal((rows, columns)) / np.sqrt(rows)
    if kind == "rademacher":
        return random_signs(stream, rows, columns) / np.sqrt(rows)
    if kind == "rows":
        return 1.0 * (random_subset(stream, rows, columns)[:, None] == np.arange(columns))
    if kind == "sparse":
        # Kane and Nelson's block construction: each column has one sign in each block of rows.
        blocks = min(_SPARSE_ENTRIES_PER_COLUMN, (rows + 1) // 2)
        edges = np.arange(blocks + 1)[:, None] * rows // blocks
        places = edges[:-1] + (stream.random_sample((blocks, columns)) * np.diff(edges, axis=0))
        matrix = np.zeros((rows, columns))
        matrix[places.astype(int), np.arange(columns)] = random_signs(stream, blocks, columns)
        return matrix / np.sqrt(blocks)
    # Random signs, then random rows of the Hartley transform: the real form of the FFT.
    signs, picked = random_signs(stream, columns), random_subset(stream, rows, columns)
    angles = 2 * np.pi / columns * (np.outer(picked, np.arange(columns)) % columns)
    return (np.cos(angles) + np.sin(angles)) * signs / np.sqrt(rows)


def own_matrix(name: str, value: object, rows: int, columns: int | None = None) -> Tensor:
    """Check and copy a matrix of the caller's own."""
    matrix = as_tensor(name, value).detach()
    if matrix.ndim != 2 or len(matrix) != rows or columns not in (None, matrix.shape[1]):
        raise ValueError(
            f"expected {name} of shape ({rows}, {columns or 'n2'}), got {tuple(matrix.shape)}"
        )
    if not (matrix.isfinite().all() and matrix.any()):
        raise ValueError(f"{name} must be finite and not all zero")
    return matrix.to(torch.promote_types(matrix.dtype, torch.float32), copy=True)

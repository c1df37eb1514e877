"""Random matrices and random choices of columns, on which stored models depend."""

import numpy as np
import torch
from torch import Tensor

from .._base.checks import as_tensor
from .._base.draws import device_constants, random_stream, sized_constants
from .._base.runtime import size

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
    signs = random_signs(stream, columns)
    picked = random_subset(stream, rows, columns)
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


def _priorities(total: int, seed: int) -> np.ndarray:
    return random_stream(seed, "columns").random_sample(total)


def _first(priorities: np.ndarray, count: int) -> np.ndarray:
    return priorities <= np.partition(priorities, count - 1)[count - 1]


def _by_rate(total: int, rate: float, most: int | None, seed: int) -> np.ndarray:
    priorities = _priorities(total, seed)
    return _first(priorities, min(max(int(np.count_nonzero(priorities < rate)), 1), most or total))


@device_constants
def columns_by_rate(total: int, rate: float, most: int | None, seed: int) -> tuple[np.ndarray]:
    return (np.flatnonzero(_by_rate(total, rate, most, seed)),)


@sized_constants(lambda total: [([total], torch.bool)], sizes=1)
def is_drawn_by_rate(total: int, rate: float, most: int | None, seed: int) -> tuple[np.ndarray]:
    return (_by_rate(total, rate, most, seed),)


@sized_constants(lambda total, count: [([count], None)], sizes=2)
def _draw_first(total: int, count: int, seed: int) -> tuple[np.ndarray]:
    return (np.flatnonzero(_first(_priorities(total, seed), count)),)


@sized_constants(lambda total: [([total], None)], sizes=1)
def _turns(total: int, seed: int) -> tuple[np.ndarray]:
    return (_priorities(total, seed).argsort().argsort(),)


def some_columns(n2: int, count: int, seed: int, device: torch.device) -> Tensor:
    """The ``count`` columns that a random sample takes first."""
    return _draw_first(device, torch.int64, n2, min(count, n2), seed)[0]


def first_wanted(
    wanted: Tensor, count: int, seed: int, sizes: Tensor | None = None, valid: Tensor | None = None
) -> Tensor:
    """The same for each sample of a batch, among its ``wanted`` columns as far as they go.

    With ``sizes``, (..., 1), each takes only so many, and fills up with one that is not ``valid``.
    """
    n2 = size(wanted.shape[-1])
    # By their order among the wanted, so that padding does not change which are taken.
    order = (wanted.cumsum(-1) - 1).clamp_min(0)
    places = torch.arange(n2, device=wanted.device)
    turns = _turns(wanted.device, torch.int64, n2, seed)[0][order].where(wanted, n2 + places)
    chosen = turns.topk(count, largest=False).indices
    if sizes is not None and valid is not None:
        filler = (places * ~valid).amax(-1, keepdim=True)
        chosen = chosen.where(places[:count] < sizes, filler)
    return chosen.sort().values

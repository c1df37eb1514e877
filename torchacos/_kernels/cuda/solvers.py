"""The GPU's solvers. They loop on the device, and so never wait for it."""

import torch
from torch import Tensor

from ..._base import tuning
from ..._base.numerics import flatten_batch
from ..registry import (
    fresh,
    new_flags,
    new_row,
    new_solution,
    new_spectrum,
    operator,
    register_backward,
    unflattened,
)
from . import examples
from .launch import as_float, block_for, block_size, gpu_kernel, launch, new_square_scratch, takes

_EIGH_BLOCKS = (4, 8, 16, 32, 64)
_BACKWARD_ROWS_PER_WARP = 4  # with more, many of its registers spill
_EIGH_ENTRIES_PER_WARP = 256
_LASSO_BLOCKS = (512, 1024, 2048, 4096)  # of unknowns, which a program holds in its registers


@operator("gpu_eigh")
def _eigh(gram: Tensor) -> tuple[Tensor, Tensor]:
    batch, rows, _ = gram.shape
    size = block_size(rows, _EIGH_BLOCKS[0])
    spectrum = new_spectrum(gram)
    scratch = new_square_scratch(gram, size)
    warps = max(size * size // _EIGH_ENTRIES_PER_WARP, 1)
    launch("eigen.eigh", batch, gram, *spectrum, scratch, rows, size, warps=warps)
    return spectrum


def _eigh_block(matrix: Tensor) -> int | None:
    fits = takes(matrix, dtypes=(torch.float32, torch.float64), differentiable=True)
    if not fits or matrix.shape[1] > _EIGH_BLOCKS[-1]:
        return None
    return block_size(matrix.shape[1], _EIGH_BLOCKS[0])


@gpu_kernel(
    _eigh_block,
    examples.gram_eigh,
    variants=_EIGH_BLOCKS,
    invariants=lambda values, vectors: [values, vectors * values[:, None] @ vectors.mT],
)
def gram_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    wide = matrix.double()
    return _eigh(wide @ wide.mT)


def _iterate(
    data: Tensor, lam: Tensor, steps: Tensor | None, tolerance: float, limit: int, record: bool
) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor, Tensor]:
    """The solution, the states and the spectra: with ``record``, those of every iteration."""
    batch, rows, columns = data.shape
    iterations = limit if steps is None else steps.shape[0]
    size = block_size(rows)
    solution = new_solution(data)
    states = data.new_empty(batch, 1 + iterations if record else 1, 2, rows, columns)
    spectra = data.new_empty(batch, iterations if record else 1, 2, size, size)
    tensors = data, lam, lam if steps is None else steps, *solution, states, spectra
    modes = int(steps is None), int(record)
    numbers = rows, columns, iterations, *modes, tolerance, *tuning.BY_COLUMN
    launch("pursuit.pursue", batch, *tensors, new_square_scratch(data), *numbers, size)
    return solution, states, spectra


@operator("gpu_pursue", shared=["steps"])
def _pursue(
    data: Tensor, lam: Tensor, steps: Tensor | None, tolerance: float, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    return _iterate(data, lam, steps, tolerance, limit, record=False)[0]


@operator("gpu_pursue_backward", shared=["steps"])
def _pursue_backward(
    data: Tensor,
    lam: Tensor,
    steps: Tensor,
    tolerance: float,
    of_low_rank: Tensor,
    of_objective: Tensor,
) -> tuple[Tensor, Tensor]:
    """It runs the iterations again, so that the forward pass keeps nothing but their input."""
    batch, rows, columns = data.shape
    _, states, spectra = _iterate(data, lam, steps, tolerance, 0, record=True)
    gradients = fresh(data), data.new_empty(batch, *steps.shape)
    of_state = data.new_empty(batch, 2, rows, columns)
    tensors = data, lam, steps, states, spectra, of_low_rank, of_objective, *gradients, of_state
    size = block_size(rows)
    sizes = rows, columns, steps.shape[0], size
    warps = size // _BACKWARD_ROWS_PER_WARP
    launch("pursuit.pursue_backward", batch, *tensors, *sizes, warps=warps)
    return gradients


register_backward(
    _pursue,
    _pursue_backward,
    outputs=["low_rank", "objective", "converged"],
    differentiated=["data", "steps"],
)


def _pursuit_block(
    data: Tensor,
    observed: Tensor | None,
    lam: Tensor,
    steps: Tensor | None,
    by_entry: bool,
    *_: object,
) -> int | None:
    if by_entry or observed is not None:
        return None
    return block_for(data, steps, differentiable=steps is not None)


@gpu_kernel(_pursuit_block, examples.pursue, differentiated=(0, 3))
def pursue(
    data: Tensor,
    observed: None,
    lam: Tensor,
    steps: Tensor | None,
    by_entry: bool,
    tolerance: float,
    limit: int,
    checkpoint: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    return _pursue(data, lam[:, 0, 0], steps, as_float(tolerance), limit)


def new_span(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Room for the projectors and ranks of (B, m, n)."""
    batch, rows, _ = matrix.shape
    return matrix.new_empty(batch, rows, rows), matrix.new_empty(batch, dtype=torch.int64)


@operator("gpu_span")
def _span(
    low_rank: Tensor,
    data: Tensor,
    kept: Tensor | None,
    energy: float,
    ridge: float,
    tolerance: float,
) -> tuple[Tensor, Tensor, Tensor]:
    batch, rows, columns = data.shape
    size = block_size(rows)
    outputs = *new_span(data), data.new_empty(batch, 3, size**2)
    inputs = low_rank, data, new_flags(data, 1) if kept is None else kept
    scratch = new_row(data), new_square_scratch(data)
    numbers = rows, columns, int(kept is None), energy, ridge, tolerance
    launch("subspace.span", batch, *inputs, *outputs, *scratch, *numbers, size)
    return outputs


@operator("gpu_span_backward")
def _span_backward(
    low_rank: Tensor, data: Tensor, spectra: Tensor, of_projector: Tensor, ridge: float
) -> tuple[Tensor, Tensor]:
    batch, rows, columns = data.shape
    gradients = fresh(low_rank), fresh(data)
    tensors = low_rank, data, spectra, of_projector, *gradients
    launch("subspace.span_backward", batch, *tensors, rows, columns, ridge, block_size(rows))
    return gradients


register_backward(
    _span,
    _span_backward,
    outputs=["projector", "rank", "spectra"],
    differentiated=["low_rank", "data"],
)


def _span_block(
    low_rank: Tensor,
    data: Tensor,
    kept: Tensor | None,
    energy: float | None,
    ridge: float | None,
    rank: int | None,
    tolerance: float,
    spectral: str,
) -> int | None:
    if spectral != "eigh" or rank is not None:
        return None
    return block_for(low_rank, data, differentiable=True)


@gpu_kernel(_span_block, examples.span_of, differentiated=(0, 1))
def span_of(
    low_rank: Tensor,
    data: Tensor,
    kept: Tensor | None,
    energy: float | None,
    ridge: float | None,
    rank: None,
    tolerance: float,
    spectral: str,
) -> tuple[Tensor, ...]:
    kept = None if kept is None else flatten_batch(kept, 1)
    cut = as_float(energy), as_float(ridge), as_float(tolerance)
    projector, found_rank, _ = _span(flatten_batch(low_rank), flatten_batch(data), kept, *cut)
    return unflattened(data.shape[:-2], projector, found_rank)


@operator("gpu_lasso", shared=["matrix", "steps"])
def _lasso(
    target: Tensor, final: Tensor, matrix: Tensor, steps: Tensor | None, limit: int
) -> tuple[Tensor, Tensor]:
    batch = target.shape[0]
    rows, columns = matrix.shape
    outputs = target.new_empty(batch, columns), new_flags(target, batch)
    inputs = matrix, target, final, final if steps is None else steps
    numbers = rows, columns, limit if steps is None else steps.shape[0], int(steps is None)
    size = block_size(columns, _LASSO_BLOCKS[0])
    launch("lasso.lasso", batch, *inputs, *outputs, *numbers, size, warps=8)
    return outputs


def _lasso_block(
    target: Tensor, final: Tensor, matrix: Tensor, steps: Tensor | None, *_: object
) -> int | None:
    if not takes(target, final, matrix, steps) or matrix.shape[1] > _LASSO_BLOCKS[-1]:
        return None
    return block_size(matrix.shape[1], _LASSO_BLOCKS[0])


@gpu_kernel(_lasso_block, examples.solve_lasso, variants=_LASSO_BLOCKS)
def solve_lasso(
    target: Tensor,
    final: Tensor,
    matrix: Tensor,
    steps: Tensor | None,
    limit: int,
    checkpoint: bool,
) -> tuple[Tensor, Tensor]:
    return _lasso(target, final, matrix, steps, limit)

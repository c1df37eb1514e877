"""The GPU's solvers. They loop on the device, and so never wait for it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .. import route
from ..registry import fresh, new_solution, new_spectrum, operator, register_backward
from .launch import block_size, flags, launch, takes, takes_samples

if TYPE_CHECKING:
    from ..._solvers.admm import Plan, Problem
    from ..._solvers.ista import Lasso

_MOST_EIGH_ROWS = 64  # what the smallest cards' shared memory holds
_FEWEST_UNKNOWNS, _MOST_UNKNOWNS = 512, 4096


@operator("gpu_eigh(Tensor gram) -> (Tensor, Tensor)", new_spectrum)
def _eigh(gram: Tensor, values: Tensor, vectors: Tensor) -> None:
    size = block_size(gram.shape[1], 4)
    launch(
        "eigen.eigh",
        len(gram),
        gram,
        values,
        vectors,
        gram.shape[1],
        size,
        warps=min(max(size * size // 128, 1), 16),
    )


def gram_eigh(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    fits = takes(matrix, dtypes=(torch.float32, torch.float64), differentiable=True)
    if not fits or matrix.shape[1] > _MOST_EIGH_ROWS:
        return None
    if not route.passes_check("gram_eigh", matrix.device, block_size(matrix.shape[1], 4)):
        return None
    wide = matrix.double()
    return _eigh(wide @ wide.mT)


def _run_layers(
    data: Tensor,
    lam: Tensor,
    steps: Tensor | None,
    settings: list[float],
    outputs: Sequence[Tensor],
    record: bool,
) -> tuple[Tensor, Tensor]:
    (batch, rows, columns), (_, tolerance, limit, *tuning) = data.shape, settings
    layers, size = int(limit) if steps is None else len(steps), block_size(rows)
    states = data.new_empty(batch, 1 + record * layers, 2, rows, columns)
    spectra = data.new_empty(batch, layers * record or 1, 2, size, size)
    launch(
        "pursuit.pursue",
        batch,
        data,
        lam,
        lam if steps is None else steps,
        *outputs,
        states,
        spectra,
        rows,
        columns,
        layers,
        int(steps is None),
        int(record),
        tolerance,
        *tuning,
        size,
    )
    return states, spectra


@operator(
    "gpu_pursue(Tensor data, Tensor lam, Tensor? steps, float[] settings)"
    " -> (Tensor, Tensor, Tensor)",
    new_solution,
    shared=[2],
)
def _pursue(
    data: Tensor, lam: Tensor, steps: Tensor | None, settings: list[float], *outputs: Tensor
) -> None:
    _run_layers(data, lam, steps, settings, outputs, record=False)


@operator(
    "gpu_pursue_backward(Tensor of_low_rank, Tensor of_objective, Tensor? of_converged,"
    " Tensor data,"
    " Tensor lam, Tensor steps, float[] settings) -> (Tensor, Tensor)",
    lambda *given: (fresh(given[3]), given[3].new_empty(given[3].shape[0], *given[5].shape)),
    shared=[5],
)
def _pursue_backward(
    of_low_rank: Tensor,
    of_objective: Tensor,
    _: Tensor,
    data: Tensor,
    lam: Tensor,
    steps: Tensor,
    settings: list[float],
    *outputs: Tensor,
) -> None:
    """It runs the layers again, so that the forward pass keeps nothing but their input."""
    record = _run_layers(data, lam, steps, settings, new_solution(data), record=True)
    batch, rows, columns = data.shape
    launch(
        "pursuit.pursue_backward",
        batch,
        data,
        lam,
        steps,
        *record,
        of_low_rank,
        of_objective,
        *outputs,
        data.new_empty(batch, 2, rows, columns),
        rows,
        columns,
        len(steps),
        block_size(rows),
    )


register_backward(_pursue, _pursue_backward, differentiated=(0, 2))


def pursue(problem: "Problem", plan: "Plan") -> tuple[Tensor, ...] | None:
    data, observed, lam = problem
    if plan.penalty.by_entry or observed is not None or plan.spectral != "eigh":
        return None
    if not takes_samples("pursue", data, plan.steps, differentiable=plan.steps is not None):
        return None
    return _pursue(data, lam[:, 0, 0], plan.steps, plan.settings())


@operator(
    "gpu_lasso(Tensor target, Tensor final, Tensor matrix, Tensor? steps, int limit)"
    " -> (Tensor, Tensor)",
    lambda target, _, matrix, *rest: (
        target.new_empty(target.shape[0], matrix.shape[1]),
        flags(target, target.shape[0]),
    ),
    shared=[2, 3],
)
def _lasso(
    target: Tensor,
    final: Tensor,
    matrix: Tensor,
    steps: Tensor | None,
    limit: int,
    *outputs: Tensor,
) -> None:
    launch(
        "lasso.lasso",
        len(target),
        matrix,
        target,
        final,
        final if steps is None else steps,
        *outputs,
        *matrix.shape,
        limit if steps is None else len(steps),
        int(steps is None),
        block_size(matrix.shape[1], _FEWEST_UNKNOWNS),
        warps=8,
    )


def solve_lasso(
    lasso: "Lasso", final: Tensor, steps: Tensor | None, limit: int, checkpoint: bool
) -> tuple[Tensor, Tensor] | None:
    matrix = lasso.dense_matrix()
    if (
        matrix is None
        or not takes(lasso.target, final, matrix, steps)
        or matrix.shape[1] > _MOST_UNKNOWNS
    ):
        return None
    passes = route.passes_check(
        "solve_lasso", final.device, block_size(matrix.shape[1], _FEWEST_UNKNOWNS)
    )
    return _lasso(lasso.target, final, matrix, steps, limit) if passes else None

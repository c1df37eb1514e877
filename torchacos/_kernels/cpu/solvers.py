"""The CPU's solvers. Each keeps a sample in one core's cache from start to end."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base import tuning
from ..._base.draws import fixed_float
from ..._base.runtime import can_look
from ..registry import fresh, new_flags, new_row, new_solution, operator, register_backward
from .matrices import MOST_ROWS
from .native import run, supports

_ALWAYS_FEW_ROWS = 32  # past which the Gram matrix of the rows is wasteful for a tall matrix
_MOST_FUSED_ROWS = 32  # as `MOST_JACOBI_ROWS`
_MOST_FUSED_COLUMNS = 20_000  # past which separate steps share a sample among the threads
_FEWEST_LASSOS = 4  # fewer gain nothing from sharing each read of Q
_MOST_ADJOINT_ROWS = 48  # past which the leading directions alone cost less
_SACOS_STATUS = 7
# The last two outputs receive Z and τ.
_PURSUIT_FORMS = "b,m,n b,m,n? b k,3? -> b,m,n b b:bool b,m,n? b?"


def _fits(data: Tensor) -> bool:
    rows, columns = data.shape[1:]
    return rows <= min(MOST_ROWS, max(2 * columns, _ALWAYS_FEW_ROWS))


def _admm_numbers(
    by_entry: bool, observed: Tensor | None, tolerance: float, limit: int
) -> dict[str, float]:
    own = tuning.admm_tuning(by_entry, observed is not None)
    return {"by_entry": by_entry, "tolerance": tolerance, "limit": limit, **own._asdict()}


@operator("pursue", shared=["steps"])
def _pursue(
    data: Tensor,
    observed: Tensor | None,
    lam: Tensor,
    steps: Tensor | None,
    by_entry: bool,
    tolerance: float,
    limit: int,
) -> tuple[Tensor, Tensor, Tensor]:
    numbers = _admm_numbers(by_entry, observed, tolerance, limit)
    solution = new_solution(data)
    run("pursue", _PURSUIT_FORMS, [data, observed, lam, steps], [*solution, None, None], **numbers)
    return solution


def pursue(
    data: Tensor,
    observed: Tensor | None,
    lam: Tensor,
    steps: Tensor | None,
    by_entry: bool,
    tolerance: float,
    limit: int,
    checkpoint: bool,
) -> tuple[Tensor, Tensor, Tensor] | None:
    if not (supports(data, steps) and _fits(data)):
        return None
    return _pursue(data, observed, lam[:, 0, 0], steps, by_entry, fixed_float(tolerance), limit)


@operator("unroll")
def _unroll(
    data: Tensor, observed: Tensor | None, schedule: Tensor, by_entry: bool, every: bool
) -> tuple[Tensor, Tensor]:
    shape = data.shape[0], schedule.shape[1] if every else 1, *data.shape[1:]
    outputs = data.new_empty(shape), data.new_empty(shape)
    forms = "b,m,n b,m,n? b,k,3 -> b,s,m,n b,s,m,n"
    run("unroll", forms, [data, observed, schedule], outputs, by_entry=by_entry)
    return outputs


@operator("unroll_backward")
def _unroll_backward(
    data: Tensor,
    observed: Tensor | None,
    schedule: Tensor,
    of_low_rank: Tensor,
    of_multiplier: Tensor,
    by_entry: bool,
) -> tuple[Tensor, Tensor]:
    """It runs the iterations again, so that the forward pass keeps nothing but their input."""
    inputs = data, observed, schedule, of_low_rank, of_multiplier
    gradients = fresh(data), fresh(schedule)
    forms = "b,m,n b,m,n? b,k,3 b,s,m,n b,s,m,n -> b,m,n b,k,3"
    run("unroll_backward", forms, inputs, gradients, by_entry=by_entry)
    return gradients


register_backward(
    _unroll,
    _unroll_backward,
    outputs=["low_rank", "multiplier"],
    differentiated=["data", "schedule"],
)


def unrolls(data: Tensor) -> bool:
    return supports(data, differentiable=True) and _fits(data)


def unroll(
    data: Tensor, observed: Tensor | None, schedule: Tensor, by_entry: bool, every: bool
) -> tuple[Tensor, Tensor] | None:
    """From Y/τ to L/τ and Z, (B, s, m, n), after the last iteration or after ``every`` one.

    ``schedule``, (B, iterations, 3), is how far τ drops, λ and α.
    """
    if not (unrolls(data) and supports(data, schedule, differentiable=True)):
        return None
    return _unroll(data, observed, schedule, by_entry, every)


def pursue_state(
    data: Tensor, observed: Tensor | None, lam: Tensor, by_entry: bool, tolerance: float, limit: int
) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """L, Z and τ at the end of a solve to tolerance, and who has converged."""
    if not (supports(data) and _fits(data)):
        return None
    low_rank, objective, converged = new_solution(data)
    multiplier, tau = fresh(data), fresh(objective)
    inputs = data, observed, lam[:, 0, 0], None
    outputs = low_rank, objective, converged, multiplier, tau
    numbers = _admm_numbers(by_entry, observed, tolerance, limit)
    run("pursue", _PURSUIT_FORMS, inputs, outputs, **numbers)
    return low_rank, multiplier, tau[:, None, None], converged


def adjoint_steps(
    solution: Tensor, target: Tensor, cut: Any, clip: Any, penalty: Any, count: int
) -> Tensor | None:
    """Advance the ``solution`` in place, and return the residual."""
    is_small = solution.shape[1] <= min(_MOST_ADJOINT_ROWS, solution.shape[2])
    is_laid_out = solution.is_contiguous() and solution.numel() > 0
    if not (penalty.has_kernels and is_small and is_laid_out and supports(solution, target)):
        return None
    residual = fresh(solution)
    spectrum = cut.vectors, cut.rows, cut.cuts[..., 0], cut.slopes
    inputs = solution, target, *spectrum, clip.gains.expand_as(solution), clip.outward
    forms = "b,m,n! b,m,n b,m,m b,m,n b,r b,r,m b,m,n b,m,n -> b,m,n"
    numbers = {"by_entry": penalty.by_entry, "relaxation": penalty.tuning.relaxation}
    run("adjoint", forms, inputs, [residual], count=count, **numbers)
    return residual


class SacosOutputs(NamedTuple):
    scores: Tensor
    outliers: Tensor
    objective: Tensor
    status: Tensor  # (B, 7), as `Sacos::Status`
    projector: Tensor | None  # of a sketch alone


def sacos(
    matrix: Tensor,
    phi: Tensor | None,
    sampled: Tensor,
    key_weights: Tensor,
    steps: Tensor | None,
    *,
    tolerance: float,
    limit: int,
    **numbers: float,
) -> SacosOutputs | None:
    """All of SACOS on (B, n1, n2). Without Φ that is the sketch, and nothing is screened."""
    batch, _, columns = matrix.shape
    rows = key_weights.shape[1]
    is_small = rows <= _MOST_FUSED_ROWS and columns <= _MOST_FUSED_COLUMNS
    is_one_sample = sampled.ndim == 1 and sampled.dtype == torch.int64
    if not (is_small and is_one_sample and can_look(matrix) and supports(matrix, phi, steps)):
        return None
    outputs = SacosOutputs(
        new_row(matrix),
        new_flags(matrix, batch, columns),
        matrix.new_empty(batch),
        matrix.new_zeros(batch, _SACOS_STATUS, dtype=torch.int64),
        matrix.new_empty(batch, rows, rows) if phi is None else None,
    )
    matrices = "b,m,n 1?" if phi is None else "b,d,n 1,m,d"
    forms = f"{matrices} s:long 2,m k,3? -> b,n b,n:bool b b,r:long b,m,m?"
    inputs = (
        matrix,
        None if phi is None else phi.to(matrix.dtype)[None],
        sampled,
        key_weights,
        steps,
    )
    run("sacos", forms, inputs, outputs, **numbers, **_admm_numbers(False, None, tolerance, limit))
    return outputs


@operator("lasso", shared=["matrix", "steps"])
def _lasso(
    target: Tensor, final: Tensor, matrix: Tensor, steps: Tensor | None, limit: int
) -> tuple[Tensor, Tensor]:
    batch = target.shape[0]
    outputs = target.new_empty(batch, matrix.shape[1]), new_flags(target, batch)
    forms = "b,p b,1 p,n k,3? -> b,n b:bool"
    run("lasso", forms, [target, final, matrix, steps], outputs, limit=limit)
    return outputs


def solve_lasso(
    target: Tensor,
    final: Tensor,
    matrix: Tensor,
    steps: Tensor | None,
    limit: int,
    checkpoint: bool,
) -> tuple[Tensor, Tensor] | None:
    if not supports(target, final, matrix, steps) or target.shape[0] < _FEWEST_LASSOS:
        return None
    steps = None if steps is None else steps.to(target)
    return _lasso(target, final.to(target), matrix.to(target), steps, limit)

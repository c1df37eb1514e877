"""The CPU's solvers. Each keeps a sample in one core's cache from start to end."""

import torch
from torch import Tensor

from ..._base import tuning
from ..._base.draws import fixed_float
from ..._base.numerics import flatten_batch
from ..._base.runtime import can_look
from ..registry import fresh, new_flags, new_row, new_solution, operator, register_backward
from .matrices import MOST_ROWS
from .native import run, supports

_ALWAYS_FEW_ROWS = 32  # past which the Gram matrix of the rows is wasteful for a tall matrix
_MOST_FUSED_ROWS = 32  # as `MOST_JACOBI_ROWS`
_MOST_FUSED_COLUMNS = 20_000  # past which separate steps share a sample among the threads
_FEWEST_LASSOS = 4  # fewer gain nothing from sharing each read of Q
_SACOS_RESULTS = 5  # as `Sacos::Result`
# The last two outputs receive Z and τ.
_PURSUIT_FORMS = "b,m,n b,m,n? b k,3? -> b,m,n b b:bool b,m,n? b?"


def _fits(data: Tensor) -> bool:
    rows, columns = data.shape[1:]
    return rows <= min(MOST_ROWS, max(2 * columns, _ALWAYS_FEW_ROWS))


def _admm_numbers(by_entry: bool, tolerance: float, limit: int) -> dict[str, float]:
    own = tuning.BY_ENTRY if by_entry else tuning.BY_COLUMN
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
    numbers = _admm_numbers(by_entry, tolerance, limit)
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
    run("pursue", _PURSUIT_FORMS, inputs, outputs, **_admm_numbers(by_entry, tolerance, limit))
    return low_rank, multiplier, tau[:, None, None], converged


@operator("sacos", shared=["phi", "sampled", "key_weights", "steps"])
def _sacos(
    matrix: Tensor,
    phi: Tensor | None,
    sampled: Tensor,
    key_weights: Tensor,
    steps: Tensor | None,
    lam: float,
    energy: float,
    deviations: float,
    tolerance: float,
    limit: int,
    tolerance_floor: float,
    key_tolerance: float,
) -> tuple[Tensor, Tensor, Tensor]:
    scores = new_row(matrix)
    results = matrix.new_empty(matrix.shape[0], _SACOS_RESULTS)
    outputs = scores, new_flags(scores, *scores.shape), results
    matrices = "b,m,n 1?" if phi is None else "b,d,n 1,m,d"
    run(
        "sacos",
        f"{matrices} s:long 2,m k,3? -> b,n b,n:bool b,r",
        [matrix, phi, sampled, key_weights, steps],
        outputs,
        lam=lam,
        energy=energy,
        deviations=deviations,
        tolerance_floor=tolerance_floor,
        key_tolerance=key_tolerance,
        **_admm_numbers(False, tolerance, limit),
    )
    return outputs


def sacos_by_energy(
    matrix: Tensor,
    phi: Tensor | None,
    sampled: Tensor,
    key_weights: Tensor,
    steps: Tensor | None,
    *,
    lam: float | None,
    energy: float,
    deviations: float,
    tolerance: float,
    limit: int,
    tolerance_floor: float,
    key_tolerance: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor] | None:
    """All of SACOS: scores, outliers, rank, converged, degenerate and objective.

    Without Φ, ``matrix`` is the sketch, and there is no screening and no flag. It also refuses a
    batch in which some sample calls for a warning, or for more than the kernel does.
    """
    *batch, _, columns = matrix.shape
    is_small = key_weights.shape[1] <= _MOST_FUSED_ROWS and columns <= _MOST_FUSED_COLUMNS
    is_one_sample = sampled.ndim == 1 and sampled.dtype == torch.int64
    if not (is_small and is_one_sample and can_look(matrix) and supports(matrix, phi, steps)):
        return None
    scores, outliers, results = _sacos(
        flatten_batch(matrix),
        None if phi is None else phi.to(matrix.dtype)[None],
        sampled,
        key_weights,
        steps,
        lam or 0.0,
        energy,
        deviations,
        tolerance,
        limit,
        tolerance_floor,
        key_tolerance,
    )
    results = results.view(*batch, _SACOS_RESULTS)
    rank, converged, degenerate, objective, is_handled = results.unbind(-1)
    if not is_handled.all():
        return None
    status = rank.long(), converged.bool(), degenerate.bool(), objective
    return scores.view(*batch, columns), outliers.view(*batch, columns), *status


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

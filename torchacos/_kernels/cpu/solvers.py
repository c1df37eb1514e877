"""The CPU's solvers. Each keeps a sample in one core's cache from start to end."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._core.numerics import flatten_batch
from ..._runtime.devices import can_look, needs_gradient
from ..registry import fresh, new_solution, operator, register_backward
from .matrices import MOST_ROWS
from .native import run, supports

if TYPE_CHECKING:
    from ..._solvers.admm import Plan, Problem
    from ..._solvers.ista import Lasso

# The kernel's Gram matrix is always of the rows, which is wasteful for a tall matrix.
_ALWAYS_FEW_ROWS = 32
# Past these, a sample leaves the cache, and separate steps share it among threads.
_MOST_FUSED_ROWS, _MOST_FUSED_COLUMNS = 32, 20_000

_FEWEST_LASSOS = 4  # Fewer gain nothing from sharing each read of Q.

_PURSUE = "b,m,n b,m,n? b k,3? b,m,n b b:bool"


def _fits(data: Tensor, plan: "Plan") -> bool:
    rows, columns = data.shape[1:]
    is_known = plan.spectral == "eigh" and plan.penalty.has_kernels
    return is_known and rows <= min(MOST_ROWS, max(2 * columns, _ALWAYS_FEW_ROWS))


@operator(
    "pursue(Tensor data, Tensor? observed, Tensor lam, Tensor? schedule, float[] settings)"
    " -> (Tensor, Tensor, Tensor)",
    new_solution,
    shared=[3],
)
def _pursue(*arguments: Any) -> None:
    run("pursue", _PURSUE + " 1?", [*arguments[:4], *arguments[5:], None], *arguments[4])


def pursue(problem: "Problem", plan: "Plan") -> tuple[Tensor, ...] | None:
    data, observed, lam = problem
    if not (supports(data, plan.steps) and _fits(data, plan)):
        return None
    return _pursue(data, observed, lam[:, 0, 0], plan.steps, plan.settings())


@operator(
    "unroll(Tensor data, Tensor? observed, Tensor schedule, bool by_entry) -> (Tensor, Tensor)",
    lambda data, *_: (fresh(data), fresh(data)),
)
def _unroll(*arguments: Any) -> None:
    tensors = [*arguments[:3], *arguments[4:]]
    run("unroll", "b,m,n b,m,n? b,k,3 b,m,n b,m,n", tensors, arguments[3])


@operator(
    "unroll_backward(Tensor of_low_rank, Tensor of_multiplier, Tensor data, Tensor? observed,"
    " Tensor schedule, bool by_entry) -> (Tensor, Tensor)",
    lambda _, __, data, ___, schedule, by_entry: (fresh(data), fresh(schedule)),
)
def _unroll_backward(*arguments: Any) -> None:
    tensors = [*arguments[2:5], *arguments[:2], *arguments[6:]]
    run("unroll_backward", "b,m,n b,m,n? b,k,3 b,m,n b,m,n b,m,n b,k,3", tensors, arguments[5])


register_backward(_unroll, _unroll_backward, differentiated=(0, 2))


def unroll(
    data: Tensor, observed: Tensor | None, schedule: Tensor, plan: "Plan"
) -> tuple[Tensor, Tensor] | None:
    """The backward pass runs the layers again, so nothing is kept but their input."""
    if not (supports(data, schedule, differentiable=True) and _fits(data, plan)):
        return None
    return _unroll(data, observed, schedule, plan.penalty.by_entry)


def replay(problem: "Problem", start: Tensor, plan: "Plan") -> tuple[Tensor, ...] | None:
    """Solves without gradients, and then unrolls the layers that each sample took."""
    data, observed, lam = problem
    wanted = needs_gradient(data) and supports(data, differentiable=True)
    if not (wanted and _fits(data, plan) and data.numel()):
        return None
    drops, (*unused, converged) = data.new_zeros(len(data), plan.limit), new_solution(data)
    tensors = data, observed, lam[:, 0, 0], None, *unused, converged, drops
    run("pursue", f"{_PURSUE} b,{plan.limit}!", tensors, *plan.settings())
    drops = drops[:, : int(drops.count_nonzero(1).max())]
    rows = drops, lam[:, 0].expand_as(drops), torch.full_like(drops, plan.penalty.tuning.relaxation)
    parts = _unroll(start, observed, torch.stack(rows, 2), plan.penalty.by_entry)
    return *parts, drops.where(drops > 0, 1).prod(1).view(-1, 1, 1), converged


def _new_detection(matrix: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    scores = matrix.new_empty(matrix.shape[0], matrix.shape[2])
    return scores, torch.empty_like(scores, dtype=torch.bool), matrix.new_empty(matrix.shape[0], 5)


@operator(
    "sacos(Tensor matrix, Tensor? phi, Tensor sampled, Tensor weights, Tensor? schedule,"
    " float[] settings) -> (Tensor, Tensor, Tensor)",
    _new_detection,
    shared=[1, 2, 3, 4],
)
def _sacos(*arguments: Any) -> None:
    first = "b,m,n 1?" if arguments[1] is None else "b,d,n 1,m,d"
    tensors = [*arguments[:5], *arguments[6:]]
    run("sacos", first + " s:long 2,m k,3? b,n b,n:bool b,5", tensors, *arguments[5])


def sacos_by_energy(
    matrix: Tensor,
    phi: Tensor | None,
    sampled: Tensor,
    key_weights: Tensor,
    plan: "Plan",
    settings: Sequence[float],
) -> tuple[Tensor, ...] | None:
    *batch, _, columns = matrix.shape
    small = key_weights.shape[1] <= _MOST_FUSED_ROWS and columns <= _MOST_FUSED_COLUMNS
    ordinary = plan.spectral == "eigh" and sampled.ndim == 1 and sampled.dtype == torch.int64
    if not (small and ordinary and can_look(matrix) and supports(matrix, phi, plan.steps)):
        return None
    phi = None if phi is None else phi.to(matrix.dtype)[None]
    scores, outliers, results = _sacos(
        flatten_batch(matrix), phi, sampled, key_weights, plan.steps, [*settings, *plan.settings()]
    )
    rank, converged, degenerate, objective, usual = results.view(*batch, 5).unbind(-1)
    if not usual.all():  # some sample calls for a warning, or for more than the kernel does
        return None
    status = rank.long(), converged.bool(), degenerate.bool(), objective
    return scores.view(*batch, columns), outliers.view(*batch, columns), *status


@operator(
    "lasso(Tensor target, Tensor final, Tensor matrix, Tensor? steps, float[] settings)"
    " -> (Tensor, Tensor)",
    lambda target, _, matrix, *rest: (
        target.new_empty(target.shape[0], matrix.shape[1]),
        target.new_empty(target.shape[0], dtype=torch.bool),
    ),
    shared=[2, 3],
)
def _lasso(*arguments: Any) -> None:
    run("lasso", "b,p b,1 p,n k,3? b,n b:bool", [*arguments[:4], *arguments[5:]], *arguments[4])


def solve_lasso(
    lasso: "Lasso", final: Tensor, steps: Tensor | None, limit: int, checkpoint: bool
) -> tuple[Tensor, Tensor] | None:
    matrix, target = lasso.dense_matrix(), lasso.target
    if (
        matrix is None
        or not supports(target, final, matrix, steps)
        or target.shape[0] < _FEWEST_LASSOS
    ):
        return None
    steps = None if steps is None else steps.to(target)
    return _lasso(target, final.to(target), matrix.to(target), steps, lasso.settings(limit))

"""FISTA for the (group) LASSO: minimise ½‖Q x − y‖² + t‖x‖₁, where Q has orthonormal rows.

One iteration, with step s and momentum β, is

    z = x + β (x − previous x)
    x = z − s Qᵀ(Q z − y), with each entry shrunk by s t

The penalty t falls from iteration to iteration to its final value: a small one from the start
stalls.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import tuning
from .._base.numerics import to_working
from .._kernels import accelerated, cpu, cuda
from .._operators.compression import Compression, DenseCompression, converted
from .._operators.polynomials import identity_like
from .._operators.prox import magnitudes, shrink_entries
from .iterate import run_iterations, run_until_done


class Lasso(NamedTuple):
    """A batch of problems that share Q and the groups."""

    compression: Compression
    target: Tensor  # y, (B, p)
    groups: Tensor | None

    def largest_penalty(self) -> Tensor:
        """The t from which the solution is zero, (B, 1)."""
        correlations = self.compression.synthesise(self.target)
        return magnitudes(correlations, self.groups).amax(-1, keepdim=True)


class _State(NamedTuple):
    target: Tensor
    solution: Tensor  # x
    previous: Tensor
    point: Tensor  # z
    penalty: Tensor  # t, (B, 1)
    final: Tensor
    age: Tensor  # iterations since the momentum last restarted


def _iteration(
    lasso: Lasso, state: _State, step: Tensor | float, penalty: Tensor, momentum: Tensor
) -> _State:
    point = torch.addcmul(state.solution, momentum, state.solution - state.previous)
    gradient = lasso.compression.synthesise(lasso.compression.analyse(point) - state.target)
    solution = shrink_entries(point - step * gradient, step * penalty, lasso.groups)
    return state._replace(
        solution=solution, previous=state.solution, point=point, age=state.age + 1
    )


def _start(lasso: Lasso, penalty: Tensor, final: Tensor) -> _State:
    zeros = lasso.target.new_zeros(lasso.target.shape[0], lasso.compression.columns)
    return _State(lasso.target, zeros, zeros, zeros, penalty, final, torch.zeros_like(final))


def _last_move(state: _State) -> Tensor:
    """The largest move beyond an entry's own rounding, which at a small p/n2 can exceed t."""
    solution = state.solution.detach()
    point = state.point.detach()
    rounding = 2 * torch.finfo(solution.dtype).eps * solution.abs()
    return ((solution - point).abs() - rounding).amax(-1, keepdim=True)


def solve_lasso(
    lasso: Lasso, final: Tensor, steps: Tensor | None, limit: int, checkpoint: bool
) -> tuple[Tensor, Tensor]:
    """x, (B, n2), and whether it converged: by ``steps``, or if that is ``None`` to tolerance."""
    if isinstance(lasso.compression, DenseCompression) and lasso.groups is None:
        return _solve_dense(
            lasso.target, final, lasso.compression.orthonormal, steps, limit, checkpoint
        )
    return _solve(lasso, final, steps, limit, checkpoint)


@accelerated(cpu=cpu.solvers.solve_lasso, cuda=cuda.solvers.solve_lasso)
def _solve_dense(
    target: Tensor,
    final: Tensor,
    matrix: Tensor,
    steps: Tensor | None,
    limit: int,
    checkpoint: bool,
) -> tuple[Tensor, Tensor]:
    """``matrix`` is Q, which needs no whitening."""
    compression = DenseCompression(matrix, identity_like(matrix[:, : matrix.shape[0]]), matrix)
    return _solve(Lasso(compression, target, None), final, steps, limit, checkpoint)


def _solve(
    lasso: Lasso, final: Tensor, steps: Tensor | None, limit: int, checkpoint: bool
) -> tuple[Tensor, Tensor]:
    target = to_working(lasso.target)
    working = Lasso(converted(lasso.compression, target), target, lasso.groups)
    if steps is None:
        solution, converged = _to_tolerance(working, final.to(target), limit)
    else:
        solution, converged = _unrolled(working, final.to(target), steps.to(target), checkpoint)
    return solution.to(final.dtype), converged


def _unrolled(
    lasso: Lasso, final: Tensor, steps: Tensor, checkpoint: bool
) -> tuple[Tensor, Tensor]:
    """One iteration for each (s, share of the largest t, β)."""
    sizes, shares, momenta = steps.unbind(1)
    largest = lasso.largest_penalty()
    schedule = sizes, final + shares[:, None, None] * (largest - final).relu(), momenta

    def iteration(state: _State, size: Tensor, penalty: Tensor, momentum: Tensor) -> _State:
        return _iteration(lasso, state, size, penalty, momentum)._replace(penalty=penalty)

    state = run_iterations(
        iteration, _start(lasso, largest, final), schedule, checkpoint=checkpoint
    )
    settled = (
        _last_move(state) / sizes[-1] + state.penalty - final
        <= tuning.ISTA_UNROLLED_TOLERANCE * final
    )
    return state.solution, settled[:, 0]


def _to_tolerance(lasso: Lasso, final: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """Run each sample until it is optimal for its ``final`` penalty."""

    def iteration(state: _State) -> _State:
        return _iteration(
            lasso, state, 1.0, state.penalty, state.age / (state.age + tuning.ISTA_MOMENTUM_DELAY)
        )

    def review(state: _State, count: int) -> tuple[_State, Tensor]:
        move = _last_move(state)
        done = (state.penalty <= state.final) & (move <= tuning.ISTA_TOLERANCE * state.final)
        lower = torch.maximum(tuning.ISTA_PENALTY_FALL * state.penalty, state.final)
        # O'Donoghue and Candès restart the momentum when it points uphill.
        slope = (state.point - state.solution) * (state.solution - state.previous)
        return state._replace(
            penalty=torch.where(
                move <= tuning.ISTA_SETTLED_MOVE * state.penalty, lower, state.penalty
            ),
            age=state.age * (slope.sum(-1, keepdim=True) <= 0),
        ), done[:, 0]

    first = torch.maximum(tuning.ISTA_FIRST_PENALTY * lasso.largest_penalty(), final)
    state, done = run_until_done(
        iteration,
        review,
        _start(lasso, first, final),
        period=tuning.ISTA_REVIEW_PERIOD,
        limit=limit,
    )
    return state.solution, done

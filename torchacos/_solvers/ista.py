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
    support: Tensor | None = None  # (B, n2): false where x must be zero

    def largest_penalty(self) -> Tensor:
        """The t from which the solution is zero, (B, 1)."""
        correlations = self.compression.synthesise(self.target)
        correlations = correlations if self.support is None else correlations * self.support
        return magnitudes(correlations, self.groups).amax(-1, keepdim=True)


class _Problem(NamedTuple):
    target: Tensor
    first: Tensor  # t at the start, (B, 1)
    final: Tensor
    support: Tensor | None


class _State(NamedTuple):
    target: Tensor
    support: Tensor | None
    solution: Tensor  # x
    previous: Tensor
    point: Tensor  # z
    penalty: Tensor  # t, (B, 1)
    final: Tensor
    age: Tensor  # iterations since the momentum last restarted


class _Fista(NamedTuple):
    """The solver. To tolerance, it runs each sample until it is optimal for its final penalty."""

    compression: Compression
    groups: Tensor | None
    period: int
    first_look: int = 128

    def init(self, problem: _Problem) -> _State:
        target, first, final, support = problem
        zeros = target.new_zeros(target.shape[0], self.compression.columns)
        return _State(target, support, zeros, zeros, zeros, first, final, torch.zeros_like(final))

    def step(self, state: _State, count: int, *settings: Tensor) -> _State:
        if settings:
            size, penalty, momentum = settings
        else:
            size = torch.ones_like(state.age)
            penalty = state.penalty
            momentum = state.age / (state.age + tuning.ISTA_MOMENTUM_DELAY)
        point = torch.addcmul(state.solution, momentum, state.solution - state.previous)
        gradient = self.compression.synthesise(self.compression.analyse(point) - state.target)
        gradient = gradient if state.support is None else gradient * state.support
        solution = shrink_entries(point - size * gradient, size * penalty, self.groups)
        return state._replace(
            solution=solution,
            previous=state.solution,
            point=point,
            penalty=penalty,
            age=state.age + 1,
        )

    def terminate(self, state: _State, count: int, looks: bool) -> tuple[_State, Tensor]:
        move = _last_move(state)
        done = (state.penalty <= state.final) & (move <= tuning.ISTA_TOLERANCE * state.final)
        lower = torch.maximum(tuning.ISTA_PENALTY_FALL * state.penalty, state.final)
        penalty = lower.where(move <= tuning.ISTA_SETTLED_MOVE * state.penalty, state.penalty)
        # O'Donoghue and Candès restart the momentum when it points uphill.
        slope = (state.point - state.solution) * (state.solution - state.previous)
        age = state.age * (slope.sum(-1, keepdim=True) <= 0)
        return state._replace(penalty=penalty, age=age), done[:, 0]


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
    is_plain = lasso.groups is None and lasso.support is None
    if isinstance(lasso.compression, DenseCompression) and is_plain:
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
    lasso = lasso._replace(compression=converted(lasso.compression, target), target=target)
    solver = _Fista(lasso.compression, lasso.groups, tuning.ISTA_REVIEW_PERIOD)
    largest = lasso.largest_penalty()
    least = final.to(target)
    if steps is None:
        first = torch.maximum(tuning.ISTA_FIRST_PENALTY * largest, least)
        problem = _Problem(target, first, least, lasso.support)
        state, converged = run_until_done(solver, problem, limit)
        return state.solution.to(final.dtype, copy=True), converged.clone()
    sizes, shares, momenta = steps.to(target).unbind(1)
    schedule = sizes, least + shares[:, None, None] * (largest - least).relu(), momenta
    state = solver.init(_Problem(target, largest, least, lasso.support))
    state = run_iterations(solver, state, schedule, checkpoint=checkpoint)
    excess = _last_move(state) / sizes[-1] + state.penalty - least
    return state.solution.to(final.dtype), (excess <= tuning.ISTA_UNROLLED_TOLERANCE * least)[:, 0]

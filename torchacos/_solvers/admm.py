"""ADMM for both pursuits: minimise ‖L‖* + λ‖C‖ subject to Y = L + C where observed.

Y and L are held in units of τ, the inverse of the penalty. With Z the multiplier, one iteration is

    R = Y − L + Z                 (zero where unobserved)
    Z' = R with its columns, or entries, clipped to λ; what is cut off is C
    X = L + Z + α (Z' − Z)        (α is the relaxation)
    Z = X with its singular values clipped to 1; what is cut off is L

With dense noise, ‖Y − L − C‖²/2μ takes the place of the constraint, and R is divided by 1 + μ/τ.

This is the reference for the kernels of ``pursue`` and ``unroll``.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import ones_for_zeros, root
from .._base.tuning import ABSENT_LOW_RANK, ADMM_REVIEW_PERIOD
from .._kernels import accelerated, cpu
from .._operators.prox import clip_singular_values
from .iterate import run_iterations, run_until_done
from .penalties import ByColumn, ByEntry, Gap, Penalty, huber, stable_gap


class Problem(NamedTuple):
    data: Tensor  # Y, (B, n1, n2): finite, of moderate size, and zero where unobserved
    observed: Tensor | None  # ones and zeros
    lam: Tensor  # (B, 1, 1)


class Plan(NamedTuple):
    """How to solve: by ``steps``, or if that is ``None`` to tolerance."""

    penalty: Penalty
    steps: Tensor | None  # (iterations, 3): τ/‖Y‖, the factor on λ, and α
    tolerance: float
    limit: int
    spectral: str = "eigh"
    checkpoint: bool = False
    certify: bool = True  # see `large.py`

    @property
    def suits_kernels(self) -> bool:
        return self.spectral == "eigh" and self.penalty.has_kernels


class Solution(NamedTuple):
    low_rank: Tensor
    objective: Tensor
    converged: Tensor


class State(NamedTuple):
    data: Tensor  # Y / τ
    observed: Tensor | None
    lam: Tensor
    low_rank: Tensor  # L / τ
    multiplier: Tensor  # Z
    tau: Tensor  # τ, (B, 1, 1)
    mu: Tensor | None = None  # μ itself, if there is dense noise

    def lower_threshold(self, factor: Tensor) -> "State":
        return self._replace(
            data=self.data * factor, low_rank=self.low_rank * factor, tau=self.tau / factor
        )

    def having_reached(self, low_rank: Tensor, multiplier: Tensor, drop: Tensor) -> "State":
        """The state after iterations that ran elsewhere, in which τ fell by ``drop``."""
        return State(
            self.data * drop, self.observed, self.lam, low_rank, multiplier, self.tau / drop
        )

    def softness(self) -> Tensor | None:
        return None if self.mu is None else self.mu / self.tau

    def residual(self) -> Tensor:
        difference = self.data - self.low_rank
        return difference if self.observed is None else difference * self.observed

    def objective(self, penalty: Penalty) -> Tensor:
        """In units of τ."""
        nuclear = (self.multiplier * self.low_rank).sum((1, 2))
        if (softness := self.softness()) is None:
            return nuclear + self.lam[:, 0, 0] * penalty.norm(self.residual())
        return nuclear + huber(self.residual(), self.lam, softness)

    def part(self, take: Callable[[Tensor], Tensor]) -> "State":
        """The state of those entries that ``take`` takes from a matrix."""
        data, observed, lam, low_rank, multiplier, tau, mu = self
        seen = None if observed is None else take(observed)
        return State(take(data), seen, lam, take(low_rank), take(multiplier), tau, mu)


def start(problem: Problem, penalty: Penalty, threshold: Tensor | float) -> State:
    """By column, L = Y converges twice as fast as L = 0. By entry, L = 0 keeps the rank low."""
    data, observed, lam = problem
    tau = threshold * ones_for_zeros(root(data.square().sum((1, 2), keepdim=True)))
    data, zeros = data / tau, torch.zeros_like(data)
    return State(data, observed, lam, zeros if penalty.by_entry else data, zeros, tau)


def mix(state: State, penalty: Penalty, lam: Tensor, relaxation: Tensor | float) -> Tensor:
    """X, which the iteration then splits into Z and L."""
    data, observed, _, low_rank, multiplier, tau, mu = state
    rest = (data - low_rank).add_(multiplier)
    if observed is not None:
        rest = rest * observed
    if mu is not None:
        rest = rest * (tau / (tau + mu))
    return torch.lerp(multiplier, penalty.clip(rest, lam), relaxation).add_(low_rank)


def advance(
    state: State,
    penalty: Penalty,
    clip: Callable[[Tensor], Tensor],
    lam: Tensor,
    relaxation: Tensor | float,
) -> State:
    mixed = mix(state, penalty, lam, relaxation)
    multiplier = clip(mixed)
    return state._replace(low_rank=mixed - multiplier, multiplier=multiplier)


@torch.no_grad()
def gap_of(state: State, penalty: Penalty) -> Gap:
    parts = state.low_rank, state.residual(), state.multiplier, state.observed, state.lam
    softness = state.softness()
    return penalty.duality_gap(*parts) if softness is None else stable_gap(*parts, softness)


def within(duality: Gap, tolerance: float) -> Tensor:
    return duality.gap <= duality.objective * (tolerance / (1 + tolerance))


def finish(state: State, penalty: Penalty, converged: Tensor | float) -> Solution:
    """``converged`` is who is, or the tolerance by which to judge that."""
    if not isinstance(converged, Tensor):
        converged = within(gap_of(state, penalty), converged)
    low_rank = state.low_rank
    tau = state.tau
    objective = state.objective(penalty)
    present = low_rank.detach().square().sum((1, 2), keepdim=True) > ABSENT_LOW_RANK
    return Solution(low_rank * (tau * present), objective * tau[:, 0, 0], converged)


def threshold_drops(thresholds: Tensor) -> Tensor:
    return torch.cat([thresholds.new_ones(1), thresholds[:-1] / thresholds[1:]])


def solve_unrolled(problem: Problem, plan: Plan, steps: Tensor) -> Solution:
    """Run one iteration for each (τ/‖Y‖, factor on λ, α) in ``steps``."""
    thresholds, lam_factors, relaxations = steps.unbind(1)
    first = start(problem, plan.penalty, thresholds[0])
    schedule = _schedule(threshold_drops(thresholds), first.lam[:, 0] * lam_factors, relaxations)
    inputs = first.data, first.observed, schedule
    if plan.suits_kernels:
        low_rank, multiplier = unroll(*inputs, plan.penalty.by_entry, plan.checkpoint)
    else:
        low_rank, multiplier = _unroll(*inputs, plan.penalty, plan.spectral, plan.checkpoint)
    last = first.having_reached(low_rank, multiplier, thresholds[0] / thresholds[-1])
    return finish(last, plan.penalty, plan.tolerance)


def _schedule(drops: Tensor, lam: Tensor, relaxations: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(drops, lam, relaxations), 2)


@accelerated(cpu=cpu.solvers.unroll)
def unroll(
    data: Tensor, observed: Tensor | None, schedule: Tensor, by_entry: bool, checkpoint: bool
) -> tuple[Tensor, Tensor]:
    """From Y/τ to L/τ and Z. ``schedule``, (B, iterations, 3), is how far τ drops, λ and α."""
    return _unroll(data, observed, schedule, ByEntry if by_entry else ByColumn, "eigh", checkpoint)


def _unroll(
    data: Tensor,
    observed: Tensor | None,
    schedule: Tensor,
    penalty: Penalty,
    spectral: str,
    checkpoint: bool,
) -> tuple[Tensor, Tensor]:
    zeros = torch.zeros_like(data)
    ones = torch.ones_like(data[:, :1, :1])
    first = State(data, observed, ones, zeros if penalty.by_entry else data, zeros, ones)

    def clip(matrix: Tensor) -> Tensor:
        return clip_singular_values(matrix, spectral)

    def iteration(state: State, drop: Tensor, lam: Tensor, relaxation: Tensor) -> State:
        return advance(state.lower_threshold(drop), penalty, clip, lam, relaxation)

    rows = schedule.permute(2, 1, 0)[..., None, None].unbind()
    last = run_iterations(iteration, first, rows, checkpoint=checkpoint)
    return last.low_rank, last.multiplier


def rebalancing(duality: Gap, penalty: Penalty, count: int) -> Tensor:
    """τ's next drop. It is fixed, so that τ has no gradient, and it fades, as convergence needs."""
    tuning = penalty.tuning
    jump = tuning.jump ** (1 / (1 + count / tuning.fade))
    factor = torch.ones_like(duality.gap).masked_fill_(duality.closable > tuning.high, jump)
    factor.masked_fill_(duality.closable < tuning.low, 1 / jump)
    return factor.view(-1, 1, 1)


def solve_to_tolerance(problem: Problem, plan: Plan) -> Solution:
    """Run each sample until its duality gap is in tolerance."""
    penalty = plan.penalty
    clip = partial(clip_singular_values, route=plan.spectral)

    def iteration(state: State) -> State:
        return advance(state, penalty, clip, state.lam, penalty.tuning.relaxation)

    def review(state: State, count: int) -> tuple[State, Tensor]:
        duality = gap_of(state, penalty)
        drop = rebalancing(duality, penalty, count)
        return state.lower_threshold(drop), within(duality, plan.tolerance)

    first = start(problem, penalty, penalty.tuning.first_threshold)
    state, converged = _replayed(problem, plan, first) or run_until_done(
        iteration, review, first, period=ADMM_REVIEW_PERIOD, limit=plan.limit
    )
    return finish(state, penalty, converged)


def _replayed(problem: Problem, plan: Plan, first: State) -> tuple[State, Tensor] | None:
    """For gradients on a CPU: a kernel solves, and the iterations that it took are unrolled."""
    if not plan.suits_kernels:
        return None
    by_entry = plan.penalty.by_entry
    solved = cpu.solvers.threshold_drops(*problem, by_entry, plan.tolerance, plan.limit)
    if solved is None:
        return None
    drops, converged = solved
    schedule = _schedule(drops, first.lam[:, 0], drops.new_full((), plan.penalty.tuning.relaxation))
    low_rank, multiplier = unroll(first.data, first.observed, schedule, by_entry, False)
    whole_drop = drops.where(drops > 0, 1).prod(1).view(-1, 1, 1)
    return first.having_reached(low_rank, multiplier, whole_drop), converged

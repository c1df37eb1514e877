"""Stable pursuit (Zhou, Li, Wright, Candès and Ma): minimise ‖L‖* + λ‖C‖₁ + ‖Y − L − C‖²/2μ.

μ is σ(√n1 + √n2), the spectral norm of noise of deviation σ, and less under a mask. If σ is not
given, it follows the median residual down from the size of the data.
"""

import math
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._base.numerics import ones_for_zeros
from .._base.runtime import size, surely_none
from .._base.tuning import MAD_TO_DEVIATION, ROUNDING
from .._operators.prox import clip_singular_values
from .._operators.statistics import median, thinned, thinned_live
from .._solvers.admm import Plan, Problem, Solution, State, advance, finish, gap_of, start, within
from .._solvers.iterate import run_iterations, run_until_done
from .._solvers.penalties import ByEntry
from .in_place import InPlace, InPlaceIterations

_THRESHOLD_TO_MU = 2.0  # ADMM is fastest with τ near this share of μ
_FIRST_THRESHOLD = 0.1  # τ/‖Y‖
_FASTEST_DROP = 2.0  # of τ, in one iteration
# A low τ finds L soonest, but then the rounding of Y/τ holds the duality gap open.
_LEAST_TO_SETTLE = 2e-3  # τ/‖Y‖
_LEAST_TO_CERTIFY = 0.01
_NOISY = 4e-5  # μ/‖Y‖
_SETTLED = 0.1  # an estimate of σ that moves by a smaller share is left as it is
_SHRINKAGE = 2.5  # how far L's shrinkage inflates the residual, for each unit of rank / √(n1 n2)
_SETTLED_FALL = 5  # of the objective, in tolerances


def noise_gain(data: Tensor, observed: Tensor | None) -> Tensor | float:
    """μ over σ."""
    edge = math.sqrt(size(data.shape[-2])) + math.sqrt(size(data.shape[-1]))
    return edge if observed is None else edge * ones_for_zeros(observed.mean((-2, -1), True)).sqrt()


def solve_stable(problem: Problem, plan: Plan, sigma: Tensor | None) -> tuple[Solution, Tensor]:
    """The solution, and μ, (B, 1, 1)."""
    clip = partial(clip_singular_values, route=plan.spectral)
    threshold = _FIRST_THRESHOLD if plan.steps is None else plan.steps[0, 0]
    state = _with_noise(start(problem, ByEntry, threshold), sigma)
    norm = state.tau / threshold

    def fixed_iteration(state: State, tau: Tensor, weight: Tensor, relaxation: Tensor) -> State:
        mu = _estimated_mu(state) if sigma is None else cast(Tensor, state.mu)
        return advance(_paced(state, mu, tau), ByEntry, clip, state.lam * weight, relaxation)

    def iteration(state: State) -> State:
        return advance(state, ByEntry, clip, state.lam, ByEntry.tuning.relaxation)

    def review(state: State, count: int) -> tuple[State, Tensor]:
        state, steady = _next_pace(state, sigma, _FASTEST_DROP, _LEAST_TO_CERTIFY * norm)
        if count % 2 or surely_none(steady):
            return state, torch.zeros_like(steady)
        return state, steady & within(gap_of(state, ByEntry), plan.tolerance)

    if plan.steps is None:
        state, converged = run_until_done(iteration, review, state, period=1, limit=plan.limit)
        return finish(state, ByEntry, converged), cast(Tensor, state.mu)
    thresholds, *rest = plan.steps.unbind(1)
    schedule = thresholds[:, None, None, None] * norm, *rest
    state = run_iterations(fixed_iteration, state, schedule, checkpoint=plan.checkpoint)
    return finish(state, ByEntry, plan.tolerance), cast(Tensor, state.mu)


def solve_large_stable(
    problem: Problem, plan: Plan, sigma: Tensor | None
) -> tuple[Solution, Tensor]:
    """The same for one wide matrix, which may stop once it has settled, as in `large.py`."""
    first = _with_noise(InPlace.start(problem, _FIRST_THRESHOLD), sigma)
    iterations = InPlaceIterations()
    norm = first.tau / _FIRST_THRESHOLD

    def review(state: State, count: int) -> tuple[State, Tensor]:
        # Under real noise, the last digits of an L that will be refitted are of no use.
        noisy = cast(Tensor, state.mu) > _NOISY * norm or not iterations.near_exact_answer(state)
        settling = noisy and not plan.certify
        least = norm * (_LEAST_TO_SETTLE if settling else _LEAST_TO_CERTIFY)
        state, steady = _next_pace(state, sigma, iterations.safe_drop(_FASTEST_DROP), least)
        if not steady or (count % 2 and not settling):
            return state, torch.zeros_like(steady)
        if settling:
            return state, steady & iterations.have_settled(state, _SETTLED_FALL * plan.tolerance)
        return state, steady & iterations.certify(state, gap_of(state, ByEntry), plan.tolerance)

    state, converged = run_until_done(iterations, review, first, period=1, limit=plan.limit)
    return finish(state, ByEntry, converged), cast(Tensor, state.mu)


def _with_noise(state: State, sigma: Tensor | None) -> State:
    if sigma is None:
        return state._replace(mu=_estimated_mu(state))
    return state._replace(mu=sigma * noise_gain(state.data, state.observed))


def _paced(state: State, mu: Tensor, tau: Tensor) -> State:
    """With this μ, and with τ at ``tau`` if μ allows."""
    return state._replace(mu=mu).lower_threshold(state.tau / tau.maximum(_THRESHOLD_TO_MU * mu))


def _next_pace(
    state: State, sigma: Tensor | None, drop: float, least: Tensor
) -> tuple[State, Tensor]:
    """The state with τ lowered and μ estimated anew, and in which samples neither has moved."""
    mu = cast(Tensor, state.mu)
    if sigma is None:
        estimate = _estimated_mu(state)
        mu = estimate.where((estimate / mu - 1).abs() > _SETTLED, mu)
    moved = _paced(state, mu, (state.tau / drop).maximum(least))
    return moved, ((moved.tau > 0.99 * state.tau) & (mu == state.mu))[:, 0, 0]


def _estimated_mu(state: State) -> Tensor:
    some = state.part(thinned)
    # Zeros that are most of a matrix say nothing of its noise.
    seen = thinned_live(state.data, state.observed) & (some.data != 0)
    sigma = MAD_TO_DEVIATION * median((some.data - some.low_rank).abs(), seen).nan_to_num(0)
    # L's shrinkage is in the residual too, and at a high rank it would hold μ up. The rank is
    # about ‖L‖*²/‖L‖², and ‖L‖* is ⟨Z, L⟩.
    nuclear = (some.multiplier * some.low_rank).mean(-1, True)
    rank_per_entry = nuclear.square() / ones_for_zeros(some.low_rank.square().mean(-1, True))
    side = math.sqrt(size(state.data.shape[1]) * size(state.data.shape[2]))
    sigma = (sigma / (1 + _SHRINKAGE * rank_per_entry * side))[..., None] * state.tau
    median_size = median(some.data.abs(), seen).nan_to_num(0)[..., None] * state.tau
    least = 10 * ROUNDING * ones_for_zeros(median_size)
    return sigma.maximum(least) * noise_gain(state.data, state.observed)

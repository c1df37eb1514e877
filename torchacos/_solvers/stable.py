"""Stable pursuit (Zhou, Li, Wright, Candès and Ma): minimise ‖L‖* + λ‖C‖₁ + ‖Y − L − C‖²/2μ.

μ is σ(√n1 + √n2), the spectral norm of noise of deviation σ, and less under a mask. If σ is not
given, it follows the median residual down from the size of the data.
"""

import math
import operator
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._core.numerics import MAD_TO_DEVIATION, ROUNDING, ones_for_zeros, root
from .._operators.leading import LeadingClip
from .._operators.prox import clip_singular_values
from .._operators.statistics import median, thinned
from .._runtime.devices import surely_none
from .admm import Plan, Problem, Solution, State, advance, finish, gap_of, start, within
from .iterate import run_layers, run_until_done
from .large import CLIPPING_SHARE, has_settled
from .penalties import ByEntry

_THRESHOLD_TO_MU = 2.0  # ADMM is fastest with τ near this share of μ
_FIRST_THRESHOLD, _LAST_THRESHOLD, _FASTEST_DROP = 0.1, 2e-3, 2.0
_NOISY = 0.02  # μ/τ
_SETTLED = 0.1  # an estimate of σ that moves by a smaller share is left as it is


def noise_gain(data: Tensor, observed: Tensor | None) -> Tensor | float:
    """μ over σ."""
    edge = math.sqrt(operator.index(data.shape[-2])) + math.sqrt(operator.index(data.shape[-1]))
    return edge if observed is None else edge * ones_for_zeros(observed.mean((-2, -1), True)).sqrt()


def solve_stable(
    problem: Problem, plan: Plan, sigma: Tensor | None, clip: LeadingClip | None = None
) -> tuple[Solution, Tensor]:
    """The solution, and μ, (B, 1, 1). ``clip`` is for one wide matrix."""
    clipping = clip or partial(clip_singular_values, route=plan.spectral)
    threshold = _FIRST_THRESHOLD if plan.steps is None else plan.steps[0, 0]
    state = start(problem, ByEntry, threshold)
    objectives = [math.inf]
    state = state._replace(
        mu=_estimated_mu(state) if sigma is None else sigma * noise_gain(*problem[:2])
    )

    def paced(state: State, unit: Tensor) -> State:
        mu = cast(Tensor, state.mu)
        if sigma is None:
            estimate = _estimated_mu(state)
            mu = (
                estimate
                if plan.steps is not None
                else estimate.where((estimate / mu - 1).abs() > _SETTLED, mu)
            )
        return state._replace(mu=mu).lower_threshold(
            state.unit / unit.maximum(_THRESHOLD_TO_MU * mu)
        )

    def fixed_layer(state: State, unit: Tensor, weight: Tensor, relaxation: Tensor) -> State:
        return advance(paced(state, unit), ByEntry, clipping, state.lam * weight, relaxation)

    def layer(state: State) -> State:
        return advance(state, ByEntry, clipping, state.lam, ByEntry.tuning.relaxation)

    def review(state: State, count: int) -> tuple[State, Tensor]:
        moved = paced(state, (state.unit / _FASTEST_DROP).maximum(_LAST_THRESHOLD * _norm(state)))
        settled = ((moved.unit > 0.99 * state.unit) & (moved.mu == state.mu))[:, 0, 0] & (count > 1)
        # Under real noise, the last digits of an L that will be refitted are of no use.
        if clip is not None and not plan.certify and cast(Tensor, moved.softness()) > _NOISY:
            objectives.append(
                float(finish(state, ByEntry, settled).objective) if settled else math.inf
            )
            return moved, settled & has_settled(objectives, 5 * plan.tolerance)
        if count % 2 or surely_none(settled):
            return moved, torch.zeros_like(settled)
        excess = 0 if clip is None else CLIPPING_SHARE * plan.tolerance
        done = settled & within(gap_of(state, ByEntry), plan.tolerance - excess)
        if clip is not None and done.all():
            done &= clip.certifies(state.multiplier, excess)
        return moved, done

    if plan.steps is None:
        state, converged = run_until_done(layer, review, state, period=1, limit=plan.limit)
        return finish(state, ByEntry, converged), cast(Tensor, state.mu)
    thresholds, *rest = plan.steps.unbind(1)
    schedule = thresholds[:, None, None, None] * (state.unit / threshold), *rest
    state = run_layers(fixed_layer, state, schedule, checkpoint=plan.checkpoint)
    return finish(state, ByEntry, plan.tolerance), cast(Tensor, state.mu)


def _norm(state: State) -> Tensor:
    """‖Y‖, from some of its entries."""
    squares = thinned(state.data).square().mean(-1) * math.prod(state.data.shape[1:])
    return ones_for_zeros(root(squares))[:, None, None] * state.unit


def _estimated_mu(state: State) -> Tensor:
    data = thinned(state.data)
    seen = None if state.observed is None else thinned(state.observed) > 0
    # Zeros that are most of a matrix say nothing of its noise.
    seen = data != 0 if seen is None else seen & (data != 0)
    sigma = MAD_TO_DEVIATION * median((data - thinned(state.low_rank)).abs(), seen).nan_to_num(0)
    least = 10 * ROUNDING * ones_for_zeros(median(data.abs(), seen))
    return sigma.maximum(least)[..., None] * state.unit * noise_gain(state.data, state.observed)

"""The exact pursuit by entry, on one large matrix.

On real data, L's objective is within 1e-3 of the optimum after some 15 layers, and a duality gap
that proves 1e-4 takes ten times as many. So unless the plan asks to ``certify``, a matrix whose L
is not of low rank, and which has no exact answer to find, stops once its objective has settled.
"""

import math

import torch
from torch import Tensor

from .._operators.leading import LeadingClip, is_norm_under
from .._operators.statistics import typical_size
from .admm import Plan, Problem, Solution, State, advance, finish, gap_of, rebalanced, start, within
from .iterate import run_until_done
from .penalties import ByEntry

_FIRST_THRESHOLD, _FASTEST_DROP = 0.05, 1.7
_RESIDUALS = 5  # while the objective falls, λτ follows this many median residuals
_LOW_RANK = 0.2  # of the shorter side
_SETTLED_FALL, _SETTLED_GAP = 2, 200  # in tolerances
# The share of the tolerance that a rough clipping may use up.
CLIPPING_SHARE = 0.2


def solve_large(problem: Problem, plan: Plan) -> Solution:
    """``problem`` holds one wide matrix."""
    clip, excess, objectives = LeadingClip(), CLIPPING_SHARE * plan.tolerance, [math.inf]
    certifying = False

    def layer(state: State) -> State:
        return advance(state, ByEntry, clip, state.lam, ByEntry.tuning.relaxation)

    def review(state: State, count: int) -> tuple[State, Tensor]:
        nonlocal certifying
        done = torch.zeros(1, dtype=torch.bool, device=state.data.device)
        if not certifying:
            residual = state.residual()
            typical = typical_size(residual, state.observed)
            objective = _inner(state.multiplier, state.low_rank) + state.lam * residual.abs_().sum()
            objectives.append(float(objective * state.unit))
            if not has_settled(objectives, plan.tolerance) or (clip.rank == 0 and count < 20):
                drop = (state.lam / (_RESIDUALS * typical)).clamp(1, _FASTEST_DROP)
                return (state.lower_threshold(drop) if drop > 1 else state), done
            if plan.certify or clip.rank <= _LOW_RANK * state.data.shape[1]:
                certifying = True
            elif _optimum_is_above(state, objective / (1 + _SETTLED_GAP * plan.tolerance)):
                return state, ~done
        if count % 2:
            return state, done
        found = gap_of(state, ByEntry)
        if within(found, plan.tolerance - excess) and clip.certifies(state.multiplier, excess):
            return state, ~done
        return rebalanced(state, found, ByEntry, count), done

    first = start(problem, ByEntry, _FIRST_THRESHOLD)
    state, converged = run_until_done(layer, review, first, period=1, limit=plan.limit)
    return finish(state, ByEntry, converged)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum()


def _optimum_is_above(state: State, value: Tensor) -> bool:
    feasible = ByEntry.clip(state.multiplier, state.lam)[0]
    feasible = feasible if state.observed is None else feasible * state.observed[0]
    return is_norm_under(feasible @ feasible.T, float(_inner(feasible, state.data) / value))


def has_settled(objectives: list[float], tolerance: float) -> bool:
    return abs(objectives[-2] - objectives[-1]) <= _SETTLED_FALL * tolerance * objectives[-1]

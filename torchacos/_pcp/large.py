"""The exact pursuit by entry, on one large matrix.

On real data, L's objective is within 1e-3 of the optimum after 15 to 35 iterations, and a duality
gap that proves 1e-4 takes ten times as many. So unless the plan asks to ``certify``, a matrix that
has no exact answer to find stops once its objective has settled.
"""

import torch
from torch import Tensor

from .._operators.leading import is_norm_under
from .._operators.statistics import thinned, typical_size
from .._solvers.admm import Plan, Problem, Solution, State, finish, gap_of, rebalancing
from .._solvers.iterate import run_until_done
from .._solvers.penalties import ByEntry
from .in_place import InPlace, InPlaceIterations

_FIRST_THRESHOLD = 0.05  # τ/‖Y‖
_FASTEST_DROP = 1.7  # of τ, in one iteration
_LEAST_THRESHOLD = 5000  # τ/‖Y‖ in machine epsilons, under which the rounding of Y/τ spoils Z
_RESIDUALS = 5  # while the objective falls, λτ follows this many median residuals
_EMPTY_ITERATIONS = 20  # before an L of zero counts as found
# A settled objective, in tolerances:
_SETTLED_FALL = 2  # its change in one iteration
_SETTLED_RECENT_FALL = 4  # its change in the last quarter of the iterations
_SETTLED_GAP = 200  # its distance from a proven bound


def solve_large(problem: Problem, plan: Plan) -> Solution:
    """``problem`` holds one wide matrix. τ descends until L is found, and then follows the gap."""
    first = InPlace.start(problem, _FIRST_THRESHOLD)
    iterations = InPlaceIterations()
    descending = True
    least = first.tau / _FIRST_THRESHOLD * _LEAST_THRESHOLD * torch.finfo(first.data.dtype).eps

    def review(state: State, count: int) -> tuple[State, Tensor]:
        nonlocal descending
        done = torch.zeros(1, dtype=torch.bool, device=state.data.device)
        may_stop = not (plan.certify or iterations.near_exact_answer(state))
        room = state.tau / least  # the factor by which τ can still drop
        fall = _SETTLED_FALL * plan.tolerance
        settled = (descending or may_stop) and iterations.have_settled(state, fall)
        found_low_rank = settled and (iterations.clip.rank > 0 or count >= _EMPTY_ITERATIONS)
        at_floor = room < 1.01
        if found_low_rank or (at_floor and not may_stop):
            descending = False
        if descending:
            some = state.part(thinned)
            drop = state.lam / (_RESIDUALS * typical_size(some.residual(), some.observed))
            drop = drop.minimum(room).clamp(1, iterations.safe_drop(_FASTEST_DROP))
            return state.lower_threshold(drop), done
        bound = iterations.objective / (1 + _SETTLED_GAP * plan.tolerance)
        stays_settled = (
            settled and iterations.recent_fall() <= _SETTLED_RECENT_FALL * plan.tolerance
        )
        if may_stop and stays_settled and _optimum_is_above(state, bound):
            return state, ~done
        if count % 2:
            return state, done
        gap = gap_of(state, ByEntry)
        if iterations.certify(state, gap, plan.tolerance):
            return state, ~done
        return state.lower_threshold(rebalancing(gap, ByEntry, count).minimum(room)), done

    state, converged = run_until_done(iterations, review, first, period=1, limit=plan.limit)
    return finish(state, ByEntry, converged)


def _optimum_is_above(state: State, value: float) -> bool:
    feasible = ByEntry.clip(state.multiplier, state.lam)[0]
    feasible = feasible if state.observed is None else feasible * state.observed[0]
    along = float((feasible * state.data).sum() * state.tau)
    return is_norm_under(feasible @ feasible.T, along / value)

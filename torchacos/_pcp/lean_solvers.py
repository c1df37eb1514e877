"""How τ moves in the lean iterations, and when they stop: for the exact and the stable pursuit.

On real data, L's objective is within 1e-3 of the optimum after 15 to 35 iterations, and a duality
gap that proves 1e-4 takes ten times as many. So unless it is asked to ``certify``, a matrix that
has no exact answer to find stops once its objective has settled.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from .._base.numerics import ones_for_zeros
from .._base.runtime import surely_none
from .._operators.statistics import median, thinned
from .._solvers.admm import Problem, rebalancing
from .._solvers.penalties import ByEntry, Gap
from . import stable
from .lean import Lean, Room

_LOW_RANK = 0.2  # of the shorter side
_HALVING = 5  # a gap that has not halved in this many measurements has stalled

# The exact pursuit
_FIRST_THRESHOLD = 0.05  # τ/‖Y‖
_FASTEST_DROP = 1.7  # of τ, in one iteration
_LEAST_THRESHOLD = 5000  # τ/‖Y‖ in machine epsilons, under which the rounding of Y/τ spoils Z
_RESIDUALS = 5  # while the objective falls, λτ follows this many median residuals
_EMPTY_ITERATIONS = 20  # before an L of zero counts as found
# A settled objective, in tolerances:
_SETTLED_FALL = 2  # its change in one iteration
_SETTLED_RECENT_FALL = 4  # its change in the last quarter of the iterations
_SETTLED_GAP = 200  # its distance from a proven bound

# The stable pursuit
_LEAST_TO_SETTLE = 2e-3  # τ/‖Y‖: a low one finds L soonest
_NOISY = 4e-5  # μ/‖Y‖
_SETTLED_FALL_WITH_NOISE = 5  # in tolerances


def _norm(data: Tensor) -> Tensor:
    return ones_for_zeros(torch.linalg.vector_norm(data, dim=(1, 2), keepdim=True))


def _no_gaps(data: Tensor) -> Tensor:
    return data.new_full((len(data), _HALVING + 1), torch.inf)


def _with_gap(gaps: Tensor, gap: Gap, measured: Tensor) -> Tensor:
    """The last few gaps as shares of the objective, with this one where it was ``measured``."""
    share = (gap.gap / ones_for_zeros(gap.objective))[:, None]
    return torch.cat([gaps[:, 1:], share], 1).where(measured[:, None], gaps)


def _is_near_exact_answer(state: Lean, gaps: Tensor) -> Tensor:
    """Whether L is of low rank and the duality gap keeps halving, as it does without noise."""
    has_stalled = gaps[:, -1] > gaps[:, 0] / 2
    return ~has_stalled & (state.rank <= _LOW_RANK * state.data.shape[2])


@dataclass(frozen=True)
class _LeanSolver:
    tolerance: float
    certify: bool

    period: ClassVar[int] = 1
    first_look: ClassVar[int] = 8

    def step(self, state: Lean, count: int, *_: Tensor) -> Lean:
        return state.advanced()


class _ExactProgress(NamedTuple):
    entries: Tensor  # some of Y's
    seen: Tensor | None
    least: Tensor  # τ
    is_descending: Tensor
    objectives: Tensor  # (B, iterations)
    gaps: Tensor


class LeanExact(_LeanSolver):
    """τ descends until L is found, and then follows the duality gap."""

    room = Room(2, 16)  # its L takes up noise, whose singular values lie close together

    def init(self, problem: Problem) -> Lean:
        data, observed = problem[:2]
        norm = _norm(data)
        progress = _ExactProgress(
            entries=thinned(data),
            seen=None if observed is None else thinned(observed) > 0,
            least=_LEAST_THRESHOLD * torch.finfo(data.dtype).eps * norm,
            is_descending=data.new_ones(len(data), dtype=torch.bool),
            objectives=data.new_full((len(data), 1), torch.inf),
            gaps=_no_gaps(data),
        )
        return Lean.start(problem, _FIRST_THRESHOLD * norm, None, self.room, progress)

    def terminate(self, state: Lean, count: int, looks: bool) -> tuple[Lean, Tensor]:
        entries, seen, least, is_descending, objectives, gaps = state.progress
        may_stop = ~_is_near_exact_answer(state, gaps) & (not self.certify)
        objective = objectives[:, -1]
        if not (self.certify and surely_none(is_descending)):
            objective = state.objective()
            objectives = torch.cat([objectives, objective[:, None]], 1)
        change = (objectives[:, -2] - objective).abs()
        is_settled = (change <= _SETTLED_FALL * self.tolerance * objective) & ~state.lags
        room = state.tau / least  # the factor by which τ can still drop
        is_found = is_settled & ((state.rank > 0) | (count >= _EMPTY_ITERATIONS))
        is_descending = is_descending & ~is_found & (may_stop | (room[:, 0, 0] >= 1.01))

        drop = torch.ones_like(room)
        done = torch.zeros_like(is_descending)
        if not surely_none(is_descending):
            residual = median((entries - state.thinned_low_rank()).abs(), seen)[..., None]
            wanted = state.lam * state.tau / (_RESIDUALS * residual.nan_to_num(0))
            descent = wanted.minimum(room).minimum(state.safe_drop(_FASTEST_DROP)).clamp_min(1)
            drop = descent.where(is_descending[:, None, None], drop)
        is_final = may_stop & is_settled & ~is_descending & self._stays_settled(objectives)
        if looks and not surely_none(is_final):
            done = is_final & state.optimum_is_above(
                objective / (1 + _SETTLED_GAP * self.tolerance)
            )
        if count % 2 == 0 and not surely_none(~is_descending & ~done):
            gap = state.gap()
            gaps = _with_gap(gaps, gap, ~is_descending)
            drop = drop.where(
                is_descending[:, None, None], rebalancing(gap, ByEntry.tuning, count).minimum(room)
            )
            done = done | (~is_descending & state.proves(gap, self.tolerance)) if looks else done
        progress = _ExactProgress(entries, seen, least, is_descending, objectives, gaps)
        state = state._replace(tau=state.tau / drop, progress=progress)
        return state.resized(self.room) if looks else state, done

    def _stays_settled(self, objectives: Tensor) -> Tensor:
        """One iteration can stall by chance, and a slow tail adds up to many times its fall."""
        least, most = objectives[:, -1 - max(objectives.shape[1] // 4, 1) :].aminmax(dim=1)
        return least >= (1 - _SETTLED_RECENT_FALL * self.tolerance) * most


class _StableProgress(NamedTuple):
    noise: stable.NoiseSample | None  # unless σ is given
    norm: Tensor
    objective: Tensor  # of the last iteration, if that was steady
    gaps: Tensor


class LeanStable(_LeanSolver):
    """τ falls to twice μ, which follows the estimate of the noise."""

    room = Room(1, 10)

    def init(self, problem: Problem) -> Lean:
        data, observed, _, sigma = problem[:4]
        norm = _norm(data)
        noise = None
        if sigma is None:
            noise = stable.NoiseSample.of(data, observed)
            zeros = torch.zeros_like(norm)
            mu = stable.notched(noise.mu(zeros[:, 0], zeros, zeros), norm)
        else:
            mu = sigma * stable.noise_gain(data, observed)
        progress = _StableProgress(
            noise, norm, data.new_full((len(data),), torch.inf), _no_gaps(data)
        )
        return Lean.start(problem, stable.FIRST_THRESHOLD * norm, mu, self.room, progress)

    def terminate(self, state: Lean, count: int, looks: bool) -> tuple[Lean, Tensor]:
        noise, norm, previous, gaps = state.progress
        mu = cast(Tensor, state.mu)
        # Under real noise, the last digits of an L that will be refitted are of no use.
        is_noisy = (mu > _NOISY * norm)[:, 0, 0] | ~_is_near_exact_answer(state, gaps)
        may_settle = is_noisy & (not self.certify)
        least = torch.where(may_settle, _LEAST_TO_SETTLE, stable.LEAST_TO_CERTIFY)[:, None, None]
        wanted = (state.tau / state.safe_drop(stable.FASTEST_DROP)).maximum(least * norm)
        estimate = None
        if noise is not None:
            sums = state.singular.sum(2, True), state.singular.square().sum(2, True)
            estimate = noise.mu(state.thinned_low_rank(), *sums)
        tau, mu, is_steady = stable.next_pace(state.tau, mu, estimate, wanted, norm)
        state = state._replace(tau=tau, mu=mu)

        done = torch.zeros_like(is_steady)
        objective = torch.full_like(previous, torch.inf)
        if not surely_none(settling := is_steady & may_settle):
            objective = state.objective().where(settling, torch.inf)
            allowed = _SETTLED_FALL_WITH_NOISE * self.tolerance * objective
            done = ((previous - objective).abs() <= allowed) & settling & ~state.lags
        if count % 2 == 0 and not surely_none(proving := is_steady & ~may_settle):
            gap = state.gap()
            gaps = _with_gap(gaps, gap, proving)
            done = done | (proving & state.proves(gap, self.tolerance)) if looks else done
        state = state._replace(progress=_StableProgress(noise, norm, objective, gaps))
        return state.resized(self.room) if looks else state, done

"""Stable pursuit (Zhou, Li, Wright, Candès and Ma): minimise ‖L‖* + λ‖C‖₁ + ‖Y − L − C‖²/2μ.

μ is σ(√n1 + √n2), the spectral norm of noise of deviation σ, and less under a mask. If σ is not
given, it follows the median residual down from the size of the data. To tolerance, μ/‖Y‖ then moves
in notches, so that neither rounding nor a small change of Y changes the problem that is solved.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base.numerics import ones_for_zeros
from .._base.runtime import size, surely_none
from .._base.tuning import MAD_TO_DEVIATION, ROUNDING
from .._operators.statistics import median, thinned, thinned_live
from .._solvers.admm import Admm, Problem, State, norm_of

FIRST_THRESHOLD = 0.1  # τ/‖Y‖
FASTEST_DROP = 2.0  # of τ, in one iteration
LEAST_TO_CERTIFY = 0.01  # τ/‖Y‖, under which the rounding of Y/τ holds the duality gap open
_THRESHOLD_TO_MU = 2.0  # ADMM is fastest with τ near this share of μ
_SETTLED = 0.1  # an estimate of σ that moves by a smaller share is left as it is
_NOTCHES = 8  # in an octave
_SHRINKAGE = 2.5  # how far L's shrinkage inflates the residual, for each unit of rank / √(n1 n2)


def noise_gain(data: Tensor, observed: Tensor | None) -> Tensor:
    """μ over σ, (B, 1, 1)."""
    edge = math.sqrt(size(data.shape[-2])) + math.sqrt(size(data.shape[-1]))
    if observed is None:
        return torch.full_like(data[:, :1, :1], edge)
    return edge * ones_for_zeros(observed.mean((-2, -1), True)).sqrt()


class NoiseSample(NamedTuple):
    """Some entries of Y, from which μ is estimated."""

    entries: Tensor  # (B, s)
    counted: Tensor
    least: Tensor  # σ, (B, 1, 1), that is only rounding
    gain: Tensor
    side: Tensor  # √(n1 n2)

    @staticmethod
    def of(data: Tensor, observed: Tensor | None) -> "NoiseSample":
        entries = thinned(data)
        # Zeros that are most of a matrix say nothing of its noise.
        counted = thinned_live(data, observed) & (entries != 0)
        usual = median(entries.abs(), counted).nan_to_num(0)[..., None]
        side = torch.full_like(usual, math.sqrt(size(data.shape[1]) * size(data.shape[2])))
        least = 10 * ROUNDING * ones_for_zeros(usual)
        return NoiseSample(entries, counted, least, noise_gain(data, observed), side)

    def mu(self, low_rank: Tensor, nuclear: Tensor, squares: Tensor) -> Tensor:
        """From the same entries of L, and from ‖L‖* and ‖L‖², (B, 1, 1)."""
        residual = median((self.entries - low_rank).abs(), self.counted).nan_to_num(0)[..., None]
        # L's shrinkage is in the residual too, and at a high rank it would hold μ up.
        rank = nuclear.square() / ones_for_zeros(squares)
        sigma = MAD_TO_DEVIATION * residual / (1 + _SHRINKAGE * rank / self.side)
        return sigma.maximum(self.least) * self.gain


def notched(mu: Tensor, norm: Tensor) -> Tensor:
    return norm * ((mu / norm).detach().log2().mul(_NOTCHES).round() / _NOTCHES).exp2()


class Pace(NamedTuple):
    tau: Tensor
    mu: Tensor
    is_steady: Tensor  # (B,): whether neither has moved


def next_pace(
    tau: Tensor, mu: Tensor, estimate: Tensor | None, wanted: Tensor, norm: Tensor
) -> Pace:
    """μ follows its ``estimate``, and τ goes to the ``wanted`` one if μ allows."""
    new_mu = mu
    if estimate is not None:
        new_mu = notched(estimate, norm).where((estimate / mu - 1).abs() > _SETTLED, mu)
    new_tau = wanted.maximum(_THRESHOLD_TO_MU * new_mu)
    return Pace(new_tau, new_mu, ((new_tau > 0.99 * tau) & (new_mu == mu))[:, 0, 0])


@dataclass(frozen=True)
class StableAdmm(Admm):
    """The solver in its plain form, which has gradients and needs no decomposition but one."""

    estimates_noise: bool = True

    @property
    def period(self) -> int:
        return 1

    @staticmethod
    def like(admm: Admm, estimates_noise: bool) -> "StableAdmm":
        settings = [getattr(admm, field.name) for field in fields(Admm)]
        return StableAdmm(*settings, estimates_noise=estimates_noise)  # type: ignore[misc]

    def first_threshold(self, problem: Problem) -> float:
        return FIRST_THRESHOLD

    def init(self, problem: Problem) -> State:
        state = super().init(problem)
        if problem.sigma is not None:
            return state._replace(mu=problem.sigma * noise_gain(problem.data, problem.observed))
        mu = _estimated_mu(state)
        return state._replace(mu=notched(mu, norm_of(problem.data)) if self.steps is None else mu)

    def paced(self, state: State, tau: Tensor) -> State:
        mu = _estimated_mu(state) if self.estimates_noise else cast(Tensor, state.mu)
        return super().paced(state._replace(mu=mu), tau.maximum(_THRESHOLD_TO_MU * mu))

    def terminate(self, state: State, count: int, looks: bool) -> tuple[State, Tensor]:
        norm = norm_of(state.data) * state.tau
        estimate = _estimated_mu(state) if self.estimates_noise else None
        wanted = (state.tau / FASTEST_DROP).maximum(LEAST_TO_CERTIFY * norm)
        tau, mu, is_steady = next_pace(state.tau, cast(Tensor, state.mu), estimate, wanted, norm)
        state = state._replace(mu=mu).lower_threshold(state.tau / tau)
        if not looks or count % 2 or surely_none(is_steady):
            return state, torch.zeros_like(is_steady)
        return state, is_steady & state.gap(self.penalty).is_within(self.tolerance)


def _estimated_mu(state: State) -> Tensor:
    nuclear = (state.multiplier * state.low_rank).sum((1, 2), keepdim=True)
    squares = state.low_rank.square().sum((1, 2), keepdim=True)
    sample = NoiseSample.of(state.data, state.observed)
    return sample.mu(thinned(state.low_rank), nuclear, squares) * state.tau

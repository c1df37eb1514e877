"""ADMM for both pursuits: minimise ‖L‖* + λ‖C‖ subject to Y = L + C where observed.

Y and L are held in units of τ, the inverse of the penalty. With Z the multiplier, one iteration is

    R = Y − L + Z                 (zero where unobserved)
    Z' = R with its columns, or entries, clipped to λ; what is cut off is C
    X = L + Z + α (Z' − Z)        (α is the relaxation)
    Z = X with its singular values clipped to 1; what is cut off is L

With dense noise, ‖Y − L − C‖²/2μ takes the place of the constraint, and R is divided by 1 + μ/τ.

This is the reference for the kernels of ``pursue`` and ``unroll``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._base.numerics import ones_for_zeros, root
from .._base.tuning import ABSENT_LOW_RANK, ADMM_REVIEW_PERIOD, AdmmTuning, admm_tuning
from .._operators.prox import clip_singular_values
from .penalties import ByEntry, Gap, Penalty, huber

Prox = Callable[[Tensor, Tensor], Tensor]


class Problem(NamedTuple):
    data: Tensor  # Y, (B, n1, n2): finite, of moderate size, and zero where unobserved
    observed: Tensor | None  # ones and zeros
    lam: Tensor  # (B, 1, 1)
    sigma: Tensor | None = None  # the deviation of dense noise, if it is given
    thresholds: Tensor | None = None  # τ, (B, iterations), in place of the steps' shares of ‖Y‖
    unit: Tensor | None = None  # what 1 is in the caller's matrix, for a prox of the caller's

    def to(self, dtype: torch.dtype) -> "Problem":
        return Problem(*[part if part is None else part.to(dtype) for part in self])  # type: ignore[arg-type]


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
    unit: Tensor | None = None

    def lower_threshold(self, factor: Tensor) -> "State":
        return self._replace(
            data=self.data * factor, low_rank=self.low_rank * factor, tau=self.tau / factor
        )

    def softness(self) -> Tensor | None:
        return None if self.mu is None else self.mu / self.tau

    def masked(self, values: Tensor) -> Tensor:
        return values if self.observed is None else values * self.observed

    def residual(self) -> Tensor:
        return self.masked(self.data - self.low_rank)

    def rest(self) -> Tensor:
        """R, before it is divided for the noise."""
        return self.masked((self.data - self.low_rank).add_(self.multiplier))

    def objective(self, penalty: Penalty) -> Tensor:
        """In units of τ."""
        nuclear = (self.multiplier * self.low_rank).sum((1, 2))
        if (softness := self.softness()) is None:
            return nuclear + self.lam[:, 0, 0] * penalty.norm(self.residual())
        return nuclear + huber(self.residual(), self.lam, softness)

    def gap(self, penalty: Penalty) -> Gap:
        with torch.no_grad():
            parts = self.low_rank, self.residual(), self.multiplier, self.observed, self.lam
            if (softness := self.softness()) is None:
                return penalty.duality_gap(*parts)
            return ByEntry.gap_sums(*parts, softness).gap()


class Iterate(NamedTuple):
    """The fields of a :class:`State` that iterations change."""

    low_rank: Tensor
    multiplier: Tensor
    tau: Tensor
    mu: Tensor | None = None

    def state(self, problem: Problem) -> State:
        return State(problem.data / self.tau, problem.observed, problem.lam, *self)


@dataclass(frozen=True)
class Admm:
    """The solver: by ``steps``, or if that is ``None`` to ``tolerance``."""

    penalty: Penalty
    steps: Tensor | None  # (iterations, 3): τ/‖Y‖, the factor on λ, and α
    tolerance: float
    limit: int
    spectral: str = "eigh"
    checkpoint: bool = False
    certify: bool = True  # whether a large problem by entry must prove its tolerance
    powers: Tensor | None = None  # (iterations,): Z is σ^(1 − power) where σ is above 1
    proxes: Sequence[Prox] | None = None  # for each iteration, in place of the errors' threshold

    first_look: ClassVar[int] = 16

    @property
    def period(self) -> int:
        return ADMM_REVIEW_PERIOD

    @property
    def suits_kernels(self) -> bool:
        has_classic_maps = self.powers is None and self.proxes is None
        return self.spectral == "eigh" and self.penalty.has_kernels and has_classic_maps

    def init(self, problem: Problem) -> State:
        """By column, L = Y converges twice as fast as L = 0. By entry, L = 0 keeps the rank low."""
        if self.steps is None:
            tau = self.first_threshold(problem) * norm_of(problem.data)
        else:
            tau = self.thresholds(problem)[0]
        data = problem.data / tau
        zeros = torch.zeros_like(data)
        low_rank = zeros if self.penalty.by_entry else data
        return State(data, problem.observed, problem.lam, low_rank, zeros, tau, None, problem.unit)

    def tuning(self, observed: Tensor | None) -> AdmmTuning:
        return admm_tuning(self.penalty.by_entry, observed is not None)

    def first_threshold(self, problem: Problem) -> float:
        """τ/‖Y‖ at the start of a solve to tolerance."""
        return self.tuning(problem.observed).first_threshold

    def thresholds(self, problem: Problem) -> Tensor:
        """τ, (iterations, B, 1, 1)."""
        assert self.steps is not None
        if problem.thresholds is not None:
            return problem.thresholds.T[..., None, None]
        return self.steps[:, 0, None, None, None].to(problem.data) * norm_of(problem.data)

    def schedule(self, problem: Problem) -> list[Tensor]:
        """The settings of ``step``, with the iterations first."""
        assert self.steps is not None
        _, lam_factors, relaxations = self.steps.to(problem.data)[..., None, None, None].unbind(1)
        settings = [self.thresholds(problem), lam_factors * problem.lam, relaxations]
        return settings if self.powers is None else [*settings, self.powers]

    def step(self, state: State, count: int, *settings: Tensor) -> State:
        lam = state.lam
        relaxation: Tensor | float = self.tuning(state.observed).relaxation
        if settings:
            tau, lam, relaxation = settings[:3]
            state = self.paced(state, tau)
        clipped = self._clipped(state, lam, count)
        mixed = torch.lerp(state.multiplier, clipped, relaxation).add_(state.low_rank)
        multiplier = clip_singular_values(mixed, self.spectral, *settings[3:])
        return state._replace(low_rank=mixed - multiplier, multiplier=multiplier)

    def paced(self, state: State, tau: Tensor) -> State:
        """The state at the τ of a schedule."""
        return state.lower_threshold(state.tau / tau)

    def _clipped(self, state: State, lam: Tensor, count: int) -> Tensor:
        """Z'."""
        rest = state.rest()
        share = 1 if state.mu is None else state.tau / (state.tau + state.mu)
        if self.proxes is None:
            return self.penalty.clip(rest if state.mu is None else rest * share, lam)
        unit = state.tau if state.unit is None else state.tau * state.unit
        errors = self.proxes[count - 1](rest * unit, lam * unit / share)
        return state.masked(rest - errors / unit) * share

    def terminate(self, state: State, count: int, looks: bool) -> tuple[State, Tensor]:
        gap = state.gap(self.penalty)
        drop = rebalancing(gap, self.tuning(state.observed), count)
        return state.lower_threshold(drop), gap.is_within(self.tolerance)

    def solution(self, state: State, converged: Tensor | None = None) -> Solution:
        """Unless it is known who ``converged``, the duality gap says."""
        if self.powers is not None:  # the objective and the gap need a subgradient of ‖L‖*
            mixed = state.low_rank + state.multiplier
            state = state._replace(multiplier=clip_singular_values(mixed, self.spectral))
        if converged is None:
            converged = state.gap(self.penalty).is_within(self.tolerance)
        objective = state.objective(self.penalty) * state.tau[:, 0, 0]
        return Solution(unscaled(state.low_rank, state.tau), objective, converged.clone())


def norm_of(data: Tensor) -> Tensor:
    """‖Y‖, (B, 1, 1), or 1 for a matrix of zeros."""
    return ones_for_zeros(root(data.square().sum((1, 2), keepdim=True)))


def unscaled(low_rank: Tensor, tau: Tensor) -> Tensor:
    """From L/τ to L."""
    norm = torch.linalg.vector_norm(low_rank.detach(), dim=(1, 2), keepdim=True)
    return low_rank * (tau * (norm.square() > ABSENT_LOW_RANK))


def threshold_drops(thresholds: Tensor) -> Tensor:
    """The factor by which τ falls before each iteration, along the first dimension."""
    return torch.cat([torch.ones_like(thresholds[:1]), thresholds[:-1] / thresholds[1:]])


def rebalancing(gap: Gap, tuning: AdmmTuning, count: int) -> Tensor:
    """τ's next drop. It is fixed, so that τ has no gradient, and it fades, as convergence needs."""
    jump = tuning.jump ** (1 / (1 + count / tuning.fade))
    factor = torch.ones_like(gap.gap).masked_fill_(gap.closable > tuning.high, jump)
    factor.masked_fill_(gap.closable < tuning.low, 1 / jump)
    return factor.view(-1, 1, 1)

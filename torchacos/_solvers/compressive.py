"""Outlier Pursuit from measurements: minimise ‖L‖* + λ‖C‖₁,₂ subject to A(L + C) = y.

A has orthonormal rows, so Douglas–Rachford splitting needs no solve. On a pair X, one iteration is

    Z = X with the first's singular values clipped to 1, and the second's columns to λ
    (L, C) = X − Z
    W = Aᵀ(y − A(sum of X − 2Z)) / 2
    X = X + α (W − Z)
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import column_norms, ones_for_zeros, root
from .._operators.compression import FastCompression
from .._operators.prox import clip_singular_values
from .._operators.spectral import decompose
from .admm import Solution, threshold_drops
from .iterate import run_iterations, run_until_done
from .penalties import ByColumn

_THRESHOLD = 0.05  # τ/‖y‖
_RELAXATION = 1.7  # α
_REVIEW_PERIOD = 10  # iterations


class _State(NamedTuple):
    target: Tensor  # y / τ, (B, p)
    low_rank: Tensor  # L / τ, (B, m, n2)
    sparse: Tensor  # C / τ
    of_low_rank: Tensor  # the two Z
    of_sparse: Tensor
    tau: Tensor  # τ, (B, 1, 1)


class DouglasRachford(NamedTuple):
    """The solver, for a batch of problems that share A and λ."""

    compression: FastCompression
    rows: int
    lam: float
    tolerance: float
    steps: Tensor | None  # (iterations, 3): τ/‖y‖, the factor on λ, and α
    period: int = _REVIEW_PERIOD
    first_look: int = 10 * _REVIEW_PERIOD

    def spread(self, measured: Tensor) -> Tensor:
        return self.compression.synthesise(measured).unflatten(1, (self.rows, -1))

    def missing(self, target: Tensor, matrix: Tensor) -> Tensor:
        """The least change that gives ``matrix`` the measurements ``target``."""
        return self.spread(target - self.compression.analyse(matrix.flatten(1)))

    def init(self, target: Tensor) -> _State:
        threshold = _THRESHOLD if self.steps is None else self.steps[0, 0]
        tau = threshold * ones_for_zeros(root(target.square().sum(1, keepdim=True)))
        zeros = torch.zeros_like(self.spread(target.detach()))
        return _State(target / tau, zeros, zeros, zeros, zeros, tau[..., None])

    def step(self, state: _State, count: int, *settings: Tensor) -> _State:
        drop, weight, relaxation = settings or (1.0, 1.0, _RELAXATION)
        target, low_rank, sparse = (part * drop for part in state[:3])
        first = state.of_low_rank
        second = state.of_sparse
        shared = self.missing(target, low_rank + sparse - first - second) / 2
        low_rank = low_rank + torch.lerp(first, shared, relaxation)
        sparse = sparse + torch.lerp(second, shared, relaxation)
        first = clip_singular_values(low_rank)
        second = ByColumn.clip(sparse, self.lam * weight)
        return _State(target, low_rank - first, sparse - second, first, second, state.tau / drop)

    def terminate(self, state: _State, count: int, looks: bool) -> tuple[_State, Tensor]:
        return state, self.solution(state).converged

    def solution(self, state: _State) -> Solution:
        """Make the parts feasible, and bound the optimum by a multiplier in the range of Aᵀ."""
        errors = state.sparse + self.missing(state.target, state.low_rank + state.sparse)
        nuclear = (state.of_low_rank * state.low_rank).sum((1, 2))
        objective = nuclear + self.lam * ByColumn.norm(errors)
        with torch.no_grad():
            weights = self.compression.analyse((state.of_low_rank + state.of_sparse).flatten(1)) / 2
            dual = self.spread(weights)
            spectral = decompose(dual).values[:, -1].relu().sqrt().to(dual)
            excess = torch.maximum(spectral, column_norms(dual).amax(1) / self.lam)
            bound = (weights * state.target).sum(1) / ones_for_zeros(excess)
        converged = objective <= bound * (1 + self.tolerance)
        return Solution(state.low_rank * state.tau, objective * state.tau[:, 0, 0], converged)

    def solve(self, target: Tensor, limit: int) -> tuple[Solution, Tensor]:
        """The solution, and C."""
        if self.steps is None:
            state, _ = run_until_done(self, target, limit)
        else:
            thresholds, *rest = self.steps.unbind(1)
            schedule = threshold_drops(thresholds), *rest
            state = run_iterations(self, self.init(target), schedule, checkpoint=False)
        return self.solution(state), state.sparse * state.tau

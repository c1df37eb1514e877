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
from .iterate import run_iterations, run_until_done
from .penalties import ByColumn

_THRESHOLD = 0.05  # τ/‖y‖
_RELAXATION = 1.7  # α
_REVIEW_PERIOD = 10  # iterations


class Parts(NamedTuple):
    low_rank: Tensor
    sparse: Tensor
    objective: Tensor
    converged: Tensor


class _State(NamedTuple):
    target: Tensor  # y / τ, (B, p)
    low_rank: Tensor  # L / τ, (B, m, n2)
    sparse: Tensor  # C / τ
    of_low_rank: Tensor  # the two Z
    of_sparse: Tensor
    tau: Tensor  # τ, (B, 1, 1)


class Compressed(NamedTuple):
    """A batch of problems that share A and λ."""

    compression: FastCompression
    rows: int
    lam: float

    def spread(self, measured: Tensor) -> Tensor:
        return self.compression.synthesise(measured).unflatten(1, (self.rows, -1))

    def missing(self, target: Tensor, matrix: Tensor) -> Tensor:
        """The least change that gives ``matrix`` the measurements ``target``."""
        return self.spread(target - self.compression.analyse(matrix.flatten(1)))

    def start(self, target: Tensor, threshold: Tensor | float) -> _State:
        tau = threshold * ones_for_zeros(root(target.square().sum(1, keepdim=True)))
        zeros = torch.zeros_like(self.spread(target.detach()))
        return _State(target / tau, zeros, zeros, zeros, zeros, tau[..., None])

    def iteration(
        self,
        state: _State,
        drop: Tensor | float,
        weight: Tensor | float,
        relaxation: Tensor | float,
    ) -> _State:
        target, low_rank, sparse = (part * drop for part in state[:3])
        first = state.of_low_rank
        second = state.of_sparse
        shared = self.missing(target, low_rank + sparse - first - second) / 2
        low_rank = low_rank + torch.lerp(first, shared, relaxation)
        sparse = sparse + torch.lerp(second, shared, relaxation)
        first = clip_singular_values(low_rank)
        second = ByColumn.clip(sparse, self.lam * weight)
        return _State(target, low_rank - first, sparse - second, first, second, state.tau / drop)

    def finish(self, state: _State, tolerance: float) -> Parts:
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
        parts = state.low_rank * state.tau, state.sparse * state.tau
        return Parts(*parts, objective * state.tau[:, 0, 0], objective <= bound * (1 + tolerance))

    def unrolled(
        self, target: Tensor, schedule: tuple[Tensor, ...], first: Tensor, tolerance: float
    ) -> Parts:
        """One iteration for each (drop of τ, factor on λ, α), from τ = ``first``·‖y‖."""
        state = run_iterations(
            self.iteration, self.start(target, first), schedule, checkpoint=False
        )
        return self.finish(state, tolerance)

    def to_tolerance(self, target: Tensor, tolerance: float, limit: int) -> Parts:
        state, _ = run_until_done(
            lambda state: self.iteration(state, 1.0, 1.0, _RELAXATION),
            lambda state, _: (state, self.finish(state, tolerance).converged),
            self.start(target, _THRESHOLD),
            period=_REVIEW_PERIOD,
            limit=limit,
        )
        return self.finish(state, tolerance)

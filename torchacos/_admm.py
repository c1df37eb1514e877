"""ADMM for Outlier Pursuit: minimise ‖L‖* + λ‖C‖₁,₂ subject to Y = L + C where observed.

With Z the multiplier times τ, the inverse of the penalty, one layer is

    R = Y − L + Z                 (zero where unobserved)
    Z' = R − C,  C = the columns of R, each shortened by λτ
    X = L + Z + α (Z' − Z)        (α is the relaxation)
    L = X with its singular values lowered by τ
    Z = X − L
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._iterate import run_layers, run_until_done
from ._numerics import column_dots, column_norms, divisor, root
from ._prox import clip_factors, shrink_singular_values
from ._spectral import gram_matrix

RELAXATION = 1.6
_FIRST_THRESHOLD = 0.045
_JUMP, _FADE = 1.5, 30
_THRESHOLD_RANGE = (1e-5, 10.0)
# Samples are solved in chunks of about this many entries, so that a CPU's cache holds them.
_CHUNK_ENTRIES = 2**19


class Solution(NamedTuple):
    low_rank: Tensor
    objective: Tensor
    converged: Tensor


class _State(NamedTuple):
    data: Tensor  # Y, of unit Frobenius norm
    observed: Tensor | None
    low_rank: Tensor  # L
    multiplier: Tensor  # Z
    threshold: Tensor  # the τ that Z is scaled by, (B, 1, 1)
    proposal: Tensor  # the τ that the last review asked for


class _Gap(NamedTuple):
    """The duality gap in two parts: from L's residual, and from Z's infeasibility."""

    primal: Tensor
    dual: Tensor
    objective: Tensor

    def within(self, tolerance: float) -> Tensor:
        gap = self.primal + self.dual
        return gap <= tolerance * (self.objective - gap)


def _layer(
    state: _State, threshold: Tensor, lam: Tensor | float, relaxation: Tensor | float, route: str
) -> _State:
    data, observed, low_rank, multiplier = state[:4]
    ratio = threshold / state.threshold
    rest = torch.addcmul(data - low_rank, multiplier, ratio)
    if observed is not None:
        rest = rest * observed
    mixed = torch.addcmul(low_rank, multiplier, ratio * (1 - relaxation))
    mixed = torch.addcmul(mixed, rest, relaxation * clip_factors(rest, lam * threshold))
    low_rank = shrink_singular_values(mixed, threshold, route)
    return _State(data, observed, low_rank, mixed - low_rank, threshold, threshold)


def _duality_gap(state: _State, lam: float) -> _Gap:
    """Compare the objective at (L, Y − L) with that of a feasible dual point.

    Z/τ is a subgradient of ‖L‖*, so its spectral norm is at most 1 and ⟨Z/τ, L⟩ = ‖L‖*.
    Shortening its columns to λ keeps the first and makes it feasible.
    """
    data, low_rank = state.data.detach(), state.low_rank.detach()
    dual = (state.multiplier / state.threshold).detach()
    nuclear = (dual * low_rank).sum((1, 2))
    residual = data - low_rank
    if state.observed is not None:
        # Masking the dual point raises its spectral norm by at most that of the part removed.
        removed = dual * (1 - state.observed)
        shorter = removed.mT if removed.shape[1] > removed.shape[2] else removed
        growth = gram_matrix(shorter).square().sum((1, 2), keepdim=True) ** 0.25
        dual, residual = (dual - removed) / (1 + growth.to(dual.dtype)), residual * state.observed
    factors = (lam / column_dots(dual, dual).sqrt()).clamp_max(1)
    lengths = column_dots(residual, residual).sqrt()
    sparse = lam * lengths.sum(1)
    slack = lam * lengths - factors * column_dots(dual, residual)
    # A smaller τ helps the columns whose residual is short on the scale of λτ, and no others.
    primal = (slack / (1 + lengths / (lam * state.threshold[:, 0].detach()))).sum(1)
    bound = (factors * column_dots(dual, data)).sum(1)
    return _Gap(primal, nuclear + sparse - bound - primal, nuclear + sparse)


def _start(data: Tensor, observed: Tensor | None) -> tuple[_State, Tensor]:
    """Begin at L = Y, which takes about half as many layers as L = 0."""
    norm = divisor(root(data.square().sum((1, 2), keepdim=True)))
    data, threshold = data / norm, torch.full_like(norm, _FIRST_THRESHOLD)
    return _State(data, observed, data, torch.zeros_like(data), threshold, threshold), norm


def _finish(state: _State, norm: Tensor, lam: float, converged: Tensor) -> Solution:
    residual = state.data - state.low_rank
    if state.observed is not None:
        residual = residual * state.observed
    nuclear = (state.multiplier * state.low_rank).sum((1, 2)) / state.threshold[:, 0, 0]
    objective = nuclear + lam * column_norms(residual).sum(1)
    return Solution(state.low_rank * norm, objective * norm[:, 0, 0], converged)


def _in_chunks(
    solve: Callable[[Tensor, Tensor | None], Solution], data: Tensor, observed: Tensor | None
) -> Solution:
    size = max(_CHUNK_ENTRIES // (data.shape[1] * data.shape[2]), 1)
    if not data.is_cpu or torch.compiler.is_compiling() or len(data) <= size:
        return solve(data, observed)
    chunks = data.chunk(-(-len(data) // size))
    masks = [None] * len(chunks) if observed is None else observed.chunk(-(-len(data) // size))
    return Solution(*map(torch.cat, zip(*map(solve, chunks, masks), strict=True)))


def solve_unrolled(
    data: Tensor,
    observed: Tensor | None,
    lam: float,
    steps: tuple[Tensor, Tensor, Tensor],
    *,
    tolerance: float,
    route: str,
    checkpoint: bool,
) -> Solution:
    """Run one layer for each (τ, factor on λ, α) in ``steps`` on (B, n1, n2)."""
    thresholds, weights, relaxations = steps

    def layer(state: _State, index: int) -> _State:
        threshold = thresholds[index].expand_as(state.threshold)
        return _layer(state, threshold, lam * weights[index], relaxations[index], route)

    def solve(data: Tensor, observed: Tensor | None) -> Solution:
        state, norm = _start(data, observed)
        state = run_layers(layer, state, len(thresholds), checkpoint=checkpoint)
        return _finish(state, norm, lam, _duality_gap(state, lam).within(tolerance))

    return _in_chunks(solve, data, observed)


def solve_to_tolerance(
    data: Tensor, observed: Tensor | None, lam: float, *, tolerance: float, route: str, limit: int
) -> Solution:
    """Run each sample of (B, n1, n2) until its duality gap is in tolerance."""

    def layer(state: _State) -> _State:
        return _layer(state, state.proposal, lam, RELAXATION, route)

    def review(state: _State, count: int) -> tuple[_State, Tensor]:
        gap = _duality_gap(state, lam)
        # τ moves to balance the gap's two parts. Its jumps are fixed, so that it has no gradient,
        # and they fade, as ADMM's convergence requires.
        primal, dual = gap.primal.abs(), gap.dual.abs()
        direction = (dual > 2 * primal).to(dual.dtype) - (primal > 2 * dual).to(dual.dtype)
        jump = _JUMP ** (direction / (1 + count / _FADE))
        proposal = (state.threshold * jump[:, None, None]).clamp(*_THRESHOLD_RANGE)
        return state._replace(proposal=proposal), gap.within(tolerance)

    def solve(data: Tensor, observed: Tensor | None) -> Solution:
        state, norm = _start(data, observed)
        state, converged = run_until_done(layer, review, state, period=2, limit=limit)
        return _finish(state, norm, lam, converged)

    return _in_chunks(solve, data, observed)


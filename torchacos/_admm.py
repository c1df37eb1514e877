"""ADMM for Outlier Pursuit: minimise ‖L‖* + λ‖C‖₁,₂ subject to Y = L + C where observed.

Y and L are held in units of τ, the inverse of the penalty. With Z the multiplier, one layer is

    R = Y − L + Z                 (zero where unobserved)
    Z' = R with its columns clipped to length λ; what is cut off is C
    X = L + Z + α (Z' − Z)        (α is the relaxation)
    Z = X with its singular values clipped to 1; what is cut off is L
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._iterate import run_layers, run_until_done
from ._numerics import column_dots, column_norms, divisor, root
from ._prox import clip_factors, clip_singular_values
from ._spectral import gram_matrix

RELAXATION = 1.6
_FIRST_THRESHOLD = 0.045
# Every second layer τ may move by this factor, whose logarithm fades over about _FADE layers.
_JUMP, _FADE = 1.5, 30
# Samples are solved in chunks of about this many entries, so that a CPU's cache holds them.
_CHUNK_ENTRIES = 2**19


class Solution(NamedTuple):
    low_rank: Tensor
    objective: Tensor
    converged: Tensor


class _State(NamedTuple):
    data: Tensor  # Y / τ
    observed: Tensor | None
    low_rank: Tensor  # L / τ
    multiplier: Tensor  # Z
    unit: Tensor  # τ, (B, 1, 1)

    def lower_threshold(self, factor: Tensor) -> "_State":
        data, observed, low_rank, multiplier, unit = self
        return _State(data * factor, observed, low_rank * factor, multiplier, unit / factor)


def _layer(state: _State, lam: Tensor | float, relaxation: Tensor | float, route: str) -> _State:
    data, observed, low_rank, multiplier, unit = state
    rest = (data - low_rank).add_(multiplier)
    if observed is not None:
        rest = rest * observed
    mixed = torch.lerp(multiplier, rest * clip_factors(rest, lam), relaxation).add_(low_rank)
    multiplier = clip_singular_values(mixed, route)
    return _State(data, observed, mixed - multiplier, multiplier, unit)


@torch.no_grad()
def _duality_gap(state: _State, lam: float, tolerance: float) -> tuple[Tensor, Tensor]:
    """Return who is in tolerance, and the share of the gap that a smaller τ would close.

    Z is a subgradient of ‖L‖*, so its spectral norm is at most 1 and ⟨Z, L⟩ = ‖L‖*. Clipping its
    columns to λ keeps the first and makes it feasible, so that ⟨Z, Y⟩ bounds the optimum.
    """
    data, observed, low_rank, dual, _ = state
    residual = data - low_rank
    nuclear = aligned = column_dots(dual, low_rank)
    if observed is not None:
        # Masking the dual point raises its spectral norm by at most that of the part removed.
        removed = dual * (1 - observed)
        shorter = removed.mT if removed.shape[1] > removed.shape[2] else removed
        growth = gram_matrix(shorter).square().sum((1, 2), keepdim=True) ** 0.25
        dual, residual = (dual - removed) / (1 + growth.to(dual.dtype)), residual * observed
        aligned = column_dots(dual, low_rank)
    factors = clip_factors(dual, lam)[:, 0]
    sparse = column_dots(residual, residual).sqrt_().mul_(lam)
    slack = torch.addcmul(sparse, factors, column_dots(dual, residual), value=-1)
    objective = (nuclear + sparse).sum(1)
    gap = torch.addcmul(nuclear + slack, factors, aligned, value=-1).sum(1)
    # A smaller τ helps the columns whose residual is short on the scale of λτ, and no others.
    closable = (slack / (sparse + lam**2)).sum(1) * lam**2
    return gap <= objective * (tolerance / (1 + tolerance)), closable / gap


def _start(data: Tensor, observed: Tensor | None, threshold: Tensor | float) -> _State:
    """Begin at L = Y, which takes about half as many layers as L = 0."""
    unit = threshold * divisor(root(data.square().sum((1, 2), keepdim=True)))
    data = data / unit
    return _State(data, observed, data, torch.zeros_like(data), unit)


def _finish(state: _State, lam: float, converged: Tensor) -> Solution:
    data, observed, low_rank, multiplier, unit = state
    residual = data - low_rank if observed is None else (data - low_rank) * observed
    objective = (column_dots(multiplier, low_rank) + lam * column_norms(residual)).sum(1)
    # When no singular value is above τ, L is zero but for the rounding of X − Z.
    present = low_rank.detach().square().sum((1, 2), keepdim=True) > 1e-10
    return Solution(low_rank * (unit * present), objective * unit[:, 0, 0], converged)


def _in_chunks(
    solve: Callable[[Tensor, Tensor | None], Solution], data: Tensor, observed: Tensor | None
) -> Solution:
    if not data.is_cpu or torch.compiler.is_compiling() or data.numel() <= _CHUNK_ENTRIES:
        return solve(data, observed)
    count = -(-data.numel() // _CHUNK_ENTRIES)
    chunks = data.chunk(count)
    masks = [None] * len(chunks) if observed is None else observed.chunk(count)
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
    """Run one layer for each (τ/‖Y‖, factor on λ, α) in ``steps`` on (B, n1, n2)."""
    thresholds, weights, relaxations = steps
    drops = torch.cat([thresholds.new_ones(1), thresholds[:-1] / thresholds[1:]])
    schedule = drops, lam * weights, relaxations

    def layer(state: _State, drop: Tensor, own_lam: Tensor, relaxation: Tensor) -> _State:
        return _layer(state.lower_threshold(drop), own_lam, relaxation, route)

    # Quoted, since the compiler of torch 2.9 cannot trace a union.
    def solve(data: Tensor, observed: "Tensor | None") -> Solution:
        state = _start(data, observed, thresholds[0])
        state = run_layers(layer, state, schedule, checkpoint=checkpoint)
        return _finish(state, lam, _duality_gap(state, lam, tolerance)[0])

    return _in_chunks(solve, data, observed)


def solve_to_tolerance(
    data: Tensor, observed: Tensor | None, lam: float, *, tolerance: float, route: str, limit: int
) -> Solution:
    """Run each sample of (B, n1, n2) until its duality gap is in tolerance."""

    def layer(state: _State) -> _State:
        return _layer(state, lam, RELAXATION, route)

    def review(state: _State, count: int) -> tuple[_State, Tensor]:
        done, closable = _duality_gap(state, lam, tolerance)
        # τ moves to keep that share between a third and two thirds. Its jumps are fixed, so
        # that it has no gradient, and they fade, as ADMM's convergence requires.
        jump = _JUMP ** (1 / (1 + count / _FADE))
        factor = torch.ones_like(closable).masked_fill_(closable > 2 / 3, jump)
        factor.masked_fill_(closable < 1 / 3, 1 / jump)
        return state.lower_threshold(factor.view(-1, 1, 1)), done

    def solve(data: Tensor, observed: Tensor | None) -> Solution:
        state = _start(data, observed, _FIRST_THRESHOLD)
        state, converged = run_until_done(layer, review, state, period=2, limit=limit)
        return _finish(state, lam, converged)

    return _in_chunks(solve, data, observed)

"""The two norms of the errors C, each with its proximal map and its duality gap.

Z is a subgradient of ‖L‖*, so its spectral norm is at most 1 and ⟨Z, L⟩ = ‖L‖*. Once it is made
feasible for the errors' norm too, ⟨Z, Y⟩ bounds the optimum from below.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import column_dots, column_norms, root
from .._base.tuning import BY_COLUMN, BY_ENTRY
from .._operators.embedding import squared_moduli
from .._operators.prox import clip_factors
from .._operators.spectral import gram_matrix

# Past this side, the Frobenius norm stands in for a tighter bound that costs a Gram matrix.
LARGEST_GRAM = 160


class Gap(NamedTuple):
    objective: Tensor
    gap: Tensor
    closable: Tensor  # the share of the gap that a smaller τ would close


def _growth(removed: Tensor, by_entry: bool = False) -> Tensor:
    """One plus a bound on the spectral norm of what is taken from Z, (B, 1, 1)."""
    shorter = removed.mT if removed.shape[1] > removed.shape[2] else removed
    if shorter.shape[1] > LARGEST_GRAM and by_entry:
        return 1 + removed.square().sum((1, 2), keepdim=True).sqrt()
    return 1 + (gram_matrix(shorter).square().sum((1, 2), keepdim=True) ** 0.25).to(removed.dtype)


class ByColumn:
    """‖C‖₁,₂, the sum of the columns' lengths: Outlier Pursuit."""

    by_entry = False
    has_kernels = True
    tuning = BY_COLUMN

    @staticmethod
    def clip(rest: Tensor, lam: Tensor | float) -> Tensor:
        return rest * clip_factors(rest, lam)

    @staticmethod
    def norm(errors: Tensor) -> Tensor:
        return column_norms(errors).sum(-1)

    @staticmethod
    def duality_gap(
        low_rank: Tensor, residual: Tensor, dual: Tensor, observed: Tensor | None, lam: Tensor
    ) -> Gap:
        """Shortening Z's columns cannot raise its spectral norm, but masking it can."""
        nuclear = aligned = column_dots(dual, low_rank)
        if observed is not None:
            dual = dual * observed / _growth(dual * (1 - observed))
            aligned = column_dots(dual, low_rank)
        factors = clip_factors(dual, lam)[:, 0]
        lam = lam[:, 0]
        sparse = column_dots(residual, residual).sqrt() * lam
        slack = sparse - factors * column_dots(dual, residual)
        gap = (nuclear + slack - factors * aligned).sum(1)
        # A smaller τ helps the columns whose residual is short on the scale of λτ, and no others.
        closable = (slack * lam**2 / (sparse + lam**2)).sum(1)
        return Gap((nuclear + sparse).sum(1), gap, closable / gap)


class ByEntry:
    """‖C‖₁, the sum of the absolute values: Principal Component Pursuit."""

    by_entry = True
    has_kernels = True
    tuning = BY_ENTRY

    @staticmethod
    def clip(rest: Tensor, lam: Tensor) -> Tensor:
        return rest.clamp(-lam, lam)

    @staticmethod
    def sizes(errors: Tensor) -> Tensor:
        """Each entry's share of the norm."""
        return errors.abs()

    @classmethod
    def norm(cls, errors: Tensor) -> Tensor:
        return cls.sizes(errors).sum((-2, -1))

    @classmethod
    def duality_gap(
        cls, low_rank: Tensor, residual: Tensor, dual: Tensor, observed: Tensor | None, lam: Tensor
    ) -> Gap:
        feasible = cls.clip(dual, lam)
        if observed is not None:
            feasible = feasible * observed
        nuclear, aligned = ((each * low_rank).sum((1, 2)) for each in (dual, feasible))
        sizes = cls.sizes(residual).mul_(lam)
        along = feasible * residual
        sparse = sizes.sum((1, 2))
        growth = _growth(dual - feasible, True)[:, 0, 0]
        gap = nuclear + sparse - (aligned + along.sum((1, 2))) / growth
        # As by column, a smaller τ helps only the entries whose residual is short.
        closable = along.neg_().add_(sizes).div_(sizes.add_(lam**2)).sum((1, 2)) * lam[:, 0, 0] ** 2
        return Gap(nuclear + sparse, gap, closable / gap)


class ByModulus(ByEntry):
    """‖C‖₁ of a complex matrix, on its real embedding, in which each entry stands twice."""

    has_kernels = False

    @staticmethod
    def clip(rest: Tensor, lam: Tensor) -> Tensor:
        return rest * (squared_moduli(rest) / (lam * lam)).clamp_min(1).rsqrt()

    @staticmethod
    def sizes(errors: Tensor) -> Tensor:
        return root(squared_moduli(errors)) / 2


def huber(residual: Tensor, lam: Tensor, mu: Tensor) -> Tensor:
    """The least λ‖C‖₁ + ‖residual − C‖²/2μ of each sample."""
    noise = residual.clamp(-lam * mu, lam * mu)
    return (noise * residual.sub(noise, alpha=0.5)).sum((1, 2)) / mu[:, 0, 0]


def stable_gap(
    low_rank: Tensor,
    residual: Tensor,
    dual: Tensor,
    observed: Tensor | None,
    lam: Tensor,
    mu: Tensor,
) -> Gap:
    """By entry with dense noise, where the bound is ⟨Z, Y⟩ − μ‖Z‖²/2."""
    feasible = ByEntry.clip(dual, lam) if observed is None else ByEntry.clip(dual, lam) * observed
    growth = _growth(dual - feasible, True)[:, 0, 0]
    objective = (dual * low_rank).sum((1, 2)) + huber(residual, lam, mu)
    along = (feasible * (low_rank + residual)).sum((1, 2))
    squares = feasible.square().sum((1, 2))
    gap = objective - (along - mu[:, 0, 0] * squares / (2 * growth)) / growth
    return Gap(objective, gap, torch.zeros_like(gap))


Penalty = type[ByColumn] | type[ByEntry]

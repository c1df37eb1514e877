"""The two norms of the errors C, each with its proximal map and its duality gap.

Z is a subgradient of ‖L‖*, so its spectral norm is at most 1 and ⟨Z, L⟩ = ‖L‖*. Once it is made
feasible for the errors' norm too, ⟨Z, Y⟩ bounds the optimum from below.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import column_dots, column_norms, root
from .._base.tuning import BY_COLUMN, BY_ENTRY
from .._operators.embedding import squared_moduli, with_partners
from .._operators.linear import product
from .._operators.prox import clip_factors
from .._operators.spectral import gram_matrix

# Past this side, the Frobenius norm stands in for a tighter bound that costs a Gram matrix.
LARGEST_GRAM = 160


class Gap(NamedTuple):
    objective: Tensor
    gap: Tensor
    closable: Tensor  # the share of the gap that a smaller τ would close

    def is_within(self, tolerance: float) -> Tensor:
        return self.gap <= self.objective * (tolerance / (1 + tolerance))


class GapSums(NamedTuple):
    """What the gap by entry follows from. The sums of a tall matrix's blocks of rows add up."""

    objective: Tensor
    aligned: Tensor  # ⟨Z, Y⟩, with Z clipped
    squares: Tensor  # μ‖Z‖²/2 likewise, which noise takes off the bound
    closable: Tensor
    removed: Tensor  # the Gram matrix of what was clipped off Z, or its trace

    def gap(self) -> Gap:
        growth = _growth(self.removed)[:, 0, 0].to(self.objective)
        gap = self.objective - (self.aligned - self.squares / growth) / growth
        return Gap(self.objective, gap, self.closable / gap)


class ClipSlope(NamedTuple):
    """The Jacobian of a clipping, which shrinks all directions and removes the outward one."""

    gains: Tensor
    outward: Tensor  # of unit length in each clipped column or entry, and zero in the others


def _small_gram(matrix: Tensor) -> Tensor:
    return gram_matrix(matrix.mT if matrix.shape[1] > matrix.shape[2] else matrix)


def _growth(gram: Tensor) -> Tensor:
    """One plus a bound on the spectral norm of what has this Gram matrix, (B, 1, 1)."""
    return 1 + gram.square().sum((1, 2), keepdim=True) ** 0.25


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
    def slope(rest: Tensor, lam: Tensor) -> ClipSlope:
        gains = clip_factors(rest, lam)
        return ClipSlope(gains, rest * (gains * (gains < 1) / lam))

    @staticmethod
    def apply_slope(slope: ClipSlope, change: Tensor) -> Tensor:
        along = (slope.outward * change).sum(-2, keepdim=True)
        return torch.addcmul(change, slope.outward, along, value=-1).mul_(slope.gains)

    @staticmethod
    def duality_gap(
        low_rank: Tensor, residual: Tensor, dual: Tensor, observed: Tensor | None, lam: Tensor
    ) -> Gap:
        """Shortening Z's columns cannot raise its spectral norm, but masking it can."""
        nuclear = aligned = column_dots(dual, low_rank)
        if observed is not None:
            dual = dual * observed / _growth(_small_gram(dual * (1 - observed))).to(dual)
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
        return rest.clamp_min(-lam).clamp_max(lam)  # a CPU does not vectorise both at once

    @staticmethod
    def sizes(errors: Tensor) -> Tensor:
        """Each entry's share of the norm."""
        return errors.abs()

    @classmethod
    def norm(cls, errors: Tensor) -> Tensor:
        return cls.sizes(errors).sum((-2, -1))

    @staticmethod
    def slope(rest: Tensor, lam: Tensor) -> ClipSlope:
        is_clipped = rest.abs() > lam
        return ClipSlope((~is_clipped).to(rest), rest.sign() * is_clipped)

    @staticmethod
    def apply_slope(slope: ClipSlope, change: Tensor) -> Tensor:
        return change * slope.gains

    @classmethod
    def duality_gap(
        cls, low_rank: Tensor, residual: Tensor, dual: Tensor, observed: Tensor | None, lam: Tensor
    ) -> Gap:
        return cls.gap_sums(low_rank, residual, dual, observed, lam, None).gap()

    @classmethod
    def gap_sums(
        cls,
        low_rank: Tensor,
        residual: Tensor,
        dual: Tensor,
        observed: Tensor | None,
        lam: Tensor,
        mu: Tensor | None,
        is_block: bool = False,
    ) -> GapSums:
        """With dense noise the bound is ⟨Z, Y⟩ − μ‖Z‖²/2."""
        feasible = cls.clip(dual, lam)
        if observed is not None:
            feasible = feasible * observed
        nuclear, aligned = ((each * low_rank).sum((1, 2)) for each in (dual, feasible))
        along = feasible * residual
        aligned = aligned + along.sum((1, 2))
        removed = dual - feasible
        if (removed.shape[2] if is_block else min(removed.shape[1:])) > LARGEST_GRAM:
            gram = removed.square().sum((1, 2), keepdim=True)
        else:
            gram = product(removed.mT, removed) if is_block else _small_gram(removed)
        zeros = torch.zeros_like(nuclear)
        if mu is not None:
            squares = feasible.square().sum((1, 2)) * mu[:, 0, 0] / 2
            return GapSums(nuclear + huber(residual, lam, mu), aligned, squares, zeros, gram)
        sizes = cls.sizes(residual).mul_(lam)
        objective = nuclear + sizes.sum((1, 2))
        # As by column, a smaller τ helps only the entries whose residual is short.
        closable = along.neg_().add_(sizes).div_(sizes.add_(lam**2)).sum((1, 2)) * lam[:, 0, 0] ** 2
        return GapSums(objective, aligned, zeros, closable, gram)


class ByModulus(ByEntry):
    """‖C‖₁ of a complex matrix, on its real embedding, in which each entry stands twice."""

    has_kernels = False

    @staticmethod
    def clip(rest: Tensor, lam: Tensor) -> Tensor:
        return rest * (squared_moduli(rest) / (lam * lam)).clamp_min(1).rsqrt()

    @staticmethod
    def sizes(errors: Tensor) -> Tensor:
        return root(squared_moduli(errors)) / 2

    @staticmethod
    def slope(rest: Tensor, lam: Tensor) -> ClipSlope:
        gains = (squared_moduli(rest) / (lam * lam)).clamp_min(1).rsqrt()
        return ClipSlope(gains, rest * (gains * (gains < 1) / lam))

    @staticmethod
    def apply_slope(slope: ClipSlope, change: Tensor) -> Tensor:
        return (change - slope.outward * with_partners(slope.outward * change)) * slope.gains


def huber(residual: Tensor, lam: Tensor, mu: Tensor) -> Tensor:
    """The least λ‖C‖₁ + ‖residual − C‖²/2μ of each sample."""
    noise = ByEntry.clip(residual, lam * mu)
    return (noise * residual.sub(noise, alpha=0.5)).sum((1, 2)) / mu[:, 0, 0]


Penalty = type[ByColumn] | type[ByEntry]

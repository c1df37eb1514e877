"""Step 1's result: the subspace of the inliers, and distances from it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._numerics import column_dots, divisor, product, root
from ._prox import clip_factors
from ._rank import exact_span, rank_above_noise, rank_by_energy
from ._spectral import complement_projector, decompose, gram_matrix, identity_like, trace

# Masked columns each need an m×m solve; this many entries of them are held at once.
_MASKED_ENTRIES = 2**21
_LONGEST_COLUMN = 30


@dataclass(frozen=True)
class Subspace:
    """What ``learn_subspace`` makes of step 1's measurements.

    Attributes:
        projector: P⊥, (..., m, m), which removes the subspace from a sketched column.
        rank: the subspace's dimension, (...,).
        exact: whether the sampled inliers lie in it to rounding error, (...,).
        converged, degenerate, objective: as in :class:`Detection`.
        sample: the measurements ΦMS themselves, (..., m, n).
        observed: which of them were observed, or ``None`` for all.
    """

    projector: Tensor
    rank: Tensor
    exact: Tensor
    converged: Tensor
    degenerate: Tensor
    objective: Tensor
    sample: Tensor
    observed: Tensor | None


def tame_columns(sample: Tensor) -> Tensor:
    """Shorten columns that dwarf the rest, which would hide the rest below the tolerance.

    A column's length changes neither the span nor whether it is an outlier.
    """
    squares = column_dots(sample, sample)
    typical = squares.where(squares > 0, torch.nan).nanmedian(-1, keepdim=True).values
    return sample * clip_factors(sample, _LONGEST_COLUMN * root(divisor(typical))[..., None])


def soft_projector(low_rank: Tensor, sample: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """ε(LLᵀ + εI)⁻¹ for ε = ridge·‖sample‖², and the degrees of freedom that it removes."""
    epsilon = ridge * divisor(sample.square().sum((-2, -1), keepdim=True)).double()
    gram = gram_matrix(low_rank) / epsilon
    # The eigenvalues are at least 1, so the inverse exists and there is no status to check.
    projector = torch.linalg.inv_ex(gram + identity_like(gram)).inverse
    return projector, (gram.shape[-1] - trace(projector.detach())).round().long()


def hard_projector(
    low_rank: Tensor,
    sample: Tensor,
    *,
    energy: float | None,
    tolerance: float,
    route: str,
    refit: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The projector off L's leading directions, their number, and whether they are exact."""
    spectrum = decompose(low_rank, route)
    if energy is None:
        rank = rank_above_noise(spectrum, sample - low_rank, tolerance)
    else:
        rank = rank_by_energy(spectrum, energy)
    projector = complement_projector(spectrum, rank)
    span = exact_span(sample, projector, tolerance, route) if refit else None
    if span is None:
        return projector, rank, torch.zeros_like(rank, dtype=torch.bool)
    spectrum, exact_rank, exact = span
    projector = complement_projector(spectrum, exact_rank).where(exact[..., None, None], projector)
    return projector, exact_rank.where(exact, rank), exact


def residuals(projector: Tensor, sketch: Tensor, observed: Tensor | None) -> Tensor:
    """P⊥ times each column of (..., m, n), its missing entries filled in to make that shortest.

    This is the residual of a least-squares fit on the observed rows alone.
    """
    if observed is None:
        return product(projector, sketch)
    projector = projector.double()
    metric = (projector.mT @ projector)[..., None, :, :]
    width = max(_MASKED_ENTRIES // max(metric.numel(), 1), 1)
    if torch.compiler.is_compiling():
        width = sketch.shape[-1]
    filled = []
    for block, seen in zip(sketch.split(width, -1), observed.split(width, -1), strict=True):
        columns, missing = block.double().mT[..., None], (~seen).double().mT[..., None]
        # The small ridge settles the entries that too few observations leave free.
        system = missing * metric * missing.mT + torch.diag_embed(1 - missing[..., 0] + 1e-10)
        pull = missing * (block.double().mT @ metric[..., 0, :, :])[..., None]
        filled.append((columns - torch.linalg.solve_ex(system, pull).result)[..., 0].mT)
    return (projector @ torch.cat(filled, -1)).to(sketch.dtype)

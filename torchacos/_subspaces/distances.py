"""Step 1's result: the subspace of the inliers, and distances from it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import column_norms, column_peaks, widen, without_autocast
from .._core.results import register_result
from .._kernels import accelerated, cpu, cuda
from .._operators.linear import product
from .._operators.polynomials import identity_like
from .._operators.spectral import solve_definite
from .._runtime.devices import readable
from .._runtime.naming import public

# Masked columns each need an m×m solve; this many entries of them are held at once.
_MASKED_ENTRIES = 2**21


@public()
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
        counted: the sampled columns that count in statistics, (..., n), or ``None`` for all.
    """

    projector: Tensor
    rank: Tensor
    exact: Tensor
    converged: Tensor
    degenerate: Tensor
    objective: Tensor
    sample: Tensor
    observed: Tensor | None
    counted: Tensor | None = None


register_result(Subspace)


class Distances(NamedTuple):
    scores: Tensor  # (..., n)
    peaks: Tensor  # each column's largest absolute value; NaN if the column is not finite


def distances(projector: Tensor, sketch: Tensor, observed: Tensor | None) -> Distances:
    """The length of each column's residual, whatever the columns' scales."""
    return Distances(*column_distances(projector, sketch, observed))


@accelerated(cpu=cpu.matrices.column_distances, cuda=cuda.matrices.column_distances)
def column_distances(
    projector: Tensor, sketch: Tensor, observed: Tensor | None
) -> tuple[Tensor, Tensor]:
    with without_autocast(sketch.device):
        peaks = column_peaks(sketch)
        units = peaks.clamp_min(torch.finfo(peaks.dtype).tiny).where(peaks != 0, 1.0)
        lengths = column_norms(residuals(projector, sketch / units.unsqueeze(-2), observed))
        return lengths * units, peaks.where(peaks < torch.inf, torch.nan)


def residuals(projector: Tensor, sketch: Tensor, observed: Tensor | None) -> Tensor:
    """P⊥ times each column of (..., m, n), which if some entries are missing is the residual of
    a least-squares fit on the others."""
    if observed is None:
        return product(projector, sketch)
    return (widen(projector) @ filled_in(projector, sketch, observed)).to(sketch.dtype)


def filled_in(projector: Tensor, sketch: Tensor, observed: Tensor) -> Tensor:
    """The columns with the missing entries that bring them nearest to the subspace."""
    projector, sketch = widen(projector), widen(sketch)
    metric = (projector.mT @ projector)[..., None, :, :]
    blocks = [(sketch, observed)]
    if readable(sketch):
        width = max(_MASKED_ENTRIES // max(sketch[..., 0].numel() * sketch.shape[-2], 1), 1)
        blocks = list(zip(sketch.split(width, -1), observed.split(width, -1), strict=True))
    # A small ridge settles the entries that too few observations leave free.
    ridge = 1e-10 if sketch.dtype == torch.float64 else 1e-5
    filled = []
    for block, seen in blocks:
        missing = (~seen).to(block.dtype).mT[..., None]
        system = missing * metric * missing.mT + (1 - missing + ridge) * identity_like(metric)
        pull = missing * (block.mT @ metric[..., 0, :, :])[..., None]
        filled.append(block - solve_definite(system, pull)[..., 0].mT)
    return torch.cat(filled, -1)


def undecided_columns(rank: Tensor, observed: Tensor) -> Tensor:
    """The columns that a subspace of this rank can fit whatever they hold."""
    return (observed.sum(-2) <= rank[..., None]) & ~observed.all(-2)

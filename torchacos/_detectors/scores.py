"""Step 2 of SACOS: every column's distance from the subspace, and the threshold on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.checks import check_positive
from .._base.diagnostics import require_finite
from .._base.internals import runs_only
from .._base.naming import public
from .._base.numerics import column_norms, column_peaks, ones_for_zeros, widen, without_autocast
from .._base.runtime import needs_gradient, readable, surely_none
from .._base.tuning import MAD_TO_DEVIATION, MISSING_RIDGE, ROUNDING
from .._kernels import accelerated, cpu, cuda
from .._operators.chunks import Chunks
from .._operators.linear import MaskedMatrix, product, sample_peak
from .._operators.polynomials import identity_like
from .._operators.prox import magnitudes
from .._operators.spectral import solve_definite
from .._operators.statistics import median
from .._safeguards.repeats import column_keys, distinct_by, distinct_columns
from .part import Part
from .subspace import Subspace

# Masked columns each need an m×m solve; this many entries of them are held at once.
_MASKED_ENTRIES = 2**21
Threshold = Callable[[Tensor, Tensor], Tensor]
_SOLVER_ERROR = 10  # times the tolerance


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


@accelerated(cpu=cpu.matrices.filled_in)
def filled_in(projector: Tensor, sketch: Tensor, observed: Tensor) -> Tensor:
    """The columns with the missing entries that bring them nearest to the subspace."""
    projector = widen(projector)
    sketch = widen(sketch)
    metric = (projector.mT @ projector)[..., None, :, :]
    blocks = [(sketch, observed)]
    if readable(sketch):
        width = max(_MASKED_ENTRIES // max(sketch[..., 0].numel() * sketch.shape[-2], 1), 1)
        blocks = list(zip(sketch.split(width, -1), observed.split(width, -1), strict=True))
    ridge = MISSING_RIDGE if sketch.dtype == torch.float64 else ROUNDING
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


@public("torchacos.parts")
@dataclass
class RobustThreshold(Part):
    """So many robust standard deviations above the median score.

    It maps scores (..., n), NaN for those that do not count, and whether the subspace is exact,
    (...,), to the threshold, (..., 1). Off an exact subspace, all but rounding is an outlier.

    Example:
        >>> import torch
        >>> from torchacos.parts import RobustThreshold
        >>> RobustThreshold(2.0)(torch.tensor([1.0, 2, 3, 50, 4]), torch.tensor(False))
        tensor([5.9652])
    """

    deviations: float = 4.0

    def __post_init__(self) -> None:
        self.deviations = check_positive("threshold", self.deviations)

    def forward(self, scores: Tensor, exact: Tensor) -> Tensor:
        return _robust_level(scores, exact, self.deviations)


def _robust_level(scores: Tensor, exact: Tensor, deviations: float) -> Tensor:
    middle = median(scores)
    level = middle + deviations * MAD_TO_DEVIATION * median((scores - middle).abs())
    return level.where(~(exact[..., None] | level.isnan()), 0.0)


def is_robust_threshold(cutoff: Any) -> bool:
    """Whether a call of it would be the median's rule, and nothing else."""
    return type(cutoff) is RobustThreshold and runs_only(cutoff, RobustThreshold.forward)


class Residuals(NamedTuple):
    scores: Tensor  # (..., n2)
    peaks: Tensor
    undecided: Tensor
    distinct: Tensor  # true for one of each set of equal columns

    def grouped(self, groups: Tensor) -> "Residuals":
        """The root mean square over each group's members that have a score."""
        largest = ones_for_zeros(self.peaks.amax(-1, keepdim=True))
        decided = ones_for_zeros(magnitudes((~self.undecided).to(largest.dtype), groups))
        scores, peaks = (magnitudes(values / largest, groups) * largest for values in self[:2])
        return self._replace(scores=scores / decided, peaks=peaks)


def finite_distances(projector: Tensor, sketch: MaskedMatrix) -> Distances:
    """A value that is not finite is an error, or at a fixed depth spoils its whole sample."""
    matrix, observed = sketch
    non_finite = None
    if needs_gradient(projector, matrix):  # 0 × NaN would reach the weights that samples share
        non_finite = sample_peak(matrix).isnan()[..., None]
        matrix = matrix if surely_none(non_finite) else matrix.masked_fill(non_finite[..., None], 0)
    scores, peaks = distances(projector, matrix, observed)
    peaks = peaks if non_finite is None else peaks.masked_fill(non_finite, torch.nan)
    non_finite = peaks.amax(-1).isnan()
    require_finite(non_finite)
    return Distances(scores.masked_fill(non_finite[..., None], torch.nan), peaks)


def residuals_of(
    subspace: Subspace, sketch: MaskedMatrix | Chunks, valid: Tensor | None
) -> Residuals:
    """Padding is undecided here, so that it counts in no threshold and no group."""

    def measure(part: MaskedMatrix) -> tuple[Tensor, ...]:
        scores, peaks = finite_distances(subspace.projector, part)
        undecided = scores.isnan()
        if part.mask is not None:
            unknown = undecided_columns(subspace.rank, part.mask)
            scores = scores * ~unknown
            undecided = undecided | unknown
        return scores, peaks, undecided, column_keys(part.matrix)

    scores, peaks, undecided, keys = sketch.collect(measure)
    return Residuals(
        scores, peaks, undecided if valid is None else undecided | ~valid, distinct_by(keys)
    )


def _distinct_sample(subspace: Subspace) -> Tensor | None:
    return None if subspace.counted is None else distinct_columns(subspace.sample)


def threshold_of(subspace: Subspace, residuals: Residuals, cutoff: Threshold) -> Tensor:
    """The threshold, (..., 1), from the scores of the distinct columns."""
    scores, _, undecided, distinct = residuals
    counted = _counted(scores, undecided, distinct, _distinct_sample(subspace), subspace.counted)
    return cutoff(counted, subspace.exact)


def _counted(
    scores: Tensor,
    undecided: Tensor,
    distinct: Tensor,
    sampled_distinct: Tensor | None,
    counted: Tensor | None,
) -> Tensor:
    """The scores, with NaN for those that take no part in the threshold."""
    counts = distinct
    if counted is not None and sampled_distinct is not None:
        is_flat_background = counted.sum(-1) > 2 * sampled_distinct.sum(-1)
        counts = counts | is_flat_background[..., None]
    return scores.detach().where(counts & ~undecided, torch.nan)


def outliers_of(
    subspace: Subspace, residuals: Residuals, cutoff: Any, floors: tuple[float, float]
) -> Tensor:
    """The columns above both the threshold and the tolerance floor."""
    scores, peaks, undecided, distinct = residuals
    if not is_robust_threshold(cutoff):
        threshold = threshold_of(subspace, residuals, cutoff)
        return _above(scores, peaks, undecided, threshold, torch.where(subspace.exact, *floors))
    sample = _distinct_sample(subspace), subspace.counted, subspace.exact
    return flag_outliers(
        scores.detach(), peaks, undecided, distinct, *sample, cutoff.deviations, *floors
    )


@accelerated(cuda=cuda.matrices.flag_outliers)
def flag_outliers(
    scores: Tensor,
    peaks: Tensor,
    undecided: Tensor,
    distinct: Tensor,
    sampled_distinct: Tensor | None,
    counted: Tensor | None,
    exact: Tensor,
    deviations: float,
    exact_floor: float,
    floor: float,
) -> Tensor:
    """:func:`outliers_of` for a :class:`RobustThreshold` of so many ``deviations``."""
    counted_scores = _counted(scores, undecided, distinct, sampled_distinct, counted)
    threshold = _robust_level(counted_scores, exact, deviations)
    return _above(scores, peaks, undecided, threshold, torch.where(exact, exact_floor, floor))


def _above(
    scores: Tensor, peaks: Tensor, undecided: Tensor, threshold: Tensor, floor: Tensor
) -> Tensor:
    return (scores.detach() > threshold.maximum(floor[..., None] * peaks)) & ~undecided


def tolerance_floor(tolerance: float, rows: int) -> float:
    """The share of a column's peak that the solver's own error may add to its score."""
    return _SOLVER_ERROR * max(tolerance, ROUNDING) * rows**0.25

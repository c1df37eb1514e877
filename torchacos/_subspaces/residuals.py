"""Step 2 of SACOS: every column's distance from the subspace, and the threshold on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._columns.chunks import Chunks
from .._columns.repeats import column_keys, distinct_by, distinct_columns
from .._columns.sketch import MaskedMatrix
from .._core.checks import Observed
from .._core.numerics import ones_for_zeros
from .._core.tuning import ROUNDING
from .._kernels import accelerated, cuda
from .._operators.prox import magnitudes
from .._operators.scaling import sample_peak
from .._runtime.devices import needs_gradient, surely_none
from .._runtime.diagnostics import require_finite
from .distances import Distances, Subspace, distances, undecided_columns
from .threshold import RobustThreshold, Threshold

_SOLVER_ERROR = 10  # times the tolerance


class Residuals(NamedTuple):
    scores: Tensor  # (..., n2)
    peaks: Tensor
    undecided: Tensor
    distinct: Tensor  # true for one of each set of equal columns

    def grouped(self, groups: Tensor) -> "Residuals":
        """The root mean square over each group's members that have a score."""
        unit = ones_for_zeros(self.peaks.amax(-1, keepdim=True))
        decided = ones_for_zeros(magnitudes((~self.undecided).to(unit.dtype), groups))
        scores, peaks = (magnitudes(values / unit, groups) * unit for values in self[:2])
        return self._replace(scores=scores / decided, peaks=peaks)


def finite_distances(projector: Tensor, sketch: Observed) -> Distances:
    """A value that is not finite is an error, or at a fixed depth spoils its whole sample."""
    matrix, observed = sketch
    spoilt = None
    if needs_gradient(projector, matrix):  # 0 × NaN would reach the weights that samples share
        spoilt = sample_peak(matrix).isnan()[..., None]
        matrix = matrix if surely_none(spoilt) else matrix.masked_fill(spoilt[..., None], 0)
    scores, peaks = distances(projector, matrix, observed)
    peaks = peaks if spoilt is None else peaks.masked_fill(spoilt, torch.nan)
    require_finite(spoilt := peaks.amax(-1).isnan())
    return Distances(scores.masked_fill(spoilt[..., None], torch.nan), peaks)


def residuals_of(subspace: Subspace, sketch: MaskedMatrix | Chunks) -> Residuals:
    def measure(part: Observed) -> tuple[Tensor, ...]:
        scores, peaks = finite_distances(subspace.projector, part)
        undecided = scores.isnan()
        if part.mask is not None:
            unknown = undecided_columns(subspace.rank, part.mask)
            scores, undecided = scores * ~unknown, undecided | unknown
        return scores, peaks, undecided, column_keys(part.matrix)

    scores, peaks, undecided, keys = sketch.collect(measure)
    return Residuals(scores, peaks, undecided, distinct_by(keys))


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
    subspace: Subspace, residuals: Residuals, cutoff: Threshold, floors: tuple[float, float]
) -> Tensor:
    """The columns above both the threshold and the tolerance floor."""
    scores, peaks, undecided, distinct = residuals
    if type(cutoff) is not RobustThreshold:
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
    threshold = RobustThreshold(deviations)(counted_scores, exact)
    return _above(scores, peaks, undecided, threshold, torch.where(exact, exact_floor, floor))


def _above(
    scores: Tensor, peaks: Tensor, undecided: Tensor, threshold: Tensor, floor: Tensor
) -> Tensor:
    return (scores.detach() > threshold.maximum(floor[..., None] * peaks)) & ~undecided


def tolerance_floor(tolerance: float, rows: int) -> float:
    """The share of a column's peak that the solver's own error may add to its score."""
    return _SOLVER_ERROR * max(tolerance, ROUNDING) * rows**0.25

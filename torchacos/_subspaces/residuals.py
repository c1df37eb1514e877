"""Step 2 of SACOS: every column's distance from the subspace, and the threshold on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._columns.chunks import Chunks
from .._columns.repeats import column_keys, distinct_by, distinct_columns
from .._columns.sketch import MaskedMatrix
from .._core.checks import Observed
from .._core.numerics import ROUNDING, ones_for_zeros
from .._kernels import accelerated
from .._operators.prox import magnitudes
from .._operators.scaling import sample_peak
from .._runtime.devices import needs_gradient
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
        matrix = matrix.masked_fill(spoilt[..., None], 0)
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


def threshold_of(subspace: Subspace, found: Residuals, cutoff: Threshold) -> Tensor:
    """The threshold, (..., 1), from the scores of the distinct columns."""
    return _threshold(subspace, found, _distinct_sample(subspace), cutoff)


def _threshold(
    subspace: Subspace, found: Residuals, sampled: Tensor | None, cutoff: Threshold
) -> Tensor:
    counts = found.distinct
    if subspace.counted is not None and sampled is not None:
        # Where a flat background is the inliers, all columns count.
        counts = counts | (subspace.counted.sum(-1) > 2 * sampled.sum(-1))[..., None]
    return cutoff(found.scores.detach().where(counts & ~found.undecided, torch.nan), subspace.exact)


def outliers_of(
    subspace: Subspace, found: Residuals, cutoff: Threshold, floors: tuple[float, float]
) -> Tensor:
    """The columns above both the threshold and the tolerance floor."""
    rule = cutoff.deviations if type(cutoff) is RobustThreshold else cutoff
    return flag_outliers(subspace, found, _distinct_sample(subspace), rule, floors)


@accelerated
def flag_outliers(
    subspace: Subspace,
    found: Residuals,
    sampled: Tensor | None,
    rule: Threshold | float,
    floors: tuple[float, float],
) -> Tensor:
    """A ``rule`` that is a number stands for :class:`RobustThreshold`."""
    threshold = _threshold(
        subspace, found, sampled, rule if callable(rule) else RobustThreshold(rule)
    )
    floor = torch.where(subspace.exact, *floors)[..., None] * found.peaks
    return (found.scores.detach() > threshold.maximum(floor)) & ~found.undecided


def tolerance_floor(tolerance: float, rows: int) -> float:
    """The share of a column's peak that the solver's own error may add to its score."""
    return _SOLVER_ERROR * max(tolerance, ROUNDING) * rows**0.25

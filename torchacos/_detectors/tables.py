"""A scorer for tables, which are seldom of low rank: the shape of their densest part.

Step 1 is Rousseeuw's concentration: keep the nearest columns, refit a ridge Mahalanobis distance,
and again. That distance counts what lies far out within the subspace too.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._columns.repeats import distinct_columns
from .._columns.sketch import Sketch
from .._core.numerics import MAD_TO_DEVIATION, column_dots, ones_for_zeros, unit_columns
from .._kernels import accelerated
from .._operators.polynomials import identity_like, trace
from .._operators.spectral import resolvent_root
from .._operators.statistics import median, quantile
from .._subspaces.distances import filled_in
from .._subspaces.threshold import RobustThreshold
from .scorer import Scorer, fit_back_projection

_ROUNDS = 5
# In a feature's scale, no value counts as more than this many median deviations.
_FURTHEST = 50
_DIRECTIONS, _PROJECTED_COLUMNS, _LEAST_SPREAD = 128, 2000, 0.02
_DEVIATIONS, _TAIL_DEVIATIONS = 3.0, 2.5
# Normal data has about this share above the threshold. Data with short tails is given as much.
_LEAST_FLAGGED = 0.005
_NORMAL_SPAN = 1.2  # standard deviations from the 25th percentile to the 70th


class _Shape(NamedTuple):
    weights: Tensor  # of the columns in the centre, (n,)
    projector: Tensor  # of the sketch less its centre, with eigenvalues up to 1
    unit: Tensor  # the score that is one Mahalanobis distance
    scores: Tensor  # each column's, as if it had not been in the fit


def fit_table(columns: Tensor, sketch_size: int, keep: float, ridge: float, seed: int) -> Scorer:
    """Fit to float64 columns (n1, n), in which NaN is missing. More rows than m are sketched."""
    rows, mask = len(columns), ~columns.isnan()
    distinct = distinct_columns(columns.nan_to_num(0))
    if distinct.sum() > 2 * min(rows, sketch_size) and 2 * distinct.sum() < len(distinct):
        columns, mask = columns[:, distinct], mask[:, distinct]
    centre, scale = _centre_and_scale(columns)
    standard = ((columns - centre) / scale).nan_to_num(0)
    whole = rows <= sketch_size
    phi = (
        identity_like(columns[:, :1].T.expand(rows, rows))
        if whole
        else _mixing(rows, sketch_size, seed)
    )
    sketch, observed = (
        standard if whole else phi @ standard,
        mask if whole and not mask.all() else None,
    )

    shape = _concentrate(sketch, _first_scores(sketch, keep, ridge), keep, ridge)
    if observed is not None:
        middle = (sketch @ shape.weights)[:, None]
        standard = sketch = middle + filled_in(
            shape.projector, (sketch - middle) * observed, observed
        )
        shape = _concentrate(sketch, shape.scores, keep, ridge)
    middle, core = (standard @ shape.weights)[:, None], shape.weights > 0
    ordinary = standard[:, core] - middle
    freedom = len(phi) - trace(shape.projector @ shape.projector)
    return Scorer(
        sketch=phi / shape.unit,
        centre=centre + scale * middle,
        scale=scale,
        projector=shape.projector,
        lift=fit_back_projection(ordinary, None, phi @ ordinary / shape.unit, shape.projector),
        threshold=_threshold(shape.scores / shape.unit, freedom),
        leak=columns.new_tensor(1e-9),
        status=columns.new_tensor([0, 1, 0]),
        objective=columns.new_zeros(()),
        centres_empty=columns.new_ones(()),
    )


def row_scores(scorer: Scorer) -> Callable[[Tensor], Tensor]:
    """A function from very many dense rows (n, n1) to their scores, which checks nothing."""
    factor = torch.linalg.qr(scorer.projector @ scorer.sketch, "r").R.T
    centre, gain = scorer.centre[:, 0], 1 / scorer.scale[:, 0]

    return lambda rows: row_lengths(rows, centre, gain, factor)


@accelerated
def row_lengths(table: Tensor, centre: Tensor, gain: Tensor, factor: Tensor) -> Tensor:
    """``factor`` is zero above its diagonal."""
    return torch.linalg.vector_norm((table - centre) * gain @ factor, dim=1)


def _mixing(rows: int, sketch_size: int, seed: int) -> Tensor:
    return Sketch.build("rademacher", rows, sketch_size, seed).matrix.double()


def _centre_and_scale(columns: Tensor) -> tuple[Tensor, Tensor]:
    """A median deviation would magnify the features that have few values, so this is an RMS."""
    centre = median(columns).nan_to_num(0)
    deviations = (columns - centre).abs()
    usual = ones_for_zeros(median(deviations, deviations > 0))
    scale = (
        usual * (deviations / usual).clamp_max(_FURTHEST).square().nanmean(1, keepdim=True).sqrt()
    )
    return centre, scale.where(scale > 0, ones_for_zeros(centre.abs()))


def _fit(sketch: Tensor, core: Tensor, ridge: float) -> _Shape:
    count = core.sum()
    weights = core.to(sketch) / count
    centred = sketch - (sketch @ weights)[:, None]
    kept = centred[:, core]
    # Few columns for their length need a larger ridge, and columns that are all alike need some.
    variance = kept.square().mean().clamp_min(1e-3 * ones_for_zeros(centred.square().median()))
    shift = (ridge * count + len(sketch) / 2) * variance
    projector = resolvent_root(kept, shift.view(1, 1))
    squares = (projector @ centred).square().sum(0)
    squares = squares / (1 - core * squares / shift).clamp_min(1e-6)
    return _Shape(weights, projector, (shift / count).sqrt(), squares.sqrt())


def _concentrate(sketch: Tensor, scores: Tensor, keep: float, ridge: float) -> _Shape:
    for _ in range(_ROUNDS):
        shape = _fit(sketch, scores <= quantile(scores, keep), ridge)
        scores = shape.scores
    return shape


def _first_scores(sketch: Tensor, keep: float, ridge: float) -> Tensor:
    """A tight group of outliers may be short, but it stands out along some direction."""
    lengths, standing = column_dots(sketch, sketch).sqrt(), _outlyingness(sketch, ridge)
    return torch.maximum(
        *(each / ones_for_zeros(quantile(each, keep)) for each in (lengths, standing))
    )


def _outlyingness(sketch: Tensor, ridge: float) -> Tensor:
    """Stahel and Donoho's: each column's furthest, in robust deviations, along some directions."""
    white = _fit(sketch, torch.ones_like(sketch[0], dtype=torch.bool), ridge / 10)
    points = (white.projector @ sketch / white.unit).float()
    step = max(points.shape[1] // _DIRECTIONS, 1)
    along = unit_columns(points[:, ::step]).T @ points
    some = along[:, :: max(along.shape[1] // _PROJECTED_COLUMNS, 1)]
    middle = median(some)
    spread = MAD_TO_DEVIATION * median((some - middle).abs()) + _LEAST_SPREAD
    return ((along - middle) / spread).abs().amax(0)


def _threshold(scores: Tensor, freedom: Tensor) -> Tensor:
    """As for normal data, or higher by as much as the scores spread more than theirs would."""
    middle = median(scores)
    low, high = quantile(scores, 0.25), quantile(scores, 0.7)
    spread = (high / ones_for_zeros(low)).clamp_min(1).log() / _NORMAL_SPAN
    tails = (spread.square() - 0.75 / freedom.clamp_min(1)).relu().sqrt()
    normal = RobustThreshold(_DEVIATIONS)(scores, torch.tensor(False, device="cpu"))
    level = torch.maximum(normal, middle * (_TAIL_DEVIATIONS * tails).exp())
    return torch.minimum(level, quantile(scores, 1 - _LEAST_FLAGGED))[0] * (1 + 1e-4)

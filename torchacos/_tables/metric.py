"""A distance for a table: the Mahalanobis distance of its densest part.

That part is found by Rousseeuw's concentration: keep the nearest columns, refit, and again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import column_dots, ones_for_zeros, unit_columns
from .._base.tuning import MAD_TO_DEVIATION
from .._operators.linear import take_columns
from .._operators.statistics import median, quantile

_ROUNDS = 4
_DIRECTIONS = 128  # along which outlyingness is measured
_PROJECTED_COLUMNS = 2000  # which give the median and spread along each
_LEAST_SPREAD = 0.02  # in whitened units
_CLOSE_PAIRS = 0.15  # the quantile of the gaps between pairs
_CLUSTER_DEVIATIONS = 6.0  # times that, which for normal data is 1.6 deviations
_LEAST_VARIANCE = 0.02  # in the features' units, for columns that are mostly alike
_MAX_BREAKING_SHARE = 0.02  # of the columns, for a relation to be exact
_ERRORS_PER_DEVIATION = 10  # breaking it by this many of its errors counts as 1
_LEAST_ERROR = 1e-4  # in the features' units


class Metric(NamedTuple):
    middle: Tensor  # (m, 1)
    whitener: Tensor  # (m, m)
    distances: Tensor  # each column's from the middle, (n,), as if it had not been in the fit


def fit_metric(sketch: Tensor, floor: Tensor, keep: float, ridge: float) -> Metric:
    """``floor``, (m, m), is added to the covariance."""
    distances = _first_distances(sketch, floor, keep, ridge)
    for _ in range(_ROUNDS):
        core = distances <= quantile(distances, keep)
        middle, deviations, vectors, distances, shift = _fit(sketch, core, floor, ridge)
    added = (vectors * (floor @ vectors)).sum(0) + shift
    deviations = deviations.minimum((_within_clusters(vectors.T @ sketch).square() + added).sqrt())
    errors = _relation_errors((vectors.T @ (sketch - middle)).abs(), deviations)
    return Metric(middle, vectors / deviations.minimum(errors) @ vectors.T, distances)


def _fit(sketch: Tensor, core: Tensor, floor: Tensor, ridge: float) -> tuple[Tensor, ...]:
    """The middle, the deviation along each principal direction, those, distances, the ridge."""
    count = core.sum()
    middle = sketch @ core.to(sketch)[:, None] / count
    centred = sketch - middle
    kept = take_columns(centred, core.nonzero()[:, 0])
    covariance = kept @ kept.T / count
    values, vectors = torch.linalg.eigh(covariance + floor)
    # Few columns for their length need a larger ridge.
    variance = covariance.diagonal().mean().clamp_min(_LEAST_VARIANCE)
    shift = (ridge + len(sketch) / (2 * count)) * variance
    deviations = (values.relu() + shift).sqrt()
    squares = ((vectors / deviations).T @ centred).square_().sum(0)
    return (
        middle,
        deviations,
        vectors,
        (squares / (1 - core * squares / count).clamp_min(1e-6)).sqrt(),
        shift,
    )


def _within_clusters(values: Tensor) -> Tensor:
    """A bound on each row's deviation, from close pairs, which a gap between clusters spares."""
    gaps = torch.cat([values.roll(step, 1).sub_(values) for step in (1, 2, 3)], 1).abs_()
    return _CLUSTER_DEVIATIONS * quantile(gaps, _CLOSE_PAIRS)[:, 0]


def _relation_errors(sizes: Tensor, deviations: Tensor) -> Tensor:
    """Where nearly all columns hold a relation exactly, a ridge would hide those that don't."""
    rows, columns = sizes.shape
    if columns < 2 * rows + 10:  # then some are held by chance
        return deviations
    errors = _ERRORS_PER_DEVIATION * quantile(sizes, 1 - _MAX_BREAKING_SHARE)[:, 0] + _LEAST_ERROR
    breaking = (sizes > errors[:, None]) & (errors < deviations)[:, None]
    # Many features that are each seldom other than zero are no relations.
    common = breaking.any(0).double().mean() > 1.5 * _MAX_BREAKING_SHARE
    return deviations.where(breaking.any(1) & common, errors)


def _first_distances(sketch: Tensor, floor: Tensor, keep: float, ridge: float) -> Tensor:
    """A tight cluster of outliers may be short, but it stands out along some direction."""
    lengths = column_dots(sketch, sketch).sqrt()
    standing = _outlyingness(sketch, floor, ridge)
    return torch.maximum(
        *(each / ones_for_zeros(quantile(each, keep)) for each in (lengths, standing))
    )


def _outlyingness(sketch: Tensor, floor: Tensor, ridge: float) -> Tensor:
    """Stahel and Donoho's: each column's furthest, in robust deviations, along some directions."""
    _, deviations, vectors, *_ = _fit(
        sketch, torch.ones_like(sketch[0], dtype=torch.bool), floor, ridge / 10
    )
    points = ((vectors / deviations).T @ sketch).float()
    step = max(points.shape[1] // _DIRECTIONS, 1)
    along = unit_columns(points[:, ::step]).T @ points
    some = along[:, :: max(along.shape[1] // _PROJECTED_COLUMNS, 1)]
    middle = median(some)
    spread = MAD_TO_DEVIATION * median((some - middle).abs()) + _LEAST_SPREAD
    return along.sub_(middle).div_(spread).abs_().amax(0)

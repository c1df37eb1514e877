"""Each feature's centre and scale, whether it is continuous, skewed, two-valued or constant."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import ones_for_zeros
from .._operators.statistics import median

_FURTHEST = 50  # In a feature's scale, no value counts as more than this many usual deviations.
_CONSTANT = 0.01  # The scale of a constant, as a share of its size.


class Units(NamedTuple):
    centre: Tensor  # (d, 1)
    scale: Tensor
    minority: Tensor  # the share off the centre, for flags and small counts; otherwise 0


def fit_units(columns: Tensor) -> Units:
    """A median deviation magnifies features of few values and an RMS shrinks skewed ones, so the
    scale lies between them. Two values are one unit apart."""
    centre = median(columns).nan_to_num(0)
    deviations = (columns - centre).abs()
    median_deviation = ones_for_zeros(median(deviations, deviations > 0))
    rms = (
        (deviations / median_deviation)
        .clamp_max(_FURTHEST)
        .square()
        .nanmean(1, keepdim=True)
        .sqrt()
    )
    moved = (deviations > 0).sum(1, True)
    others = (columns - centre).where(deviations > 0, torch.nan)
    two_valued = (moved > 0) & ~((others - median(others)).abs() > 0).any(1, True)
    scale = median_deviation.where(two_valued, median_deviation * rms.sqrt())
    shares = moved / (~columns.isnan()).sum(1, True).clamp_min(1)
    is_stepped = ((deviations == median_deviation).sum(1, True) >= moved / 2) & (shares <= 0.5)
    minority = shares * is_stepped
    return Units(
        centre, scale.where(moved > 0, _CONSTANT * ones_for_zeros(centre.abs())), minority.to(scale)
    )

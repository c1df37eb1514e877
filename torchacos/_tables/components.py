"""A factor model of a table with wrong cells, whose features each have their own noise.

Stable pursuit finds the wrong cells roughly. Then the model and the cleaned table improve in turn.
"""

import math
import warnings

import torch
from torch import Tensor

from .._operators.polynomials import identity_like
from .._operators.statistics import quantile
from .._runtime.diagnostics import ConvergenceWarning
from .._solvers.cleaner import Cleaner
from .._solvers.component_pursuit import PrincipalComponentPursuit
from .units import fit_units

_ROUNDS = 5
_ABOVE_NOISE = 1.3  # times the largest eigenvalue that noise alone would have
_LEAST_NOISE = 1e-3  # in a feature's units
_MOST_FACTORS = 48
_NORMAL_QUARTILE = 1.15  # of the absolute value of normal data, the upper one


def fit_factors(columns: Tensor) -> Cleaner:
    """Fit to float64 columns (d, n)."""
    mask, (centre, scale, _) = ~columns.isnan(), fit_units(columns)
    standard = ((columns - centre) / scale).nan_to_num(0)
    with warnings.catch_warnings():  # it is only the start
        warnings.simplefilter("ignore", ConvergenceWarning)
        split = PrincipalComponentPursuit(noise="auto", tolerance=1e-3, max_iterations=60)(
            standard, None if mask.all() else mask
        )
    sound = mask & ~split.flagged
    for _ in range(_ROUNDS):
        cleaner = _model(standard.where(sound, split.low_rank), standard, mask)
        split = cleaner(standard, None if mask.all() else mask)
        sound = mask & ~split.flagged
    return Cleaner(
        basis=scale * cleaner.basis,
        centre=centre + scale * cleaner.centre,
        noise=scale * cleaner.noise,
        spread=cleaner.spread,
    )


def _model(cleaned: Tensor, given: Tensor, mask: Tensor) -> Cleaner:
    (rows, count), mean = cleaned.shape, cleaned.mean(1, keepdim=True)
    centred = cleaned - mean
    unexplained = _unexplained(centred) + (given - cleaned)
    # Features of few values have no quartile, and those with long tails too small a one.
    noise = (quantile(unexplained.abs(), 0.75, mask) / _NORMAL_QUARTILE).nan_to_num(1)
    noise = noise.maximum(
        (unexplained - given + cleaned).square().mean(1, keepdim=True).sqrt()
    ).clamp_min(_LEAST_NOISE)
    vectors, singular, _ = torch.linalg.svd(centred / noise, full_matrices=False)
    variances = singular.square() / count
    rank = int(
        (variances > _ABOVE_NOISE * (1 + math.sqrt(rows / count)) ** 2)
        .sum()
        .clamp_max(_MOST_FACTORS)
    )
    return Cleaner(
        basis=noise * vectors[:, :rank],
        centre=mean,
        noise=noise,
        spread=(variances[:rank] - 1).sqrt(),
    )


def _unexplained(centred: Tensor) -> Tensor:
    """What the other features leave of each entry."""
    rows, count = centred.shape
    if count < 4 * rows:  # too few columns for a regression, so the leading directions stand in
        vectors, singular, right = torch.linalg.svd(centred, full_matrices=False)
        rank = min(int((singular > 2.5 * singular.median()).sum()), _MOST_FACTORS)
        return (centred - vectors[:, :rank] * singular[:rank] @ right[:rank]) / math.sqrt(
            1 - rank / len(singular)
        )
    covariance = centred @ centred.T / count
    precision = torch.linalg.inv(covariance + _LEAST_NOISE**2 * identity_like(covariance))
    return precision @ centred / precision.diagonal()[:, None] / math.sqrt(1 - rows / count)

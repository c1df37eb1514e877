"""A factor model of a table with wrong cells, whose features each have their own noise.

Stable pursuit finds the wrong cells roughly. Then the model and the cleaned table improve in turn.
"""

import math
import warnings

import torch
from torch import Tensor

from .._base.diagnostics import ConvergenceWarning, RankWarning
from .._operators.polynomials import identity_like
from .._operators.statistics import quantile
from .._pcp.cleaner import Cleaner
from .._pcp.pursuit import PrincipalComponentPursuit
from .units import fit_units

_ROUNDS = 5
_ABOVE_NOISE = 1.3  # times the largest eigenvalue that noise alone would have
_LEAST_NOISE = 1e-3  # in a feature's units
_MOST_FACTORS = 200  # since judging a row costs the cube of their number
_NOISE_ROUNDS = 6
_LEAST_SIGNAL = 0.3  # of a feature that counts as predicted, in deviations of its noise
_FURTHEST = 1e6  # in a feature's units: any further is as wrong, and would spoil the sums
FILL_VALUE = 1e19  # Files mark gaps with 1e20, 9.97e36 and the like.
_NORMAL_QUARTILE = 1.15  # of the absolute value of normal data, the upper one


def fit_factors(columns: Tensor) -> tuple[Cleaner, Tensor]:
    """Fit to float64 columns (d, n). Also returns which features the model predicts, (d,)."""
    columns = _without_fill_values(columns)
    mask = ~columns.isnan()
    centre, scale, _ = fit_units(columns)
    standard = ((columns - centre) / scale).nan_to_num(0).clamp(-_FURTHEST, _FURTHEST)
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
    if len(cleaner.spread) == _MOST_FACTORS:
        warnings.warn(
            f"this table has {_MOST_FACTORS} factors or more, which is the limit, so sound cells "
            "may be judged wrong: fit groups of its columns by themselves",
            RankWarning,
            stacklevel=3,
        )
    signal = (cleaner.basis * cleaner.spread).norm(dim=1)
    noise = cleaner.noise[:, 0]
    is_constant = noise <= _LEAST_NOISE
    in_own_units = Cleaner(
        basis=scale * cleaner.basis,
        centre=centre + scale * cleaner.centre,
        noise=scale * cleaner.noise,
        spread=cleaner.spread,
    )
    return in_own_units, (signal >= _LEAST_SIGNAL * noise) | is_constant


def _without_fill_values(columns: Tensor) -> Tensor:
    """NaN for huge values that dwarf their feature's others, however many of them there are."""
    sizes = columns.abs()
    dwarfing = sizes > 1e12 * quantile(sizes, 0.05, sizes > 0)
    return columns.masked_fill((sizes >= FILL_VALUE) & dwarfing, torch.nan)


def _model(cleaned: Tensor, given: Tensor, mask: Tensor) -> Cleaner:
    mean = cleaned.mean(1, keepdim=True)
    centred = cleaned - mean
    unexplained = _unexplained(centred)
    with_errors = (unexplained + (given - cleaned)).abs()
    # Features of few values have no quartile, and those with long tails too small a one.
    by_quartile = (quantile(with_errors, 0.75, mask) / _NORMAL_QUARTILE).nan_to_num(1)
    noise = by_quartile.maximum(_deviation(unexplained))
    vectors, variances = _factors(centred / noise)
    return Cleaner(basis=noise * vectors, centre=mean, noise=noise, spread=(variances - 1).sqrt())


def _deviation(residual: Tensor) -> Tensor:
    return residual.square().mean(1, keepdim=True).sqrt().clamp_min(_LEAST_NOISE)


def _factors(whitened: Tensor) -> tuple[Tensor, Tensor]:
    """The directions that stand above noise of deviation 1, and their variances."""
    rows, count = whitened.shape
    vectors, singular, _ = torch.linalg.svd(whitened, full_matrices=False)
    variances = singular.square() / count
    noise_edge = (1 + math.sqrt(rows / count)) ** 2
    rank = min(int((variances > _ABOVE_NOISE * noise_edge).sum()), _MOST_FACTORS)
    return vectors[:, :rank], variances[:rank]


def _unexplained(centred: Tensor) -> Tensor:
    """What the other features leave of each entry."""
    rows, count = centred.shape
    if count < 2 * rows + 10:
        return _left_by_factors(centred)
    covariance = centred @ centred.T / count
    precision = torch.linalg.inv(covariance + _LEAST_NOISE**2 * identity_like(covariance))
    return precision @ centred / precision.diagonal()[:, None] / math.sqrt(1 - rows / count)


def _left_by_factors(centred: Tensor) -> Tensor:
    """The same, with too few columns for a regression.

    The noise comes down from each feature's whole deviation. Coming from below, a noisy feature
    would pass for a factor of its own.
    """
    count = centred.shape[1]
    residual = centred
    for _ in range(_NOISE_ROUNDS):
        noise = _deviation(residual)
        vectors, _ = _factors(centred / noise)
        leverage = vectors.square().sum(1, keepdim=True)
        freedom = max(1 - (vectors.shape[1] + 1) / count, 1 / count)
        left = centred - noise * (vectors @ (vectors.T @ (centred / noise)))
        residual = left / ((1 - leverage).clamp_min(0.01) * math.sqrt(freedom))
    return residual

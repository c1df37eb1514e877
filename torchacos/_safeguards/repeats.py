"""Screening a sample for empty, padded, repeated and very long columns.

They say nothing new about the subspace or the noise, and would outweigh those that do.
"""

import operator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base import tuning
from .._base.diagnostics import RankWarning, diagnostic, warn_where
from .._base.draws import device_constants, random_stream
from .._base.numerics import column_dots, column_peaks, ones_for_zeros, root, unit_columns
from .._base.runtime import surely_all
from .._base.tuning import ROUNDING
from .._kernels import accelerated, cpu, cuda
from .._operators.chunks import Chunks
from .._operators.linear import MaskedMatrix, product, take_columns
from .._operators.prox import clip_factors
from .._operators.random import first_wanted
from .._operators.spectral import gram_matrix
from .._operators.statistics import median

# Equal columns' keys can differ by this many roundings, as a product's depend on the position.
_KEY_ROUNDINGS = 32


@device_constants
def _key_weights(rows: int) -> tuple[np.ndarray]:
    return (random_stream(0, "keys").uniform(-1, 1, (2, rows)) / rows,)


def key_weights(like: Tensor, rows: int) -> Tensor:
    return _key_weights(like.device, like.dtype, rows)[0]


def column_keys(matrix: Tensor) -> Tensor:
    """Two numbers for each column, (..., 2, n2), that tell it from any other."""
    return product(key_weights(matrix, operator.index(matrix.shape[-2])), matrix.detach())


def distinct_columns(matrix: Tensor) -> Tensor:
    """True for one of each set of equal columns that are not zero, (..., n2)."""
    return distinct_by(column_keys(matrix))


def distinct_by(keys: Tensor) -> Tensor:
    return distinct_keys(keys, key_tolerance(keys))


def key_tolerance(like: Tensor) -> float:
    return _KEY_ROUNDINGS * torch.finfo(like.dtype).eps


@accelerated(cpu=cpu.matrices.distinct_keys, cuda=cuda.matrices.distinct_keys)
def distinct_keys(keys: Tensor, tolerance: float) -> Tensor:
    """Sorting by the first key brings repeats together."""
    order = keys[..., 0, :].sort().indices
    ordered = take_columns(keys, order)
    size = ordered.abs().sum(-2)
    apart = (ordered - ordered.roll(1, -1)).abs().sum(-2)
    new = ~(apart <= tolerance * size) | (torch.arange(keys.shape[-1], device=keys.device) == 0)
    return torch.zeros_like(new).scatter(-1, order, new & (size != 0))


def has_structure(sample: Tensor, distinct: Tensor, repeated: Tensor, in_features: int) -> Tensor:
    """Whether the distinct columns are many, and alike in more than the ``repeated`` one."""
    units = unit_columns(sample.detach())
    repeated = unit_columns(repeated.detach())
    aside = units - repeated * column_dots(repeated, units).unsqueeze(-2)
    distinct = distinct & (column_dots(aside, aside) > tuning.MIN_SINE_FROM_REPEAT**2)
    rows = int(sample.shape[-2])
    count = distinct.sum(-1, keepdim=True)
    gram = gram_matrix(unit_columns(aside) * distinct.unsqueeze(-2))
    cosines = gram.square().sum((-2, -1))[..., None] - count
    by_chance = count * (count - 1) * (1 / max(rows - 1, 1) + 1 / in_features)
    return (count > rows // 2) & (cosines > tuning.MIN_COHERENCE * by_chance)


def commonest(sample: Tensor) -> Tensor:
    """The column that most of the sample is, if there is one, (..., m, 1)."""
    return median(sample.detach())


def drop_repeats(sample: Tensor, distinct: Tensor, in_features: int) -> Tensor:
    """Whether to count the distinct columns alone, (..., 1).

    Not so if a flat background is most of the matrix, and the rest are its outliers.
    """
    most = 2 * distinct.sum(-1, keepdim=True) >= sample.shape[-1]
    return most | has_structure(sample, distinct, commonest(sample), in_features)


def ordinary_repeats(sample: Tensor, distinct: Tensor) -> Tensor:
    """The columns that are neither empty nor far longer than the distinct ones."""
    return _is_ordinary(column_peaks(sample), distinct)


def _is_ordinary(peaks: Tensor, distinct: Tensor) -> Tensor:
    return (peaks > 0) & (peaks <= tuning.MAX_REPEAT_SIZE * median(peaks, distinct))


def _constant_direction(phi: Tensor, like: Tensor) -> Tensor:
    return unit_columns(phi.detach().sum(1, keepdim=True).to(like))


def padding_columns(sample: Tensor, dropped: Tensor, phi: Tensor) -> Tensor:
    """The sketches of constant columns, if some of them are repeats."""
    direction = _constant_direction(phi, sample)
    units = unit_columns(sample.detach())
    aside = units - direction * column_dots(direction, units).unsqueeze(-2)
    parallel = (column_peaks(aside) < ROUNDING) & (column_peaks(units) > 0)
    return parallel & (parallel & dropped).any(-1, keepdim=True)


@accelerated(cuda=cuda.safeguards.absorb_padding)
def absorb_padding(
    projector: Tensor, rank: Tensor, phi: Tensor, padded: Tensor
) -> tuple[Tensor, Tensor]:
    """Add a constant column to some samples' subspaces, so that padding scores zero."""
    direction = _constant_direction(phi, projector)
    outside = (projector * direction.mT).sum(-1, keepdim=True)
    square = column_dots(direction, outside)[..., None]
    changed = padded & (square[..., 0, 0] > tuning.MIN_PADDING_RESIDUAL)
    removed = outside * outside.mT / square.clamp_min(tuning.MIN_PADDING_RESIDUAL)
    return projector - changed[..., None, None] * removed, rank + changed


class Screen(NamedTuple):
    """What it takes to tell empty, padded and repeated columns from the others."""

    phi: Tensor
    by_energy: bool  # a share of the energy is one of all columns, as in the paper's flat skies


@accelerated(cuda=cuda.safeguards.screen_columns)
def screen_columns(
    sample: Tensor, distinct: Tensor, phi: Tensor, by_energy: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The columns that count in statistics, those that the learner gets, and who has padding."""
    kept = counted = distinct | ~drop_repeats(sample, distinct, phi.shape[1])
    if by_energy:
        kept = counted | ordinary_repeats(sample, distinct)
    padding = padding_columns(sample, ~kept, phi)
    return counted, kept & ~padding, padding.any(-1)


def refill_sample(
    sampled: Tensor,
    sample: Tensor,
    sketch: MaskedMatrix | Chunks,
    valid: Tensor | None,
    screen: Screen,
    seed: int,
) -> Tensor:
    """Give the places that empty and repeated columns take in a sample to other columns."""
    is_distinct = distinct_columns(sample)
    by_sample = sampled.to(is_distinct.device).expand_as(is_distinct)
    is_padding = torch.zeros_like(is_distinct) if valid is None else ~valid.gather(-1, by_sample)
    if surely_all(is_distinct | is_padding):
        return sampled
    keys, peaks = sketch.collect(lambda part: (column_keys(part.matrix), column_peaks(part.matrix)))
    live = distinct_by(keys)
    if screen.by_energy:
        live = live | _is_ordinary(peaks, live)
    sizes = None if valid is None else (~is_padding).sum(-1, keepdim=True)
    others = first_wanted(live, sampled.shape[-1], seed, sizes, valid)
    structured = has_structure(
        sketch.take(others).matrix, live.gather(-1, others), commonest(sample), screen.phi.shape[1]
    )
    # A pair of repeats stays, by which constant columns are known.
    again = ~is_distinct & (column_peaks(sample) > 0)
    pair = again.any(-1, keepdim=True) & (torch.arange(others.shape[-1], device=others.device) < 2)
    others = by_sample.gather(-1, again.int().argmax(-1, keepdim=True)).where(pair, others)
    # Which of a set of equal columns is the live one depends on the others.
    is_well_spent = is_distinct | is_padding | live.gather(-1, by_sample)
    return others.where(structured & ~is_well_spent.all(-1, keepdim=True), by_sample)


@diagnostic
def warn_if_few(counted: Tensor, rows: int) -> None:
    warn_where(counted.sum(-1) < min(counted.shape[-1], rows), RankWarning, _FEW)


_FEW = (
    "nearly all sampled columns are empty or repeated in {}, which leaves too few to learn from: "
    "sample more columns"
)


@accelerated(cuda=cuda.safeguards.clip_long_columns)
def clip_long_columns(sample: Tensor, longest: float) -> Tensor:
    """Shorten columns that dwarf the rest, which would hide the rest below the tolerance.

    A column's length changes neither the span nor whether it is an outlier.
    """
    squares = column_dots(sample, sample)
    typical = root(ones_for_zeros(median(squares, squares > 0)))
    return sample * clip_factors(sample, longest * typical[..., None])

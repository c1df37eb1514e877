"""The one way from a detector's input to the sample that step 1 sees.

``forward``, ``stream``, ``fit``, training and the layers all come through here, and nothing else
handles ``mask``, ``valid``, ``center``, ``scale`` or the choice of columns. Each step takes a
matrix in memory, or one in chunks.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.checks import as_indices, as_tensor, as_valid, check_by_column, check_count
from .._base.numerics import result_dtype
from .._base.runtime import can_look, if_given, size, varies
from .._operators.chunks import MOST_CHUNK_ENTRIES, Chunks
from .._operators.linear import MaskedMatrix, as_masked, product_by_sample, take_columns
from .._operators.random import first_wanted, some_columns
from .._safeguards.repeats import Screen, refill_sample
from .._safeguards.standardize import Standardizer, fit_standardizer
from .sketch import Indices, is_capped, is_column_sample

Detector = Any  # which imports this module
Columns = MaskedMatrix | Chunks
_POOLED_COLUMNS = 2000  # whole columns, which give each feature's centre and scale


class Prepared(NamedTuple):
    data: Columns  # M, centred and scaled if asked for, with zeros for what is missing or padding
    phi: Tensor | None  # Φ, unless ``data`` is ΦM already
    sampled: Tensor  # S, (n,) or (..., n)
    weights: Tensor | None  # of all columns in step 1, (..., n2)
    valid: Tensor | None
    may_refill: bool  # whether the sample is ours to choose, and of limited size


class SampledSketch(NamedTuple):
    sample: MaskedMatrix  # ΦMS
    sampled: Tensor
    weights: Tensor | None  # (..., n)


def prepare(
    detector: Detector,
    source: Any,
    mask: Tensor | None = None,
    *,
    columns: Indices | None = None,
    weights: Tensor | None = None,
    valid: Tensor | None = None,
    sketched: bool = False,
    trusted: bool = False,
) -> Prepared:
    """With ``trusted``, the weights' values are not checked."""
    if sketched or isinstance(source, Chunks):
        data = accepted(detector, source, mask, valid, sketched)
    else:
        data = detector.accept(source, mask, **if_given(valid=valid))
    valid = as_valid(valid, data.shape, data.device)
    weights = _as_weights(weights, data, valid, trusted)
    draws = columns is None and detector.column_bits is None
    may_refill = draws and weights is None and is_capped(detector.sampler)
    phi, sampled, weights = choose_columns(detector, data.n2, columns, valid, weights, sketched)
    return Prepared(data, phi, sampled, weights, valid, may_refill)


def checked(detector: Detector, source: Any, mask: Any, valid: Any, sketched: bool) -> Columns:
    """The input as it is given, with zeros for what is missing or padding."""
    if isinstance(source, Chunks):  # which has seen to both as it reads
        return source
    if sketched:
        sketch, mask = as_masked(source, mask, detector.sketch_size, "sketch").dense()
        data = MaskedMatrix(sketch.to(result_dtype(sketch)), mask)
    else:
        data = as_masked(source, mask, detector.in_features)
    return data.without_padding(as_valid(valid, data.shape, data.device))


def accepted(detector: Detector, source: Any, mask: Any, valid: Any, sketched: bool) -> Columns:
    """The same, centred and scaled if the detector is to do that."""
    data = checked(detector, source, mask, valid, sketched)
    if not (detector.center or detector.scale):
        return data
    if sketched and detector.scale and detector.row_bits is None:
        raise ValueError(
            "scale=True needs the features, and this sketch has mixed them: pass the matrix "
            "without sketched=True, or scale it yourself and build the detector without scale"
        )
    return data.map(standardizer_of(detector, data, valid)[0])


def standardizer_of(
    detector: Detector, data: Columns, valid: Any
) -> tuple[Standardizer, MaskedMatrix]:
    """And the pool of columns that it was fitted on."""
    valid = as_valid(valid, data.shape, data.device)
    count = max(min(_POOLED_COLUMNS, MOST_CHUNK_ENTRIES // detector.in_features), 1)
    n2 = size(data.n2)
    if valid is None:
        pooled = some_columns(n2, count, detector.seed, data.device)
    else:
        pooled = first_wanted(valid, min(count, n2), detector.seed)
    pool = data.take(pooled)
    options = {"center": detector.center, "scale": detector.scale}
    return fit_standardizer(pool.matrix, pool.mask, of_sampled(valid, pooled), **options), pool


def choose_columns(
    detector: Detector,
    n2: int,
    columns: Indices | None,
    valid: Tensor | None,
    weights: Tensor | None,
    sketched: bool,
) -> tuple[Tensor | None, Tensor, Tensor | None]:
    """Φ if it is yet to be applied, the indices S, and the weights of all columns."""
    sampler = detector.sampler
    device = detector.sketch.device
    is_ours = columns is None and detector.column_bits is None and is_column_sample(sampler)
    if valid is not None:
        weights = valid if weights is None else weights
        if is_ours:
            columns = sampler(size(n2), detector.seed, device, valid=valid)
    elif is_ours and sampler.count is None and varies(n2):
        # No compiled graph can foresee the size of a sample by rate, so it gets spare columns.
        columns, drawn = sampler.with_spares(n2, detector.seed, device)
        weights = drawn if weights is None else weights * drawn
    if sketched:
        return None, sampled_columns(detector, n2, columns), weights
    phi, sampled = detector.first_operators(n2, columns)
    return phi, sampled, weights


def sampled_columns(detector: Detector, n2: int, columns: Indices | None) -> Tensor:
    """The given columns, or else the detector's own, or else its sampler's."""
    n2 = size(n2)
    device = detector.sketch.device
    if not varies(n2):
        check_count("n2", n2)
    given = detector.columns if columns is None else columns
    if given is None:
        given = detector.sampler(n2, detector.seed, device)
        if is_column_sample(detector.sampler):
            return given
    return as_indices("columns", given, n2, device, batched=True)


def sketch_of(detector: Detector, data: Columns, phi: Tensor | None) -> Any:
    """ΦM."""
    if phi is None:
        return data

    def sketched(part: MaskedMatrix) -> MaskedMatrix:
        observed = None if part.mask is None else detector.sketcher().observed(part.mask)
        return MaskedMatrix(product_by_sample(phi, part.matrix), observed)

    return data.map(sketched)


def sampled_sketch(
    detector: Detector, prepared: Prepared, sketch: Columns | None, *, screens: bool
) -> SampledSketch:
    """ΦMS. Without the whole ``sketch``, which ACOS never measures, S alone is sketched.

    With it, a sample of limited size that ``screens`` is not spent on empty and repeated columns.
    """
    data, phi, sampled, weights, valid, may_refill = prepared
    if sketch is None:
        sample = sketch_of(detector, data.take(sampled), phi)
        return SampledSketch(sample, sampled, of_sampled(weights, sampled))
    sample = sketch.take(sampled)
    if screens and may_refill:
        screen = screen_of(detector)
        refilled = refill_sample(sampled, sample.matrix, sketch, valid, screen, detector.seed)
        sample = sample if refilled is sampled else sketch.take(refilled)
        sampled = refilled
    return SampledSketch(sample, sampled, of_sampled(weights, sampled))


def screen_of(detector: Detector) -> Screen:
    phi = detector.sketch if detector.row_bits is None else detector.sketcher().phi()
    return Screen(phi, detector.energy is not None)


def of_sampled(values: Tensor | None, sampled: Tensor) -> Tensor | None:
    """From a value for each column, (..., n2), to those of the sample, (..., n)."""
    if values is None:
        return None
    values = values.to(sampled.device)
    if values.ndim < sampled.ndim:
        values = values.expand(*sampled.shape[:-1], -1)
    return take_columns(values.unsqueeze(-2), sampled)[..., 0, :]


def _as_weights(
    weights: Tensor | None, data: Columns, valid: Tensor | None, trusted: bool
) -> Tensor | None:
    """Check for a weight for each column. Their values are read only where that is free."""
    if weights is None:
        return None
    weights = as_tensor("weights", weights).to(data.device)
    shape = check_by_column("weights", weights, data.shape)
    if valid is not None:
        weights = weights.where(valid, torch.zeros_like(weights))
    if not trusted and can_look(weights) and not ((weights >= 0) & (weights < torch.inf)).all():
        raise ValueError("weights must be finite and not negative: give 0 to leave a column out")
    is_usable = weights.is_floating_point() or weights.dtype == torch.bool
    return (weights if is_usable else weights.float()).expand(shape)

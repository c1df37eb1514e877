"""Preparing a column sample, as in ``_safeguards/repeats.py``: a program for each sample."""

import triton
import triton.language as tl

from ...._base import tuning
from .blocks import (
    INFINITY,
    MAD_TO_DEVIATION,
    MEDIAN,
    ROUNDING,
    TINY,
    WIDTH,
    Block,
    dot,
    lengths,
    nonzero,
    program,
    quantile,
    quantiles,
    read,
    read_row,
    read_square,
    unit_columns,
    write,
    write_row,
    write_square,
)

_LONG = tl.constexpr(1024)  # entries at a time
_SHORT = tl.constexpr(16)
_MIN_SINE_FROM_REPEAT = tl.constexpr(tuning.MIN_SINE_FROM_REPEAT)
_MIN_COHERENCE = tl.constexpr(tuning.MIN_COHERENCE)
_MAX_REPEAT_SIZE = tl.constexpr(tuning.MAX_REPEAT_SIZE)
_MIN_PADDING_RESIDUAL = tl.constexpr(tuning.MIN_PADDING_RESIDUAL)


@program
def rescale(matrix: Block, scaled: Block, peaks: Block, entries: Block) -> None:
    first = tl.program_id(0).to(tl.int64) * entries
    sizes = tl.zeros((_LONG,), tl.float32)
    for start in range(0, entries, _LONG):
        at = start + tl.arange(0, _LONG)
        values = tl.load(matrix + first + at, at < entries, 0.0)
        sizes = tl.maximum(sizes, tl.where(values == values, tl.abs(values), INFINITY))
    peak = tl.where(tl.max(sizes) >= TINY, tl.max(sizes), 1.0)
    for start in range(0, entries, _LONG):
        at = start + tl.arange(0, _LONG)
        values = tl.where(peak < INFINITY, tl.load(matrix + first + at, at < entries, 0.0), 0.0)
        tl.store(scaled + first + at, tl.div_rn(values, peak), at < entries)
    tl.store(peaks + tl.program_id(0), tl.where(peak < INFINITY, peak, float("nan")))


@program
def clip_long_columns(
    data: Block,
    clipped: Block,
    scratch: Block,
    rows: Block,
    columns: Block,
    longest: Block,
    SIZE: tl.constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    first = sample * rows * columns
    scratch = scratch + sample * columns
    for start in range(0, columns, WIDTH):
        length = lengths(read(data + first, rows, columns, start, SIZE))
        write_row(scratch, tl.where(length > 0, length, float("nan")), columns, start)
    limit = longest * nonzero(quantile(scratch, columns, MEDIAN))
    for start in range(0, columns, WIDTH):
        strip = read(data + first, rows, columns, start, SIZE)
        write(
            clipped + first,
            strip / tl.maximum(lengths(strip) / limit, 1.0)[None, :],
            rows,
            columns,
            start,
        )


@triton.jit
def _aside(strip: Block, direction: Block) -> Block:
    units = unit_columns(strip)
    return units - direction * tl.sum(direction * units, 0)[None, :]


@triton.jit
def _constant_direction(phi: Block, rows: Block, features: Block, SIZE: tl.constexpr) -> Block:
    sums = tl.zeros((SIZE, WIDTH), tl.float32)
    for start in range(0, features, WIDTH):
        sums += read(phi, rows, features, start, SIZE)
    return unit_columns(tl.sum(sums, 1)[:, None])


@triton.jit
def _has_structure(
    data: Block, distinct: Block, rows: Block, columns: Block, features: Block, SIZE: tl.constexpr
) -> Block:
    index = tl.arange(0, SIZE)
    medians = quantiles(data + index * columns, index < rows, columns, 1, MEDIAN, WIDTH)
    commonest = unit_columns(tl.where(index < rows, medians, 0.0)[:, None])
    gram = tl.zeros((SIZE, SIZE), tl.float32)
    count = tl.zeros((), tl.float32)
    for start in range(0, columns, WIDTH):
        aside = _aside(read(data, rows, columns, start, SIZE), commonest)
        counts = (read_row(distinct, columns, start) != 0) & (
            lengths(aside) > _MIN_SINE_FROM_REPEAT
        )
        units = tl.where(counts[None, :], unit_columns(aside), 0.0)
        gram = gram + dot(units, tl.trans(units))
        count = count + tl.sum(counts.to(tl.float32))
    by_chance = count * (count - 1) * (1.0 / tl.maximum(rows - 1, 1) + 1.0 / features)
    return (count > rows // 2) & (tl.sum(gram * gram) - count > by_chance * _MIN_COHERENCE)


@program
def screen(
    data: Block,
    distinct: Block,
    phi: Block,
    counted: Block,
    kept: Block,
    padded: Block,
    scratch: Block,
    rows: Block,
    columns: Block,
    features: Block,
    by_energy: Block,
    SIZE: tl.constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    count = tl.zeros((), tl.int32)
    data = data + sample * rows * columns
    first = sample * columns
    for start in range(0, columns, WIDTH):
        new = read_row(distinct + first, columns, start) != 0
        peaks = tl.max(tl.abs(read(data, rows, columns, start, SIZE)), 0)
        write_row(scratch + first, tl.where(new, peaks, float("nan")), columns, start)
        count += tl.sum(new.to(tl.int32))
    drop = 2 * count >= columns
    longest = tl.zeros((), tl.float32)
    if 2 * count < columns:
        drop = _has_structure(data, distinct + first, rows, columns, features, SIZE)
    if (by_energy != 0) & (count < columns):
        longest = quantile(scratch + first, columns, MEDIAN) * _MAX_REPEAT_SIZE
    direction = _constant_direction(phi, rows, features, SIZE)
    dropped = tl.zeros((), tl.int32)
    for turn in range(2):  # the first finds whether a constant column is a repeat
        for start in range(0, columns, WIDTH):
            strip = read(data, rows, columns, start, SIZE)
            peaks = tl.max(tl.abs(strip), 0)
            counts = (read_row(distinct + first, columns, start) != 0) | (drop == 0)
            keeps = counts | ((peaks > 0) & (peaks <= longest))
            constant = (tl.max(tl.abs(_aside(strip, direction)), 0) < ROUNDING) & (peaks > 0)
            if turn == 0:
                dropped += tl.sum((constant & (keeps == 0)).to(tl.int32))
            else:
                write_row(counted + first, counts, columns, start)
                write_row(kept + first, keeps & ((constant == 0) | (dropped == 0)), columns, start)
    tl.store(padded + sample, dropped > 0)


@program
def absorb_padding(
    projectors: Block,
    ranks: Block,
    phi: Block,
    padded: Block,
    new_projectors: Block,
    new_ranks: Block,
    rows: Block,
    features: Block,
    SIZE: tl.constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    direction = _constant_direction(phi, rows, features, SIZE)
    projector = read_square(projectors + sample * rows * rows, rows, SIZE)
    outside = tl.sum(projector * tl.trans(direction), 1)[:, None]
    square = tl.sum(direction * outside)
    changed = (tl.load(padded + sample) != 0) & (square > _MIN_PADDING_RESIDUAL)
    removed = tl.where(changed, outside * tl.trans(outside) / nonzero(square), 0.0)
    write_square(new_projectors + sample * rows * rows, projector - removed, rows)
    tl.store(new_ranks + sample, tl.load(ranks + sample) + changed.to(tl.int64))


@program
def dominance(data: Block, out: Block, scratch: Block, rows: Block, columns: Block) -> None:
    """As in ``_safeguards/standardize.py``. ``scratch`` is (B, rows, columns + 2)."""
    sample = tl.program_id(0).to(tl.int64)
    largest = tl.zeros((), tl.float32)
    data = data + sample * rows * columns
    deviations = scratch + sample * rows * (columns + 2)
    centres = deviations + rows * columns
    spreads = deviations + rows * (columns + 1)
    for first in range(0, rows, WIDTH):
        down = first + tl.arange(0, WIDTH)
        left = rows - first
        centre = quantiles(data + down * columns, down < rows, columns, 1, MEDIAN, _SHORT)
        strip = tl.abs(read(data + first * columns, left, columns, 0, WIDTH) - centre[:, None])
        write(deviations + first * columns, strip, left, columns, 0)
        spread = (
            quantiles(deviations + down * columns, down < rows, columns, 1, MEDIAN, _SHORT)
            * MAD_TO_DEVIATION
        )
        write_row(centres, tl.where(centre == centre, centre, 0.0), rows, first)
        write_row(spreads, tl.where(spread > 0, spread, float("nan")), rows, first)
        largest = tl.maximum(
            largest, tl.max(tl.where(spread >= 0, tl.maximum(tl.abs(centre), spread), 0.0))
        )
    offset = 0 * largest
    varied = 0 * largest
    count = 0 * largest
    for first in range(0, rows, WIDTH):
        centre = read_row(centres, rows, first) / nonzero(largest)
        spread = read_row(spreads, rows, first) / nonzero(largest)
        offset = offset + tl.sum(centre * centre)
        varied = varied + tl.sum(tl.where(spread > 0, spread * spread, 0.0))
        count += tl.sum((spread > 0).to(tl.float32))
    median_spread = quantile(spreads, rows, MEDIAN) / nonzero(largest)
    tl.store(out + 3 * sample, offset)
    tl.store(out + 3 * sample + 1, varied)
    tl.store(out + 3 * sample + 2, median_spread * median_spread * count)

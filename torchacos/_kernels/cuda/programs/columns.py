"""Work on every column of a matrix: its sketch, its distance, its likeness to others, a median."""

import triton
import triton.language as tl

from .blocks import (
    INFINITY,
    MAD_TO_DEVIATION,
    MEDIAN,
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
    write,
    write_row,
    write_square,
)

_SELECTED = tl.constexpr(1024)  # entries at a time


@triton.jit
def _strip(columns: Block) -> tuple[Block, Block]:
    """The sample and the first column of a program that takes one strip."""
    strips = tl.cdiv(columns, WIDTH)
    return (tl.program_id(0) // strips).to(tl.int64), tl.program_id(0) % strips * WIDTH


@program
def multiply(
    left: Block,
    right: Block,
    out: Block,
    rows: Block,
    depth: Block,
    columns: Block,
    left_step: Block,
    SIZE: tl.constexpr,
) -> None:
    """In full float32, whatever torch is allowed."""
    sample, start = _strip(columns)
    left = left + sample * left_step
    right = right + sample * depth * columns
    sums = tl.zeros((SIZE, WIDTH), tl.float32)
    for first in range(0, depth, WIDTH):
        block = read(right + first * columns, depth - first, columns, start, WIDTH)
        sums += dot(read(left, rows, depth, first, SIZE), block)
    write(out + sample * rows * columns, sums, rows, columns, start)


@triton.jit
def _scaled(strip: Block) -> tuple[Block, Block, Block]:
    """The columns over their peaks, those divisors, and the peaks: NaN if they are not finite."""
    peaks = tl.max(tl.where(strip == strip, tl.abs(strip), INFINITY), 0)
    peaks = tl.where(peaks < INFINITY, peaks, float("nan"))
    units = tl.where(peaks < TINY, TINY, peaks)
    return tl.div_rn(strip, units[None, :]), units, peaks


@program
def distances(
    projectors: Block,
    sketch: Block,
    scores: Block,
    peaks: Block,
    rows: Block,
    columns: Block,
    SIZE: tl.constexpr,
) -> None:
    sample, start = _strip(columns)
    strip, units, peak = _scaled(read(sketch + sample * rows * columns, rows, columns, start, SIZE))
    residuals = dot(read_square(projectors + sample * rows * rows, rows, SIZE), strip)
    write_row(scores + sample * columns, lengths(residuals) * units, columns, start)
    write_row(peaks + sample * columns, peak, columns, start)


@program
def distances_backward(
    projectors: Block,
    sketch: Block,
    of_scores: Block,
    of_projectors: Block,
    of_sketch: Block,
    rows: Block,
    columns: Block,
    SIZE: tl.constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    outer = tl.zeros((SIZE, SIZE), tl.float32)
    projector = read_square(projectors + sample * rows * rows, rows, SIZE)
    first = sample * rows * columns
    for start in range(0, columns, WIDTH):
        strip = read(sketch + first, rows, columns, start, SIZE)
        residuals = dot(projector, _scaled(strip)[0])
        of_residuals = (
            residuals
            * (
                read_row(of_scores + sample * columns, columns, start) / nonzero(lengths(residuals))
            )[None, :]
        )
        write(of_sketch + first, dot(tl.trans(projector), of_residuals), rows, columns, start)
        outer += dot(of_residuals, tl.trans(strip))
    write_square(of_projectors + sample * rows * rows, outer, rows)


@program
def order_statistic(
    values: Block,
    out: Block,
    total: Block,
    inner: Block,
    count: Block,
    outer_step: Block,
    inner_step: Block,
    step: Block,
    per_myriad: Block,
    TALL: tl.constexpr,
) -> None:
    """Of each row of (total / inner, inner, count), TALL rows to a program."""
    row = tl.program_id(0).to(tl.int64) * TALL + tl.arange(0, TALL)
    starts = values + row // inner * outer_step + row % inner * inner_step
    tl.store(
        out + row,
        quantiles(starts, row < total, count, step, per_myriad, _SELECTED // TALL),
        row < total,
    )


@program
def distinct(keys: Block, out: Block, columns: Block, tolerance: Block) -> None:
    """Each strip is compared with all that come before it."""
    sample, start = _strip(columns)
    keys = keys + sample * 2 * columns
    index = tl.arange(0, WIDTH)
    first = read_row(keys, columns, start)
    second = read_row(keys + columns, columns, start)
    size = tl.abs(first) + tl.abs(second)
    repeats = tl.zeros((WIDTH,), tl.int32)
    for other in range(0, start + 1, WIDTH):
        apart = tl.abs(first[:, None] - read_row(keys, columns, other)[None, :])
        apart += tl.abs(second[:, None] - read_row(keys + columns, columns, other)[None, :])
        same = (apart <= tolerance * size[:, None]) & (
            other + index[None, :] < start + index[:, None]
        )
        repeats += tl.sum(same.to(tl.int32), 1)
    write_row(out + sample * columns, (repeats == 0) & (size != 0), columns, start)


@triton.jit
def _count(flags: Block, columns: Block) -> Block:
    count = tl.zeros((), tl.int32)
    for start in range(0, columns, WIDTH):
        count += tl.sum((read_row(flags, columns, start) != 0).to(tl.int32))
    return count


@program
def flag_outliers(
    scores: Block,
    peaks: Block,
    undecided: Block,
    distinct: Block,
    sampled_distinct: Block,
    counted: Block,
    exact: Block,
    outliers: Block,
    scratch: Block,
    columns: Block,
    sampled: Block,
    deviations: Block,
    exact_floor: Block,
    floor: Block,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    first = sample * columns
    is_exact = tl.load(exact + sample) != 0
    all_count = _count(counted + sample * sampled, sampled) > 2 * _count(
        sampled_distinct + sample * sampled, sampled
    )
    level = tl.zeros((), tl.float32)
    middle = tl.zeros((), tl.float32)
    for turn in range(2):  # the median, and the median deviation from it
        for start in range(0, columns, WIDTH):
            counts = ((read_row(distinct + first, columns, start) != 0) | all_count) & (
                read_row(undecided + first, columns, start) == 0
            )
            deviation = tl.abs(read_row(scores + first, columns, start) - middle)
            write_row(scratch + first, tl.where(counts, deviation, float("nan")), columns, start)
        middle = quantile(scratch + first, columns, MEDIAN)
        level += middle * tl.where(turn == 0, 1.0, deviations * MAD_TO_DEVIATION)
    level = tl.where(is_exact | (level != level), 0.0, level)
    for start in range(0, columns, WIDTH):
        cut = tl.maximum(
            level, tl.where(is_exact, exact_floor, floor) * read_row(peaks + first, columns, start)
        )
        above = read_row(scores + first, columns, start) > cut
        write_row(
            outliers + first,
            above & (read_row(undecided + first, columns, start) == 0),
            columns,
            start,
        )

"""From L to the projector, as in ``_detectors/subspace.py``: a program for each sample."""

import triton
import triton.language as tl

from ...._base import tuning
from ...._base.numerics import in_myriads
from .blocks import (
    MEDIAN,
    ROUNDING,
    WIDTH,
    Block,
    dot,
    identity,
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
from .eigen import function_of, places, pulled_back, spectrum

_MIN_SINGULAR_GAP = tl.constexpr(tuning.MIN_SINGULAR_GAP)
_NEAR_SINE = tl.constexpr(tuning.NEAR_SINE)
_NEAREST_MULTIPLE = tl.constexpr(tuning.NEAREST_MULTIPLE)
_CLEAR_EIGENVALUE = tl.constexpr(tuning.CLEAR_EIGENVALUE)
_CLUSTER_STARTS = tl.constexpr(tuning.CLUSTER_STARTS)
_CLUSTER_START_SPREAD = tl.constexpr(tuning.CLUSTER_START_SPREAD)
_CLUSTER_ROUNDS = tl.constexpr(tuning.CLUSTER_ROUNDS)
_UNUSED_DIRECTION = tl.constexpr(tuning.UNUSED_DIRECTION)
_CLUSTER_MULTIPLE = tl.constexpr(tuning.CLUSTER_MULTIPLE)
_MIN_CLUSTER_COORDINATE = tl.constexpr(tuning.MIN_CLUSTER_COORDINATE)
_MIN_COLUMNS_PER_DIRECTION = tl.constexpr(tuning.MIN_COLUMNS_PER_DIRECTION)
_NOISE_QUANTILE = tl.constexpr(in_myriads(tuning.NOISE_QUANTILE))
_NEAREST_QUANTILE = tl.constexpr(in_myriads(tuning.NEAREST_QUANTILE))
_CLUSTER_MAJORITY = tl.constexpr(in_myriads(tuning.CLUSTER_MAJORITY))
_DISTINCT_EIGENVALUES = tl.constexpr(tuning.DISTINCT_EIGENVALUES)
_LONE_LEVERAGE = tl.constexpr(0.999)  # lower than in plain torch, whose float64 has more digits


@triton.jit
def _rank_by_energy(values: Block, place: Block, energy: Block) -> Block:
    singular = tl.sqrt_rn(values)
    singular = tl.where(singular > tl.max(singular) * ROUNDING, singular, 0.0)
    before = tl.sum(tl.where(place[None, :] < place[:, None], singular[None, :], 0.0), 1)
    return tl.sum(((before < energy * tl.sum(singular)) & (singular > 0)).to(tl.int32))


@triton.jit
def _rank_above_noise(
    values: Block, place: Block, noise: Block, tolerance: Block, rows: Block
) -> Block:
    error = tl.maximum(tolerance * tolerance, ROUNDING * ROUNDING) * tl.max(values)
    padded = values + error + noise
    following = tl.sum(tl.where(place[None, :] == place[:, None] + 1, padded[None, :], 0.0), 1)
    last = tl.max(
        tl.where(
            (place + 1 < rows) & (padded > following * _MIN_SINGULAR_GAP * _MIN_SINGULAR_GAP),
            place + 1,
            0,
        )
    )
    return tl.where(last > 0, last, tl.sum((values > error).to(tl.int32)))


@program
def span(
    low_rank: Block,
    data: Block,
    kept: Block,
    projectors: Block,
    ranks: Block,
    spectra: Block,  # for the backward pass: eigenvectors, values and outputs, (B, 3, SIZE²)
    scratch: Block,
    squares: Block,  # for the eigensolver
    rows: Block,
    columns: Block,
    all_kept: Block,
    energy: Block,  # or 0
    ridge: Block,  # or 0
    tolerance: Block,
    SIZE: tl.constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    index = tl.arange(0, SIZE)
    low_rank = low_rank + sample * rows * columns
    data = data + sample * rows * columns
    kept = kept + sample * columns
    scratch = scratch + sample * columns
    spectra = spectra + sample * 3 * SIZE * SIZE
    values, vectors = spectrum(low_rank, squares, rows, columns, SIZE)
    place = places(values)
    count = tl.zeros((), tl.int32)
    energies = tl.zeros((), tl.float32)
    for start in range(0, columns, WIDTH):
        strip = read(data, rows, columns, start, SIZE)
        sparse = strip - read(low_rank, rows, columns, start, SIZE)
        counts = start + tl.arange(0, WIDTH) < columns
        if all_kept == 0:
            counts = read_row(kept, columns, start) != 0
        write_row(
            scratch, tl.where(counts, tl.sum(sparse * sparse, 0), float("nan")), columns, start
        )
        count = count + tl.sum(counts.to(tl.int32))
        energies = energies + tl.sum(strip * strip)
    if ridge > 0:
        outputs = 1 / (1 + values / (ridge * nonzero(energies)))
        rank = (tl.sum(1 - outputs) + 0.5).to(tl.int32)
    else:
        if energy > 0:
            rank = _rank_by_energy(values, place, energy)
        else:
            noise = tl.where(
                count > 0, quantile(scratch, columns, _NOISE_QUANTILE) * count / rows, 0.0
            )
            rank = _rank_above_noise(values, place, noise, tolerance, rows)
        outputs = (place >= rank).to(tl.float32)
    write_square(
        projectors + sample * rows * rows, identity(SIZE) - function_of(vectors, 1 - outputs), rows
    )
    tl.store(ranks + sample, rank)
    write_square(spectra, vectors, SIZE)
    tl.store(spectra + SIZE * SIZE + index, values)
    tl.store(spectra + 2 * SIZE * SIZE + index, outputs)


@program
def span_backward(
    low_rank: Block,
    data: Block,
    spectra: Block,
    of_projectors: Block,
    of_low_rank: Block,
    of_data: Block,
    rows: Block,
    columns: Block,
    ridge: Block,
    SIZE: tl.constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    index = tl.arange(0, SIZE)
    first = sample * rows * columns
    spectra = spectra + sample * 3 * SIZE * SIZE
    vectors = read_square(spectra, SIZE, SIZE)
    values = tl.load(spectra + SIZE * SIZE + index)
    outputs = tl.load(spectra + 2 * SIZE * SIZE + index)
    gradient = read_square(of_projectors + sample * rows * rows, rows, SIZE)
    of_energy = tl.zeros((), tl.float32)
    if ridge > 0:
        energies = tl.zeros((), tl.float32)
        for start in range(0, columns, WIDTH):
            strip = read(data + first, rows, columns, start, SIZE)
            energies += tl.sum(strip * strip)
        slopes = -outputs[:, None] * outputs[None, :] / (ridge * nonzero(energies))
        of_energy = tl.sum(gradient * function_of(vectors, outputs * (1 - outputs))) / nonzero(
            energies
        )
    else:
        gaps = values[:, None] - values[None, :]
        apart = tl.abs(gaps) > tl.max(values) * _DISTINCT_EIGENVALUES
        slopes = tl.where(apart, outputs[:, None] - outputs[None, :], 0.0) / tl.where(
            apart, gaps, 1.0
        )
    symmetric = pulled_back(vectors, slopes, gradient)
    for start in range(0, columns, WIDTH):
        write(
            of_low_rank + first,
            dot(symmetric, read(low_rank + first, rows, columns, start, SIZE)),
            rows,
            columns,
            start,
        )
        write(
            of_data + first,
            2 * of_energy * read(data + first, rows, columns, start, SIZE),
            rows,
            columns,
            start,
        )


@program
def exact_span(
    data: Block,
    kept: Block,
    projectors: Block,
    ranks: Block,
    refits: Block,
    refit_ranks: Block,
    exact: Block,
    near: Block,  # room for the unit columns that are near, and their sines, (B, rows + 1, columns)
    squares: Block,  # for the eigensolver
    rows: Block,
    columns: Block,
    least: Block,
    SIZE: tl.constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    data = data + sample * rows * columns
    near = near + sample * (rows + 1) * columns
    projector = read_square(projectors + sample * rows * rows, rows, SIZE)
    rank = tl.load(ranks + sample).to(tl.int32)
    sines = near + rows * columns
    widest = tl.maximum(least, _NEAR_SINE)
    is_exact = tl.zeros((), tl.int1)
    for start in range(0, columns, WIDTH):
        sine = lengths(dot(projector, unit_columns(read(data, rows, columns, start, SIZE))))
        write_row(
            sines,
            tl.where(read_row(kept + sample * columns, columns, start) != 0, sine, float("nan")),
            columns,
            start,
        )
    middle = quantile(sines, columns, MEDIAN)
    cut = tl.maximum(
        tl.minimum(middle, quantile(sines, columns, _NEAREST_QUANTILE) * _NEAREST_MULTIPLE), least
    )
    if (cut <= widest) & (middle == middle):
        values = tl.zeros((SIZE,), tl.float32)
        vectors = identity(SIZE)
        count = tl.zeros((), tl.int32)
        for _ in range(2):  # the second time, without the columns that hold a direction alone
            gains = tl.where(
                values > tl.max(values) * ROUNDING * ROUNDING, 1 / nonzero(values), 0.0
            )
            count = 0 * count
            for start in range(0, columns, WIDTH):
                units = unit_columns(read(data, rows, columns, start, SIZE))
                turned = dot(vectors, units)
                real = start + tl.arange(0, WIDTH) < columns
                shared = tl.sum(gains[:, None] * turned * turned, 0) < _LONE_LEVERAGE
                chosen = real & shared & (read_row(sines, columns, start) <= cut)
                write(near, tl.where(chosen[None, :], units, 0.0), rows, columns, start)
                count += tl.sum(chosen.to(tl.int32))
            values, vectors = spectrum(near, squares, rows, columns, SIZE)
        spanning = values > tl.max(values) * ROUNDING * ROUNDING
        size = tl.sum(spanning.to(tl.int32))
        refit = identity(SIZE) - function_of(vectors, spanning.to(tl.float32))
        clear = size == tl.sum(
            (values > tl.max(values) * _CLEAR_EIGENVALUE * ROUNDING * ROUNDING).to(tl.int32)
        )
        balance = tl.zeros((), tl.int32)
        for start in range(0, columns, WIDTH):
            sine = read_row(sines, columns, start)
            real = start + tl.arange(0, WIDTH) < columns
            inside = (
                lengths(dot(refit, unit_columns(read(data, rows, columns, start, SIZE)))) <= least
            )
            balance += tl.sum(
                2 * (real & inside & (sine == sine)).to(tl.int32)
                - (real & (sine <= widest)).to(tl.int32)
            )
        is_exact = clear & (balance >= 0) & (count > size) & (size < rows)
        projector = tl.where(is_exact, refit, projector)
        rank = tl.where(is_exact, size, rank)
    write_square(refits + sample * rows * rows, projector, rows)
    tl.store(refit_ranks + sample, rank)
    tl.store(exact + sample, is_exact)


@program
def clustered_outliers(
    data: Block,
    projectors: Block,
    ranks: Block,
    cluster: Block,
    scratch: Block,  # (B, rows + 1 + WIDTH, columns)
    squares: Block,  # for the eigensolver
    rows: Block,
    columns: Block,
    SIZE: tl.constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    starts = tl.arange(0, WIDTH)
    data = data + sample * rows * columns
    white = scratch + sample * (rows + 1 + WIDTH) * columns
    energies = white + rows * columns
    alongs = white + (rows + 1) * columns
    count = tl.zeros((), tl.int32)
    projector = read_square(projectors + sample * rows * rows, rows, SIZE)
    rank = tl.load(ranks + sample)
    for start in range(0, columns, WIDTH):
        units = unit_columns(read(data, rows, columns, start, SIZE))
        write(white, units - dot(projector, units), rows, columns, start)
        count += tl.sum((lengths(units) > 0).to(tl.int32))
    values, vectors = spectrum(white, squares, rows, columns, SIZE)
    leading = (places(values) < rank) & (values > tl.max(values) * ROUNDING * ROUNDING)
    whitener = vectors * tl.where(leading, tl.sqrt_rn(count / nonzero(values)), 0.0)[:, None]
    for start in range(0, columns, WIDTH):
        strip = dot(whitener, read(white, rows, columns, start, SIZE))
        write(white, strip, rows, columns, start)
        write_row(energies, tl.sum(strip * strip, 0), columns, start)

    spread = tl.minimum(starts, _CLUSTER_STARTS - 1) * _CLUSTER_START_SPREAD / (_CLUSTER_STARTS - 1)
    wanted = (spread * spread * count).to(tl.int32)
    directions = tl.zeros((SIZE, WIDTH), tl.float32)
    for start in range(0, columns, WIDTH):
        own = read_row(energies, columns, start)[:, None]
        place = tl.zeros((WIDTH,), tl.int32)
        for other in range(0, columns, WIDTH):
            theirs = read_row(energies, columns, other)[None, :]
            earlier = other + starts[None, :] < start + starts[:, None]
            place += tl.sum(((theirs > own) | ((theirs == own) & earlier)).to(tl.int32), 1)
        directions += dot(
            read(white, rows, columns, start, SIZE),
            (place[:, None] == wanted[None, :]).to(tl.float32),
        )
    peaks = tl.zeros((WIDTH,), tl.float32)
    for _ in range(_CLUSTER_ROUNDS + 1):  # the last only measures
        probes = tl.trans(unit_columns(directions))
        directions = 0 * directions
        peaks = 0 * peaks
        for start in range(0, columns, WIDTH):
            strip = read(white, rows, columns, start, SIZE)
            along = dot(probes, strip)
            real = tl.max(tl.abs(read(data, rows, columns, start, SIZE)), 0) > 0
            directions += dot(strip, tl.trans(along - tl.clamp(along, -1.0, 1.0)))
            peaks = tl.maximum(peaks, tl.max(tl.abs(along), 1))
            write(
                alongs, tl.where(real[None, :], tl.abs(along), float("nan")), WIDTH, columns, start
            )
    majority = tl.where(
        peaks > 1,
        quantiles(alongs + starts * columns, peaks > 1, columns, 1, _CLUSTER_MAJORITY, WIDTH),
        1.0,
    )
    least = tl.min(majority, 0)
    best = tl.argmin(majority, 0)
    for start in range(0, columns, WIDTH):
        far = read_row(alongs + best * columns, columns, start) > tl.maximum(
            least * _CLUSTER_MULTIPLE, _MIN_CLUSTER_COORDINATE
        )
        write_row(
            cluster + sample * columns,
            far
            & (
                tl.where(count >= rank * _MIN_COLUMNS_PER_DIRECTION, least, 1.0)
                + tl.zeros((WIDTH,), tl.float32)
                < _UNUSED_DIRECTION
            ),
            columns,
            start,
        )

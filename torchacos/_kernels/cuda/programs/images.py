"""Work on contiguous images, a run of pixels to a program."""

import triton
import triton.language as tl

from ...._base import tuning
from ..launch import RUN_PIXELS
from .blocks import INFINITY, WIDTH, Block, dot, nonzero, program, read, read_row, write, write_row

PIXELS = tl.constexpr(RUN_PIXELS)
_CUES_BLOCK = tl.constexpr(32)
_RED_LUMA = tl.constexpr(tuning.RED_LUMA)
_GREEN_LUMA = tl.constexpr(tuning.GREEN_LUMA)
_BLUE_LUMA = tl.constexpr(tuning.BLUE_LUMA)
_LIKE_COLOUR = tl.constexpr(tuning.LIKE_COLOUR)
_SPREAD_SCALES = tl.constexpr(tuning.SPREAD_SCALES)
_FLAT_RANGE = tl.constexpr(tuning.FLAT_RANGE)
_SCORE_KNEE = tl.constexpr(tuning.SCORE_KNEE)
_MIN_ODDS = tl.constexpr(tuning.MIN_ODDS)


@triton.jit
def _pixels(total: Block, height: Block, width: Block) -> tuple[Block, Block, Block, Block]:
    """This program's planes, rows and columns, and which of them exist."""
    at = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    return at // (height * width), at // width % height, at % width, at < total


@triton.jit
def _within(place: Block, side: Block) -> Block:
    return tl.minimum(tl.maximum(place, 0), side - 1)


@program
def sketch_patches(
    images: Block,
    phi: Block,
    out: Block,
    channels: Block,
    height: Block,
    width: Block,
    side: Block,
    rows: Block,
    white: Block,
    SIZE: tl.constexpr,
) -> None:
    across = tl.cdiv(width, side)
    columns = tl.cdiv(height, side) * across
    sample = tl.program_id(0) // tl.cdiv(columns, WIDTH)
    start = tl.program_id(0) % tl.cdiv(columns, WIDTH) * WIDTH
    patch = start + tl.arange(0, WIDTH)[None, :]
    sums = tl.zeros((SIZE, WIDTH), tl.float32)
    for first in range(0, side * side, WIDTH):
        entry = tl.minimum(first + tl.arange(0, WIDTH)[:, None], side * side - 1)
        row = _within(patch // across * side + entry // side, height)
        column = _within(patch % across * side + entry % side, width)
        red = images + (sample * channels * height + row) * width + column
        grey = tl.load(red).to(tl.float32)
        if channels == 3:
            green = tl.load(red + height * width)
            blue = tl.load(red + 2 * height * width)
            grey = (
                grey * _RED_LUMA
                + green.to(tl.float32) * _GREEN_LUMA
                + blue.to(tl.float32) * _BLUE_LUMA
            )
        sums += dot(read(phi, rows, side * side, first, SIZE), grey / white)
    write(out + sample.to(tl.int64) * rows * columns, sums, rows, columns, start)


@program
def resample(
    values: Block,
    out: Block,
    total: Block,
    old: Block,
    new: Block,
    width: Block,
    sigma: Block,
    taps: Block,
) -> None:
    """From (planes, old, width) to (planes, new, width), by a Gaussian or, at σ = 0, a triangle."""
    plane, row, column, real = _pixels(total, new, width)
    line = values + plane * old * width + column
    step = old.to(tl.float32) / new
    centre = (row + 0.5) * step - 0.5
    first = tl.floor(centre + 0.5).to(tl.int32) - taps // 2
    base = tl.load(
        line + _within(first + taps // 2, old) * width, real, 0.0
    )  # so that flat stays flat
    sums = tl.zeros((PIXELS,), tl.float32)
    weights = tl.zeros((PIXELS,), tl.float32)
    for tap in range(taps):
        source = first + tap
        if sigma > 0:
            weight = tl.exp(-0.5 * (source - centre) * (source - centre) / (sigma * sigma))
        else:
            weight = tl.maximum(1 - tl.abs(source - centre) / tl.maximum(step, 1.0), 0.0)
            weight = tl.where((source >= 0) & (source < old), weight, 0.0)
        sums += weight * (tl.load(line + _within(source, old) * width, real, 0.0) - base)
        weights += weight
    tl.store(out + (plane * new + row) * width + column, base + sums / weights, real)


@program
def spread(
    maps: Block,
    guide: Block,
    out: Block,
    total: Block,
    height: Block,
    width: Block,
) -> None:
    """One round of ``spread_by_colour``."""
    sample, row, column, real = _pixels(total, height, width)
    own = row * width + column
    area = height * width
    maps = maps + sample * area
    guide = guide + sample * 3 * area
    sums = tl.load(maps + own, real, 0.0)
    weights = tl.full((PIXELS,), 1.0, tl.float32)
    for place in range(9 * _SPREAD_SCALES):
        if place % 9 != 4:  # the middle of a 3×3 window is the pixel itself
            reach = (2 << place // 9) - 1
            other = _within(row + (place % 9 // 3 - 1) * reach, height) * width + _within(
                column + (place % 3 - 1) * reach, width
            )
            squares = tl.zeros((PIXELS,), tl.float32)
            for channel in tl.static_range(3):
                apart = tl.load(guide + channel * area + other, real, 0.0) - tl.load(
                    guide + channel * area + own, real, 0.0
                )
                squares += apart * apart
            weight = tl.exp(-tl.sqrt(squares) / _LIKE_COLOUR)
            sums = sums + weight * tl.load(maps + other, real, 0.0)
            weights = weights + weight
    tl.store(out + sample * area + own, sums / weights, real)


@triton.jit
def _between(place: Block, old: Block, new: Block) -> tuple[Block, Block, Block]:
    centre = tl.maximum((place + 0.5) * old / new - 0.5, 0.0)
    before = centre.to(tl.int32)
    return before, tl.minimum(before + 1, old - 1), centre - before


@program
def paint(
    terms: Block,
    images: Block,
    extent: Block,
    out: Block,
    total: Block,
    channels: Block,
    height: Block,
    width: Block,
    rows: Block,
    columns: Block,
    contrast: Block,
) -> None:
    """``paint`` of ``vision/saliency/_refine.py``: enlarge the terms, apply them, and sharpen."""
    sample, row, column, real = _pixels(total, height, width)
    top, bottom, down = _between(row, rows, height)
    left, right, across = _between(column, columns, width)
    low = tl.load(extent + 2 * sample, real, 0.0)
    gain = tl.load(extent + 2 * sample + 1, real, 0.0)
    maps = tl.zeros((PIXELS,), tl.float32)
    for term in range(channels + 1):
        plane = terms + (sample * (channels + 1) + term) * rows * columns
        upper = (1 - across) * tl.load(plane + top * columns + left, real, 0.0) + across * tl.load(
            plane + top * columns + right, real, 0.0
        )
        lower = (1 - across) * tl.load(
            plane + bottom * columns + left, real, 0.0
        ) + across * tl.load(plane + bottom * columns + right, real, 0.0)
        pixel = tl.load(
            images + ((sample * channels + term - 1) * height + row) * width + column,
            real & (term > 0),
            0.0,
        )
        maps += (upper + down * (lower - upper)) * tl.where(term > 0, (pixel - low) * gain, 1.0)
    maps = tl.where(maps < 0, 0.0, tl.where(maps > 1, 1.0, maps))
    if contrast > 0:
        least = tl.sigmoid(tl.zeros((PIXELS,), tl.float32) - contrast / 2)
        maps = (tl.sigmoid(contrast * (maps - 0.5)) - least) / (1 - 2 * least)
    tl.store(out + (sample * height + row) * width + column, maps, real)


@program
def stretch(values: Block, out: Block, entries: Block) -> None:
    """A program for each sample."""
    first = tl.program_id(0) * entries
    lows = tl.full((PIXELS,), INFINITY, tl.float32)
    highs = tl.full((PIXELS,), -INFINITY, tl.float32)
    for start in range(0, entries, PIXELS):
        run = tl.load(values + first + tl.minimum(start + tl.arange(0, PIXELS), entries - 1))
        lows = tl.minimum(lows, tl.where(run == run, run, -INFINITY))
        highs = tl.maximum(highs, run)
    low = tl.min(lows)
    high = tl.max(highs)
    for start in range(0, entries, PIXELS):
        at = start + tl.arange(0, PIXELS)
        maps = tl.div_rn(tl.load(values + first + at, at < entries) - low, nonzero(high - low))
        tl.store(
            out + first + at,
            maps * tl.where(high - low <= tl.abs(high) * _FLAT_RANGE, 0.0, 1.0),
            at < entries,
        )


@program
def weigh(
    cues: Block, first: Block, second: Block, out: Block, count: Block, hidden: Block, places: Block
) -> None:
    """``weigh`` of ``vision/features/_evidence.py``. The first column of a layer is its bias."""
    sample = tl.program_id(0) // tl.cdiv(places, WIDTH)
    start = tl.program_id(0) % tl.cdiv(places, WIDTH) * WIDTH
    cues = cues + sample * count * places
    inputs = tl.arange(0, _CUES_BLOCK)
    units = tl.arange(0, WIDTH)
    weights = tl.load(
        first + units[:, None] * (count + 1) + 1 + inputs[None, :],
        (units[:, None] < hidden) & (inputs[None, :] < count),
        0.0,
    )
    bias = tl.load(first + units * (count + 1), units < hidden, 0.0)
    inner = dot(weights, read(cues, count, places, start, _CUES_BLOCK)) + bias[:, None]
    inner = tl.where(inner < 0, 0.0, inner)
    score = read_row(cues, places, start)
    for term in range(3):
        row = second + term * (hidden + 1)
        total = tl.sum(read_row(row + 1, hidden, 0)[:, None] * inner, 0) + tl.load(row)
        total += tl.where(term == 0, score + tl.log(score / (score + _SCORE_KNEE) + _MIN_ODDS), 0.0)
        write_row(out + (sample * 3 + term) * places, total, places, start)

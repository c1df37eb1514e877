"""What the programs share. A matrix is contiguous, has at most SIZE rows, and is read in strips."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

from ...._base import numerics, tuning
from .. import launch

Block: TypeAlias = tl.tensor
WIDTH = tl.constexpr(launch.STRIP_COLUMNS)
NARROW_STRIP_ENTRIES = tl.constexpr(1024)  # with which a multiprocessor's registers hold 3 programs
INFINITY = tl.constexpr(float("inf"))
TINY = tl.constexpr(1.1754944e-38)
EPSILON = tl.constexpr(1.1920929e-7)
ROUNDING = tl.constexpr(tuning.ROUNDING)
MAD_TO_DEVIATION = tl.constexpr(tuning.MAD_TO_DEVIATION)
MEDIAN = tl.constexpr(numerics.in_myriads(0.5))
_MYRIAD = tl.constexpr(numerics.MYRIAD)
_FLOAT_BITS = tl.constexpr(32)
_SELECTED_AT_ONCE = tl.constexpr(512)  # entries of one row


def program(function: Callable[..., None]) -> Any:
    """A kernel whose binary depends on its constants alone, so the one checked is the one run."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def dot(left: Block, right: Block) -> Block:
    return tl.dot(left, right, input_precision="ieee")


@triton.jit
def nonzero(scale: Block) -> Block:
    return tl.where(scale > 0, scale, 1.0)


@triton.jit
def lengths(strip: Block) -> Block:
    return tl.sqrt_rn(tl.sum(strip * strip, 0))


@triton.jit
def unit_columns(strip: Block) -> Block:
    strip = tl.div_rn(strip, nonzero(tl.max(tl.abs(strip), 0))[None, :])
    return strip / nonzero(lengths(strip))[None, :]


@triton.jit
def identity(SIZE: tl.constexpr) -> Block:
    return (tl.arange(0, SIZE)[:, None] == tl.arange(0, SIZE)[None, :]).to(tl.float32)


@triton.jit
def read(
    matrix: Block,
    rows: Block,
    columns: Block,
    start: Block,
    SIZE: tl.constexpr,
    WIDE: tl.constexpr = WIDTH,
) -> Block:
    down = tl.arange(0, SIZE)[:, None]
    across = start + tl.arange(0, WIDE)[None, :]
    return tl.load(matrix + down * columns + across, (down < rows) & (across < columns), 0.0)


@triton.jit
def write(matrix: Block, strip: Block, rows: Block, columns: Block, start: Block) -> None:
    down = tl.arange(0, strip.shape[0])[:, None]
    across = start + tl.arange(0, strip.shape[1])[None, :]
    tl.debug_barrier()  # another thread may have yet to read what this replaces
    tl.store(matrix + down * columns + across, strip, (down < rows) & (across < columns))
    tl.debug_barrier()


@triton.jit
def read_row(row: Block, columns: Block, start: Block) -> Block:
    across = start + tl.arange(0, WIDTH)
    return tl.load(row + across, across < columns, 0)


@triton.jit
def write_row(row: Block, values: Block, columns: Block, start: Block) -> None:
    across = start + tl.arange(0, WIDTH)
    tl.debug_barrier()
    tl.store(row + across, values, across < columns)
    tl.debug_barrier()


@triton.jit
def read_square(square: Block, rows: Block, SIZE: tl.constexpr) -> Block:
    down = tl.arange(0, SIZE)[:, None]
    across = tl.arange(0, SIZE)[None, :]
    return tl.load(square + down * rows + across, (down < rows) & (across < rows), 0.0)


@triton.jit
def write_square(square: Block, values: Block, rows: Block) -> None:
    down = tl.arange(0, values.shape[0])[:, None]
    across = tl.arange(0, values.shape[0])[None, :]
    tl.store(square + down * rows + across, values, (down < rows) & (across < rows))


@triton.jit
def _ordered(bits: Block) -> Block:
    """Between a float's bits and an integer of the same order, either way."""
    return tl.where(bits < 0, bits ^ 0x7FFFFFFF, bits)


@triton.jit
def quantiles(
    starts: Block, real: Block, count: Block, step: Block, per_myriad: Block, LONG: tl.constexpr
) -> Block:
    """Of the rows at ``starts``, without their NaN. It bisects the 32 bits of the answer."""
    low = tl.full(starts.shape, -(2**31), tl.int32)
    high = tl.full(starts.shape, 2**31 - 1, tl.int32)
    rank = tl.zeros(starts.shape, tl.int32)
    for turn in range(_FLOAT_BITS + 1):  # the first counts
        middle = tl.where(turn == 0, high, (low >> 1) + (high >> 1) + (low & high & 1))
        below = tl.zeros((starts.shape[0], LONG), tl.int32)
        for start in range(0, count, LONG):
            at = start + tl.arange(0, LONG)[None, :]
            values = tl.load(
                starts[:, None] + at * step, real[:, None] & (at < count), float("nan")
            )
            keys = _ordered(values.to(tl.int32, bitcast=True))
            below += ((values == values) & (keys <= middle[:, None])).to(tl.int32)
        reached = tl.sum(below, 1)
        wanted = (reached.to(tl.int64) * per_myriad + (_MYRIAD - 1)) // _MYRIAD
        rank = tl.where(turn == 0, wanted.to(tl.int32), rank)
        low = tl.where(reached >= rank, low, middle + 1)
        high = tl.where(reached >= rank, middle, high)
    return tl.where(rank > 0, _ordered(high).to(tl.float32, bitcast=True), float("nan"))


@triton.jit
def quantile(row: Block, count: Block, per_myriad: Block) -> Block:
    first = tl.arange(0, 1)
    return tl.sum(quantiles(row + first, first == 0, count, 1, per_myriad, _SELECTED_AT_ONCE))

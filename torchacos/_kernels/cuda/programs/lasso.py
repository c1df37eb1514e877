"""FISTA as in ``_solvers/ista.py``: a program for each sample, which holds x in its registers."""

import triton
import triton.language as tl

from ...._base import tuning
from .blocks import EPSILON, Block, program

_ENTRIES = tl.constexpr(8192)  # of Q at a time
_TOLERANCE = tl.constexpr(tuning.ISTA_TOLERANCE)
_UNROLLED_TOLERANCE = tl.constexpr(tuning.ISTA_UNROLLED_TOLERANCE)
_REVIEW_PERIOD = tl.constexpr(tuning.ISTA_REVIEW_PERIOD)
_FIRST_PENALTY = tl.constexpr(tuning.ISTA_FIRST_PENALTY)
_SETTLED_MOVE = tl.constexpr(tuning.ISTA_SETTLED_MOVE)
_PENALTY_FALL = tl.constexpr(tuning.ISTA_PENALTY_FALL)
_MOMENTUM_DELAY = tl.constexpr(tuning.ISTA_MOMENTUM_DELAY)


@triton.jit
def _gradient(matrix: Block, target: Block, point: Block, rows: Block, columns: Block) -> Block:
    """Qᵀ(Q z − y), in one reading of Q."""
    TALL: tl.constexpr = _ENTRIES // point.shape[0]
    across = tl.arange(0, point.shape[0])[None, :]
    sums = tl.zeros((TALL, point.shape[0]), tl.float32)
    for first in range(0, rows, TALL):
        down = first + tl.arange(0, TALL)
        block = tl.load(
            matrix + down[:, None] * columns + across,
            (down[:, None] < rows) & (across < columns),
            0.0,
        )
        residuals = tl.sum(block * point[None, :], 1) - tl.load(target + down, down < rows, 0.0)
        sums += block * residuals[:, None]
    return tl.sum(sums, 0)


@program
def lasso(
    matrix: Block,
    targets: Block,
    finals: Block,
    steps: Block,  # (iterations, 3): s, the share of the largest t, and β
    solutions: Block,
    converged: Block,
    rows: Block,
    columns: Block,
    iterations: Block,
    adaptive: Block,
    LONG: tl.constexpr,
) -> None:
    sample = tl.program_id(0).to(tl.int64)
    index = tl.arange(0, LONG)
    target = targets + sample * rows
    final = tl.load(finals + sample)
    solution = tl.zeros((LONG,), tl.float32)
    previous = tl.zeros((LONG,), tl.float32)
    largest = tl.max(tl.abs(_gradient(matrix, target, solution, rows, columns)))
    penalty = tl.maximum(largest * _FIRST_PENALTY, final)
    age = tl.zeros((), tl.float32)
    done = tl.zeros((), tl.int1)
    count = tl.zeros((), tl.int32)
    last = tl.zeros((), tl.int32) + iterations
    while count < last:
        size = tl.full((), 1.0, tl.float32)
        momentum = age / (age + _MOMENTUM_DELAY)
        if adaptive == 0:
            size = tl.load(steps + 3 * count)
            momentum = tl.load(steps + 3 * count + 2)
            penalty = final + tl.load(steps + 3 * count + 1) * tl.maximum(largest - final, 0.0)
        point = solution + momentum * (solution - previous)
        moved = point - size * _gradient(matrix, target, point, rows, columns)
        previous = solution
        solution = moved - tl.clamp(moved, -size * penalty, size * penalty)
        move = tl.max(tl.abs(solution - point) - tl.abs(solution) * 2 * EPSILON)
        count = count + 1
        age = age + 1
        if adaptive == 0:
            done = move / size + penalty - final <= final * _UNROLLED_TOLERANCE
        elif (count % _REVIEW_PERIOD == 0) | (count == iterations):
            done = (penalty <= final) & (move <= final * _TOLERANCE)
            last = tl.where(done, count, last)
            penalty = tl.where(
                move <= penalty * _SETTLED_MOVE, tl.maximum(penalty * _PENALTY_FALL, final), penalty
            )
            age = tl.where(tl.sum((point - solution) * (solution - previous)) <= 0, age, 0.0)
    tl.store(solutions + sample * columns + index, solution, index < columns)
    tl.store(converged + sample, done)

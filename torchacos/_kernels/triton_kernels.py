"""The GPU's kernels, a program for each sample. They loop on the device, and so never wait."""

from typing import TypeAlias

import triton
import triton.language as tl

Block: TypeAlias = tl.tensor


@triton.jit
def _diagonalise(matrix: Block, SIZE: tl.constexpr) -> tuple[Block, Block]:
    """Jacobi's method on a float64 (SIZE, SIZE) block: its eigenvalues, and eigenvectors as rows.

    Round s turns every pair (i, i xor s) at once. Zero rows of padding never mix with the rest.
    """
    index = tl.arange(0, SIZE)
    diagonal = index[:, None] == index[None, :]
    peak = tl.max(tl.abs(matrix))
    peak = tl.where(peak > 0, peak, 1.0)
    matrix = matrix / peak
    vectors = diagonal.to(tl.float64)
    remaining = tl.sum(tl.where(diagonal, 0.0, matrix * matrix))
    sweeps = 0
    while (remaining > 1e-31) & (sweeps < 30):
        for step in range(1, SIZE):
            partner = index ^ step
            across = tl.broadcast_to(partner[None, :], (SIZE, SIZE))
            down = tl.broadcast_to(partner[:, None], (SIZE, SIZE))
            own = tl.sum(tl.where(diagonal, matrix, 0.0), 1)
            coupling = tl.sum(tl.where(down == index[None, :], matrix, 0.0), 1)
            coupling += tl.gather(coupling, partner, 0)
            coupling = tl.where(tl.abs(coupling) > 1e-18, coupling, 0.0)
            difference = tl.gather(own, partner, 0) - own
            length = tl.abs(difference) + tl.sqrt(difference * difference + coupling * coupling)
            upward = (difference > 0) | ((difference == 0) & (index < partner))
            tangent = tl.where(upward, coupling, -coupling) / tl.where(length > 0, length, 1.0)
            cosine = 1 / tl.sqrt(1 + tangent * tangent)
            sine = tangent * cosine
            matrix = cosine[:, None] * matrix - sine[:, None] * tl.gather(matrix, down, 0)
            matrix = cosine[None, :] * matrix - sine[None, :] * tl.gather(matrix, across, 1)
            matrix = tl.where(down == index[None, :], 0.0, matrix)
            vectors = cosine[:, None] * vectors - sine[:, None] * tl.gather(vectors, down, 0)
        remaining = tl.sum(tl.where(diagonal, 0.0, matrix * (matrix + tl.trans(matrix))))
        sweeps += 1
    return tl.sum(tl.where(diagonal, matrix, 0.0), 1) * peak, vectors


@triton.jit
def eigh(grams: Block, values: Block, vectors: Block, rows: Block, SIZE: tl.constexpr) -> None:
    sample, index = tl.program_id(0).to(tl.int64), tl.arange(0, SIZE)
    inside = (index[:, None] < rows) & (index[None, :] < rows)
    places = (sample * rows + index[:, None]) * rows + index[None, :]
    found, basis = _diagonalise(tl.load(grams + places, inside, 0.0), SIZE)
    tl.store(values + sample * rows + index, found, index < rows)
    tl.store(vectors + places, basis, inside)


@triton.jit
def _clip_factors(block: Block, lam: Block) -> Block:
    return lam / tl.maximum(tl.sqrt_rn(tl.sum(block * block, 0)), lam)


@triton.jit
def pursue(
    data: Block,  # Y/τ at the start, (B, rows, columns)
    low_rank: Block,  # starts as a copy of it, and ends as L in the last τ
    multiplier: Block,  # starts as zeros
    lams: Block,
    schedule: Block,  # (layers, 3): the factor by which τ drops, the factor on λ, and α
    results: Block,  # (B, 3): how far τ has dropped, the objective, and whether it is in tolerance
    rows: Block,
    columns: Block,
    layers: Block,
    allowance: Block,
    low: Block,
    high: Block,
    ADAPTIVE: tl.constexpr,  # then the schedule's first column is how far τ may jump
    SIZE: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Outlier Pursuit as in ``_solvers/admm.py``, in two passes over the columns for each layer."""
    sample, index, strip = tl.program_id(0).to(tl.int64), tl.arange(0, SIZE), tl.arange(0, WIDTH)
    first = (sample * rows + index[:, None]) * columns + strip[None, :]
    lam = tl.load(lams + sample)
    scale, drop = tl.full((), 1.0, tl.float32), tl.full((), 1.0, tl.float32)
    objective, gap = tl.full((), 0.0, tl.float32), tl.full((), 0.0, tl.float32)
    count, last = tl.full((), 0, tl.int32), tl.full((), 0, tl.int32) + layers
    while count < last:
        step = tl.load(schedule + 3 * count)
        if not ADAPTIVE:
            drop = step
        own_lam = lam * tl.load(schedule + 3 * count + 1)
        relaxation = tl.load(schedule + 3 * count + 2)
        scale *= drop

        gram = tl.zeros((SIZE, SIZE), tl.float64)
        for start in range(0, columns, WIDTH):
            at, inside = first + start, (index[:, None] < rows) & (start + strip[None, :] < columns)
            kept, dual = (
                tl.load(low_rank + at, inside, 0.0) * drop,
                tl.load(multiplier + at, inside, 0.0),
            )
            rest = tl.load(data + at, inside, 0.0) * scale - kept + dual
            mixed = kept + dual + relaxation * (rest * _clip_factors(rest, own_lam)[None, :] - dual)
            tl.debug_barrier()  # several threads may hold one entry
            tl.store(low_rank + at, mixed, inside)
            wide = mixed.to(tl.float64)
            gram += tl.sum(wide[:, None, :] * wide[None, :, :], 2)
        values, vectors = _diagonalise(gram, SIZE)
        weighted = (vectors / tl.sqrt(tl.maximum(values, 1.0))[:, None]).to(tl.float32)
        clipping = tl.dot(tl.trans(weighted), vectors.to(tl.float32), input_precision="ieee")
        tl.debug_barrier()

        objectives, gaps = tl.zeros((WIDTH,), tl.float32), tl.zeros((WIDTH,), tl.float32)
        shares = tl.zeros((WIDTH,), tl.float32)
        for start in range(0, columns, WIDTH):
            at, inside = first + start, (index[:, None] < rows) & (start + strip[None, :] < columns)
            mixed = tl.load(low_rank + at, inside, 0.0)
            dual = tl.dot(clipping, mixed, input_precision="ieee")
            kept = mixed - dual
            tl.debug_barrier()
            tl.store(low_rank + at, kept, inside)
            tl.store(multiplier + at, dual, inside)
            residual = tl.load(data + at, inside, 0.0) * scale - kept
            factors, nuclear = _clip_factors(dual, lam), tl.sum(dual * kept, 0)
            sparse = lam * tl.sqrt_rn(tl.sum(residual * residual, 0))
            slack = sparse - factors * tl.sum(dual * residual, 0)
            objectives += nuclear + sparse
            gaps += nuclear * (1 - factors) + slack
            shares += slack / (sparse + lam * lam)
        tl.debug_barrier()
        objective, gap = tl.sum(objectives), tl.sum(gaps)
        count += 1
        if ADAPTIVE:
            reviewed, closable = count % 2 == 0, tl.sum(shares) * lam * lam
            last = tl.where(reviewed & (gap <= allowance * objective), count, last)
            drop = tl.where(
                closable > high * gap, step, tl.where(closable < low * gap, 1 / step, 1.0)
            )
            drop = tl.where(reviewed, drop, 1.0)
    tl.store(results + 3 * sample, scale)
    tl.store(results + 3 * sample + 1, objective)
    tl.store(results + 3 * sample + 2, (gap <= allowance * objective).to(tl.float32))

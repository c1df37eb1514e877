"""Jacobi's method, and the functions of a Gram matrix that are built on it."""

import triton
import triton.language as tl

from .blocks import WIDTH, Block, dot, identity, nonzero, program, read

# The couplings that `spectrum` leaves in its first pass, and in its second.
_ROUGH = tl.constexpr(0.1)
_FINE = tl.constexpr(2e-5)


@triton.jit
def _diagonal(matrix: Block) -> Block:
    return tl.sum(tl.where(identity(matrix.shape[0]) > 0, matrix, 0.0), 1)


@triton.jit
def _coupling(matrix: Block, floor: Block) -> Block:
    """The largest entry off the diagonal, relative to the diagonal's entries or to ``floor``."""
    scales = 1 / tl.sqrt(tl.maximum(tl.abs(_diagonal(matrix)), floor))
    both = tl.abs(matrix + tl.trans(matrix)) * scales[:, None] * scales[None, :]
    return tl.max(tl.where(identity(matrix.shape[0]) > 0, 0.0, both))


@triton.jit
def _opponents(index: Block, circle: Block, turn: Block) -> Block:
    """In this round of a tournament of ``circle`` + 1 rows. Any further row meets itself."""
    across = 2 * turn - index
    across += tl.where(across < 0, circle, 0) - tl.where(across >= circle, circle, 0)
    across = tl.where(index == turn, circle, across)
    return tl.where(index < circle, across, tl.where(index == circle, turn, index))


@triton.jit
def diagonalise(
    matrix: Block, vectors: Block, rows: Block, floor: Block, tolerance: Block
) -> tuple[Block, Block]:
    """The eigenvalues, and the rows of ``vectors`` turned as the matrix had to be.

    Each round turns disjoint pairs of the first ``rows`` rows at once. The rest are padding.
    """
    SIZE: tl.constexpr = matrix.shape[0]
    index, sweeps, circle = tl.arange(0, SIZE), 0, rows + rows % 2 - 1
    while (_coupling(matrix, floor) > tolerance) & (sweeps < 30):
        own = _diagonal(matrix)
        for turn in range(circle):
            partner = _opponents(index, circle, turn)
            across = tl.broadcast_to(partner[None, :], (SIZE, SIZE))
            down = tl.broadcast_to(partner[:, None], (SIZE, SIZE))
            is_paired = (down == index[None, :]) & (down != index[:, None])
            coupling = tl.sum(tl.where(is_paired, matrix, 0.0), 1)
            coupling += tl.gather(coupling, partner, 0)
            coupling = tl.where(tl.abs(coupling) > 0.01 * tolerance * floor, coupling, 0.0)
            difference = tl.gather(own, partner, 0) - own
            upward = (difference > 0) | ((difference == 0) & (index < partner))
            unit = nonzero(tl.abs(difference) + tl.abs(coupling))  # so that no square vanishes
            run, rise = tl.abs(difference) / unit, coupling / unit
            length = run + tl.sqrt(run * run + rise * rise)
            tangent = tl.where(upward, rise, -rise) / nonzero(length)
            own -= 0.5 * tangent * coupling
            cosine = 1 / tl.sqrt(1 + tangent * tangent)
            sine = tangent * cosine
            matrix = cosine[:, None] * matrix - sine[:, None] * tl.gather(matrix, down, 0)
            matrix = cosine[None, :] * matrix - sine[None, :] * tl.gather(matrix, across, 1)
            matrix = tl.where(is_paired, 0.0, matrix)
            vectors = cosine[:, None] * vectors - sine[:, None] * tl.gather(vectors, down, 0)
        sweeps += 1
    return _diagonal(matrix), vectors


@triton.jit
def refined(
    gram: Block, vectors: Block, rows: Block, floor: Block, tolerance: Block
) -> tuple[Block, Block]:
    """The eigenpairs of X Xᵀ in float32, from the Gram matrix of ``vectors`` times X.

    If those are nearly right, few sweeps are needed, and small eigenvalues keep their digits.
    """
    values, vectors = diagonalise(gram, vectors, rows, floor, tolerance)
    # A Newton–Schulz step keeps them orthonormal through any number of layers.
    return tl.maximum(values, 0.0), 1.5 * vectors - 0.5 * dot(
        dot(vectors, tl.trans(vectors)), vectors
    )


@triton.jit
def spectrum(matrix: Block, rows: Block, columns: Block, SIZE: tl.constexpr) -> tuple[Block, Block]:
    """The eigenvalues of X Xᵀ and its eigenvectors, as rows: roughly, and then from those."""
    values, vectors = tl.zeros((SIZE,), tl.float32), identity(SIZE)
    for turn in range(2):
        gram = tl.zeros((SIZE, SIZE), tl.float32)
        for start in range(0, columns, WIDTH):
            turned = dot(vectors, read(matrix, rows, columns, start, SIZE))
            gram += dot(turned, tl.trans(turned))
        floor = nonzero(tl.max(gram)) * tl.where(turn == 0, 0.1, 1e-10)
        values, vectors = refined(gram, vectors, rows, floor, tl.where(turn == 0, _ROUGH, _FINE))
    return values, vectors


@triton.jit
def function_of(vectors: Block, outputs: Block) -> Block:
    return dot(tl.trans(vectors * outputs[:, None]), vectors)


@triton.jit
def pulled_back(vectors: Block, slopes: Block, gradient: Block) -> Block:
    """By Daleckii–Krein, the S for which the gradient of X is S X, from that of f(X Xᵀ)."""
    inner = dot(dot(vectors, gradient + tl.trans(gradient)), tl.trans(vectors))
    return dot(tl.trans(vectors), dot(slopes * inner, vectors))


@triton.jit
def places(values: Block) -> Block:
    """Each value's place in descending order. Among equals, the padding comes last."""
    index = tl.arange(0, values.shape[0])
    ties = (values[None, :] == values[:, None]) & (index[None, :] < index[:, None])
    return tl.sum(((values[None, :] > values[:, None]) | ties).to(tl.int32), 1)


@program
def eigh(grams: Block, values: Block, vectors: Block, rows: Block, SIZE: tl.constexpr) -> None:
    """As torch's, in float64."""
    sample, index = tl.program_id(0).to(tl.int64), tl.arange(0, SIZE)
    inside = (index[:, None] < rows) & (index[None, :] < rows)
    gram = tl.load(grams + (sample * rows + index[:, None]) * rows + index[None, :], inside, 0.0)
    peak = nonzero(tl.max(tl.abs(gram)))
    found, basis = diagonalise(gram / peak, identity(SIZE).to(tl.float64), rows, 1.0, 1e-15)
    order = rows - 1 - places(tl.where(index < rows, tl.where(found == found, found, 0.0), -2.0))
    tl.store(values + sample * rows + order, found * peak, index < rows)
    tl.store(vectors + (sample * rows + index[None, :]) * rows + order[:, None], basis, inside)

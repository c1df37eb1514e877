"""Jacobi's method, and the functions of a Gram matrix that are built on it."""

import triton
import triton.language as tl

from .blocks import NARROW_STRIP_ENTRIES, Block, dot, identity, nonzero, program, read

# The couplings that `spectrum` leaves in its first pass, and in its second.
_ROUGH = tl.constexpr(0.1)
_FINE = tl.constexpr(2e-5)
# As shares of the largest entry: the eigenvalue under which those couplings are not relative.
_ROUGH_FLOOR = tl.constexpr(0.1)
_FINE_FLOOR = tl.constexpr(1e-10)
_FLOAT64_COUPLING = tl.constexpr(1e-15)
_NEGLIGIBLE = tl.constexpr(0.01)  # of the coupling that may be left
_MOST_SWEEPS = tl.constexpr(30)


@triton.jit
def _coupling(matrix: Block, floor: Block, SIZE: tl.constexpr) -> Block:
    """The largest entry off the diagonal, relative to the diagonal's entries or to ``floor``."""
    down = tl.arange(0, SIZE)[:, None]
    across = tl.arange(0, SIZE)[None, :]
    row_scales = tl.rsqrt(tl.maximum(tl.abs(tl.load(matrix + down * (SIZE + 1))), floor))
    column_scales = tl.rsqrt(tl.maximum(tl.abs(tl.load(matrix + across * (SIZE + 1))), floor))
    entries = tl.load(matrix + down * SIZE + across, down < across, 0.0)
    return 2 * tl.max(tl.abs(entries) * row_scales * column_scales)


@triton.jit
def _pair(table: Block, circle: Block, turn: Block) -> tuple[Block, Block]:
    """Who meets at this table in a tournament of ``circle`` + 1 rows. Further rows are padding."""
    ahead = turn + table
    ahead = tl.where(table == 0, circle, tl.where(ahead < circle, ahead, ahead - circle))
    behind = tl.where(turn < table, turn - table + circle, turn - table)
    is_playing = 2 * table < circle
    first = tl.where(is_playing, tl.minimum(ahead, behind), 2 * table)
    return first, tl.where(is_playing, tl.maximum(ahead, behind), 2 * table + 1)


@triton.jit
def _rotation(
    matrix: Block, p: Block, q: Block, negligible: Block, SIZE: tl.constexpr
) -> tuple[Block, Block, Block, Block]:
    """The cosine and sine that uncouple rows p and q, and the diagonal entries that result."""
    upper = tl.load(matrix + p * (SIZE + 1))
    lower = tl.load(matrix + q * (SIZE + 1))
    coupling = tl.load(matrix + p * SIZE + q)
    coupling = tl.where(tl.abs(coupling) > negligible, coupling, 0.0)
    scale = nonzero(tl.abs(lower - upper) + tl.abs(coupling))  # so that no square vanishes
    run = tl.abs(lower - upper) / scale
    rise = 2 * coupling / scale
    tangent = tl.where(lower >= upper, rise, -rise) / nonzero(
        run + tl.sqrt(run * run + rise * rise)
    )
    cosine = tl.rsqrt(1 + tangent * tangent)
    return cosine, tangent * cosine, upper - tangent * coupling, lower + tangent * coupling


@triton.jit
def _turned(x: Block, y: Block, cosine: Block, sine: Block) -> tuple[Block, Block]:
    return cosine * x - sine * y, sine * x + cosine * y


@triton.jit
def _play_round(
    matrix: Block, vectors: Block, circle: Block, turn: Block, negligible: Block, SIZE: tl.constexpr
) -> None:
    """Turn disjoint pairs of rows and of columns at once: a thread has whole 2×2 blocks."""
    HALF: tl.constexpr = SIZE // 2
    down = tl.arange(0, HALF)[:, None]
    across = tl.arange(0, HALF)[None, :]
    top, bottom = _pair(down, circle, turn)
    left, right = _pair(across, circle, turn)
    row_cosine, row_sine, upper, lower = _rotation(matrix, top, bottom, negligible, SIZE)
    column_cosine, column_sine, _, _ = _rotation(matrix, left, right, negligible, SIZE)

    top_row = matrix + top * SIZE
    bottom_row = matrix + bottom * SIZE
    top_left, bottom_left = _turned(
        tl.load(top_row + left), tl.load(bottom_row + left), row_cosine, row_sine
    )
    top_right, bottom_right = _turned(
        tl.load(top_row + right), tl.load(bottom_row + right), row_cosine, row_sine
    )
    top_left, top_right = _turned(top_left, top_right, column_cosine, column_sine)
    bottom_left, bottom_right = _turned(bottom_left, bottom_right, column_cosine, column_sine)
    top_vector = vectors + top * SIZE
    bottom_vector = vectors + bottom * SIZE
    left_halves = _turned(
        tl.load(top_vector + left), tl.load(bottom_vector + left), row_cosine, row_sine
    )
    right_halves = _turned(
        tl.load(top_vector + right), tl.load(bottom_vector + right), row_cosine, row_sine
    )

    tl.debug_barrier()
    is_diagonal = down == across
    tl.store(top_row + left, tl.where(is_diagonal, upper, top_left))
    tl.store(top_row + right, tl.where(is_diagonal, 0.0, top_right))
    tl.store(bottom_row + left, tl.where(is_diagonal, 0.0, bottom_left))
    tl.store(bottom_row + right, tl.where(is_diagonal, lower, bottom_right))
    tl.store(top_vector + left, left_halves[0])
    tl.store(bottom_vector + left, left_halves[1])
    tl.store(top_vector + right, right_halves[0])
    tl.store(bottom_vector + right, right_halves[1])
    tl.debug_barrier()


@triton.jit
def diagonalise(
    matrix: Block, vectors: Block, squares: Block, rows: Block, floor: Block, tolerance: Block
) -> tuple[Block, Block]:
    """The eigenvalues, and the rows of ``vectors`` turned as the matrix had to be.

    Both lie in ``squares``, (B, 2, SIZE, SIZE), meanwhile: a load by index costs far fewer
    barriers than a gather from registers. Rows past the first ``rows`` are padding.
    """
    SIZE: tl.constexpr = matrix.shape[0]
    index = tl.arange(0, SIZE)
    entries = index[:, None] * SIZE + index[None, :]
    stored_matrix = squares + tl.program_id(0).to(tl.int64) * 2 * SIZE * SIZE
    stored_vectors = stored_matrix + SIZE * SIZE
    tl.debug_barrier()
    tl.store(stored_matrix + entries, matrix)
    tl.store(stored_vectors + entries, vectors)
    tl.debug_barrier()
    circle = rows + rows % 2 - 1
    sweeps = 0
    while (_coupling(stored_matrix, floor, SIZE) > tolerance) & (sweeps < _MOST_SWEEPS):
        for turn in range(circle):
            _play_round(
                stored_matrix, stored_vectors, circle, turn, tolerance * _NEGLIGIBLE * floor, SIZE
            )
        sweeps += 1
    return tl.load(stored_matrix + index * (SIZE + 1)), tl.load(stored_vectors + entries)


@triton.jit
def refined(
    gram: Block, vectors: Block, squares: Block, rows: Block, floor: Block, tolerance: Block
) -> tuple[Block, Block]:
    """The eigenpairs of X Xᵀ in float32, from the Gram matrix of ``vectors`` times X.

    If those are nearly right, few sweeps are needed, and small eigenvalues keep their digits.
    """
    values, vectors = diagonalise(gram, vectors, squares, rows, floor, tolerance)
    # A Newton–Schulz step keeps them orthonormal through any number of iterations.
    overlaps = dot(vectors, tl.trans(vectors))
    return tl.maximum(values, 0.0), 1.5 * vectors - 0.5 * dot(overlaps, vectors)


@triton.jit
def spectrum(
    matrix: Block, squares: Block, rows: Block, columns: Block, SIZE: tl.constexpr
) -> tuple[Block, Block]:
    """The eigenvalues of X Xᵀ and its eigenvectors, as rows: roughly, and then from those."""
    WIDE: tl.constexpr = NARROW_STRIP_ENTRIES // SIZE
    values = tl.zeros((SIZE,), tl.float32)
    vectors = identity(SIZE)
    for turn in range(2):
        gram = tl.zeros((SIZE, SIZE), tl.float32)
        for start in range(0, columns, WIDE):
            turned = dot(vectors, read(matrix, rows, columns, start, SIZE, WIDE))
            gram += dot(turned, tl.trans(turned))
        floor = nonzero(tl.max(gram)) * tl.where(turn == 0, _ROUGH_FLOOR, _FINE_FLOOR)
        values, vectors = refined(
            gram, vectors, squares, rows, floor, tl.where(turn == 0, _ROUGH, _FINE)
        )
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
def eigh(
    grams: Block, values: Block, vectors: Block, squares: Block, rows: Block, SIZE: tl.constexpr
) -> None:
    """As torch's, in float64."""
    sample = tl.program_id(0).to(tl.int64)
    index = tl.arange(0, SIZE)
    inside = (index[:, None] < rows) & (index[None, :] < rows)
    gram = tl.load(grams + (sample * rows + index[:, None]) * rows + index[None, :], inside, 0.0)
    peak = nonzero(tl.max(tl.abs(gram)))
    scaled, basis = diagonalise(
        gram / peak, identity(SIZE).to(tl.float64), squares, rows, 1.0, _FLOAT64_COUPLING
    )
    order = rows - 1 - places(tl.where(index < rows, tl.where(scaled == scaled, scaled, 0.0), -2.0))
    tl.store(values + sample * rows + order, scaled * peak, index < rows)
    tl.store(vectors + (sample * rows + index[None, :]) * rows + order[:, None], basis, inside)

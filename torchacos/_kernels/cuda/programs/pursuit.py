"""Outlier Pursuit as in ``_solvers/admm.py``, and its backward pass: a program for each sample."""

import triton
import triton.language as tl

from ...._base import tuning
from .blocks import (
    NARROW_STRIP_ENTRIES,
    WIDTH,
    Block,
    dot,
    identity,
    lengths,
    nonzero,
    program,
    read,
    read_square,
    write,
    write_square,
)
from .eigen import function_of, pulled_back, refined

# How far from diagonal a Gram matrix may be left: in tolerances, and for an exact iteration.
_CERTIFIED_COUPLING = tl.constexpr(0.3)
_UNCERTIFIED_COUPLING = tl.constexpr(1.0)
_SLOW_COUPLING = tl.constexpr(0.01)
_EXACT_COUPLING = tl.constexpr(2e-4)
_LEAST_COUPLING = tl.constexpr(1e-6)  # which float32 can reach
_SLOW = tl.constexpr(30)  # iterations, after which a problem feels every one's error
_ADMM_REVIEW_PERIOD = tl.constexpr(tuning.ADMM_REVIEW_PERIOD)
_ABSENT_LOW_RANK = tl.constexpr(tuning.ABSENT_LOW_RANK)


@triton.jit
def _clip_factors(strip: Block, lam: Block) -> Block:
    return lam / tl.maximum(lengths(strip), lam)


@triton.jit
def _mixed(rest: Block, kept: Block, dual: Block, lam: Block, relaxation: Block) -> Block:
    return kept + dual + relaxation * (rest * _clip_factors(rest, lam)[None, :] - dual)


@triton.jit
def _norm(data: Block, rows: Block, columns: Block, SIZE: tl.constexpr) -> Block:
    WIDE: tl.constexpr = NARROW_STRIP_ENTRIES // SIZE
    squared_norm = tl.zeros((SIZE, WIDE), tl.float32)
    for start in range(0, columns, WIDE):
        strip = read(data, rows, columns, start, SIZE, WIDE)
        squared_norm += strip * strip
    return nonzero(tl.sqrt_rn(tl.sum(squared_norm)))


@program
def pursue(
    data: Block,
    lams: Block,
    steps: Block,  # (iterations, 3): τ/‖Y‖, the factor on λ, and α
    low_rank: Block,
    objectives: Block,
    converged: Block,
    states: Block,  # L/τ and Z, (B, 1, 2, rows, columns); with ``record``, each iteration's too
    spectra: Block,  # with ``record``, each iteration's eigenpairs, (B, iterations, 2, SIZE²)
    squares: Block,  # for the eigensolver
    rows: Block,
    columns: Block,
    iterations: Block,
    adaptive: Block,  # then the six numbers at the end take the place of the steps
    record: Block,
    tolerance: Block,
    first_threshold: Block,
    relaxation: Block,
    jump: Block,
    fade: Block,
    low: Block,
    high: Block,
    SIZE: tl.constexpr,
) -> None:
    WIDE: tl.constexpr = NARROW_STRIP_ENTRIES // SIZE
    sample = tl.program_id(0).to(tl.int64)
    entries = rows * columns
    data = data + sample * entries
    low_rank = low_rank + sample * entries
    state = states + sample * (1 + record * iterations) * 2 * entries
    spectra = spectra + sample * tl.where(record != 0, iterations, 1) * 2 * SIZE * SIZE
    lam = tl.load(lams + sample)
    norm = _norm(data, rows, columns, SIZE)
    threshold = tl.load(steps, adaptive == 0, 0.0) + adaptive * first_threshold
    for start in range(0, columns, WIDE):
        strip = read(data, rows, columns, start, SIZE, WIDE)
        write(state, strip / (threshold * norm), rows, columns, start)
        write(state + entries, 0 * strip, rows, columns, start)

    vectors = identity(SIZE)
    zero = tl.zeros((), tl.float32)
    objective = zero
    gap = zero
    squared_norm = zero
    coming = threshold
    count = tl.zeros((), tl.int32)
    last = tl.zeros((), tl.int32) + iterations
    while count < last:
        own_lam = lam
        alpha = zero + relaxation
        if adaptive == 0:
            coming = tl.load(steps + 3 * count)
            alpha = tl.load(steps + 3 * count + 2)
            own_lam = lam * tl.load(steps + 3 * count + 1)
        drop = threshold / coming
        threshold = coming
        scale = 1 / (coming * norm)
        after = state + record * 2 * entries

        gram = tl.zeros((SIZE, SIZE), tl.float32)
        for start in range(0, columns, WIDE):
            kept = read(state, rows, columns, start, SIZE, WIDE) * drop
            dual = read(state + entries, rows, columns, start, SIZE, WIDE)
            rest = read(data, rows, columns, start, SIZE, WIDE) * scale - kept + dual
            mixed = _mixed(rest, kept, dual, own_lam, alpha)
            write(after, mixed, rows, columns, start)
            turned = dot(vectors, mixed)
            gram += dot(turned, tl.trans(turned))
        # Only an iteration that is certified needs Z's norm to be 1 well within the tolerance.
        share = tl.where(
            (count + 1) % _ADMM_REVIEW_PERIOD == 0, _CERTIFIED_COUPLING, _UNCERTIFIED_COUPLING
        )
        coupling = tl.where(
            adaptive != 0,
            tl.where(count < _SLOW, share, _SLOW_COUPLING) * tolerance,
            _EXACT_COUPLING,
        )
        values, vectors = refined(
            gram, vectors, squares, rows, 1.0, tl.maximum(coupling, _LEAST_COUPLING)
        )
        if record != 0:
            write_square(spectra + count * 2 * SIZE * SIZE, vectors, SIZE)
            tl.store(spectra + (count * 2 + 1) * SIZE * SIZE + tl.arange(0, SIZE), values)
        cutting = function_of(vectors, 1 - 1 / tl.sqrt_rn(tl.maximum(values, 1.0)))

        objective = zero
        gap = zero
        squared_norm = zero
        closable = zero
        for start in range(0, columns, WIDE):
            mixed = read(after, rows, columns, start, SIZE, WIDE)
            kept = dot(cutting, mixed)
            dual = mixed - kept
            residual = read(data, rows, columns, start, SIZE, WIDE) * scale - kept
            write(after, kept, rows, columns, start)
            write(after + entries, dual, rows, columns, start)
            factors = _clip_factors(dual, lam)
            nuclear = tl.sum(dual * kept, 0)
            sparse = lam * lengths(residual)
            slack = sparse - factors * tl.sum(dual * residual, 0)
            objective += tl.sum(nuclear + sparse)
            gap += tl.sum(nuclear * (1 - factors) + slack)
            closable += tl.sum(slack / (sparse + lam * lam)) * lam * lam
            squared_norm += tl.sum(kept * kept)
        state = after
        count = count + 1
        if (adaptive != 0) & (count % _ADMM_REVIEW_PERIOD == 0):
            last = tl.where(gap * (1 + tolerance) <= tolerance * objective, count, last)
            factor = tl.exp(tl.log(zero + jump) / (1 + count / fade))
            coming /= tl.where(
                closable > high * gap, factor, tl.where(closable < low * gap, 1 / factor, 1.0)
            )

    tau = threshold * norm
    for start in range(0, columns, WIDE):
        kept = read(state, rows, columns, start, SIZE, WIDE)
        write(
            low_rank,
            kept * tl.where(squared_norm > _ABSENT_LOW_RANK, tau, 0.0),
            rows,
            columns,
            start,
        )
    tl.store(objectives + sample, objective * tau)
    tl.store(converged + sample, gap * (1 + tolerance) <= tolerance * objective)


@program
def pursue_backward(
    data: Block,
    lams: Block,
    steps: Block,
    states: Block,  # as ``pursue`` recorded them
    spectra: Block,
    of_low_rank: Block,
    of_objectives: Block,
    of_data: Block,
    of_steps: Block,  # (B, iterations, 3)
    of_state: Block,  # room for the gradients of L/τ and Z, (B, 2, rows, columns)
    rows: Block,
    columns: Block,
    iterations: Block,
    SIZE: tl.constexpr,
) -> None:
    """As ``Reversal`` of the CPU. ``later`` is the gradient of the log of the next drop of τ."""
    sample = tl.program_id(0).to(tl.int64)
    entries = rows * columns
    data = data + sample * entries
    of_data = of_data + sample * entries
    of_low_rank = of_low_rank + sample * entries
    state = states + (sample * (1 + iterations) + iterations) * 2 * entries
    of_state = of_state + sample * 2 * entries
    lam = tl.load(lams + sample)
    norm = _norm(data, rows, columns, SIZE)
    weight = tl.load(of_objectives + sample)
    tau = tl.load(steps + 3 * (iterations - 1)) * norm
    zero = tl.zeros((), tl.float32)
    later = zero
    for start in range(0, columns, WIDTH):
        kept = read(state, rows, columns, start, SIZE)
        dual = read(state + entries, rows, columns, start, SIZE)
        residual = read(data, rows, columns, start, SIZE) / tau - kept
        outward = weight * tau * lam * residual / nonzero(lengths(residual))[None, :]
        of_kept = tau * (read(of_low_rank, rows, columns, start, SIZE) + weight * dual)
        later += tl.sum(of_kept * kept + outward * residual)
        write(of_data, outward, rows, columns, start)
        write(of_state, of_kept - outward, rows, columns, start)
        write(of_state + entries, weight * tau * kept, rows, columns, start)

    last = later
    for back in range(iterations):
        iteration = iterations - 1 - back
        threshold = tl.load(steps + 3 * iteration)
        alpha = tl.load(steps + 3 * iteration + 2)
        own_lam = lam * tl.load(steps + 3 * iteration + 1)
        scale = 1 / (threshold * norm)
        drop = tl.load(steps + 3 * tl.maximum(iteration - 1, 0)) / threshold
        eigen = spectra + (sample * iterations + iteration) * 2 * SIZE * SIZE
        vectors = read_square(eigen, SIZE, SIZE)
        values = tl.load(eigen + SIZE * SIZE + tl.arange(0, SIZE))
        outer = tl.zeros((SIZE, SIZE), tl.float32)
        for start in range(0, columns, WIDTH):
            mixed = read(state, rows, columns, start, SIZE) + read(
                state + entries, rows, columns, start, SIZE
            )
            of_clipped = read(of_state + entries, rows, columns, start, SIZE) - read(
                of_state, rows, columns, start, SIZE
            )
            outer += dot(of_clipped, tl.trans(mixed))
        factors = 1 / tl.sqrt_rn(tl.maximum(values, 1.0))
        excess = values - 1
        above = tl.maximum(excess, 0.0)
        both = factors[:, None] * factors[None, :]
        share = (above[:, None] + above[None, :]) / nonzero(
            tl.abs(excess)[:, None] + tl.abs(excess)[None, :]
        )
        slopes = -share * both * both / (factors[:, None] + factors[None, :])
        clipping = function_of(vectors, factors)
        symmetric = pulled_back(vectors, slopes, outer)

        state -= 2 * entries
        of_drop = zero
        of_lam = zero
        of_alpha = zero
        for start in range(0, columns, WIDTH):
            kept = read(state, rows, columns, start, SIZE) * drop
            dual = read(state + entries, rows, columns, start, SIZE)
            scaled = read(data, rows, columns, start, SIZE) * scale
            of_kept = read(of_state, rows, columns, start, SIZE)
            rest = scaled - kept + dual
            of_clipped = read(of_state + entries, rows, columns, start, SIZE) - of_kept
            of_mixed = (
                of_kept
                + dot(clipping, of_clipped)
                + dot(symmetric, _mixed(rest, kept, dual, own_lam, alpha))
            )
            clips = _clip_factors(rest, own_lam)
            aligned = tl.sum(rest * of_mixed, 0) * clips
            cut = tl.where(lengths(rest) > own_lam, aligned / own_lam, 0.0)
            of_rest = alpha * clips[None, :] * (of_mixed - (cut * clips / own_lam)[None, :] * rest)
            of_scaled = read(of_data, rows, columns, start, SIZE) + of_rest
            of_kept = of_mixed - of_rest
            of_alpha += tl.sum(aligned) - tl.sum(of_mixed * dual)
            of_lam += tl.sum(cut) * alpha * lam
            of_drop += tl.sum(of_kept * kept + of_scaled * scaled)
            write(of_data, of_scaled * drop, rows, columns, start)
            write(of_state, of_kept * drop, rows, columns, start)
            write(of_state + entries, (1 - alpha) * of_mixed + of_rest, rows, columns, start)
        out = of_steps + (sample * iterations + iteration) * 3
        tl.store(out, (later - of_drop) / threshold)
        tl.store(out + 1, of_lam)
        tl.store(out + 2, of_alpha)
        later = of_drop

    for start in range(0, columns, WIDTH):  # L starts at Y, and τ is a share of ‖Y‖
        both_parts = read(of_data, rows, columns, start, SIZE) + read(
            of_state, rows, columns, start, SIZE
        )
        by_norm = (last - later) / norm * read(data, rows, columns, start, SIZE)
        write(of_data, (both_parts / tl.load(steps) + by_norm) / norm, rows, columns, start)

"""Solving a batch of a pursuit's problems: by a kernel, or in plain torch and in chunks."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from .._base.numerics import masked, parts_of, working_dtype
from .._base.runtime import can_look, is_recorded, is_remote, lacks_linalg, needs_gradient
from .._kernels import accelerated, cpu, cuda
from .._kernels.first_use import uses_triton
from .._operators.linear import product
from .._operators.spectral import LARGEST_GPU_EIGH
from .admm import Admm, Iterate, Problem, Solution, State, threshold_drops
from .implicit import solve_with_gradient
from .iterate import each_iteration, join_samples, run_iterations, run_until_done, take_samples
from .penalties import ByColumn, ByEntry

# Plain torch solves samples in chunks of about this many entries, which a CPU's cache holds.
CHUNK_ENTRIES = 2**19
TIGHT = 1e-7  # a tolerance under which a solve tells apart optima that are nearly tied
_TIE_BREAK = 1e-4  # as a share of λ
_FINEST_BY_PRODUCTS = 1e-5  # the least tolerance for spectral="matmul"
_FEWEST_TALL_ROWS = 96
_TALL_RATIO = 4  # of rows to columns, from which a QR decomposition pays
Result = TypeVar("Result")


def solve(problem: Problem, admm: Admm) -> Solution:
    is_tight = admm.steps is None and (admm.tolerance < TIGHT or is_implicit(problem, admm))
    if admm.penalty.by_entry or not is_tight:
        return _solve(problem, admm)
    lowered = _tie_break(problem)
    low_rank, objective, converged = _solve(problem._replace(lam=problem.lam - lowered), admm)
    errors = admm.penalty.norm(masked(problem.data - low_rank, problem.observed))
    return Solution(low_rank, objective + lowered[:, 0, 0] * errors, converged)


def _tie_break(problem: Problem) -> Tensor:
    """By how much to lower λ, so that Outlier Pursuit has one optimum, and that has a gradient.

    At the default λ = √(n1/n2), an L of full rank and a C with no zero column ask the same norm of
    Z. On noisy data the optima then form a segment, of which this takes the end of lower rank.
    """
    data, _, lam = problem[:3]
    columns = (data != 0).any(1).sum(1)[:, None, None]
    is_tied = (columns * lam.square() / data.shape[1] - 1).abs() < _TIE_BREAK
    return _TIE_BREAK * lam.detach() * is_tied


def _solve(problem: Problem, admm: Admm) -> Solution:
    if is_implicit(problem, admm):
        return solve_with_gradient(problem, admm, find_optimum)[0]
    if _is_tall(problem, admm):  # neither norm changes when the columns are rotated
        basis, square = torch.linalg.qr(problem.data)
        solution = _solve(problem._replace(data=square), admm)
        return solution._replace(low_rank=product(basis, solution.low_rank))
    data, observed, lam = problem[:3]
    if not admm.suits_kernels or problem.thresholds is not None or needs_gradient(lam):
        return _solve_by_steps(problem, admm)
    numbers = admm.penalty.by_entry, admm.tolerance, admm.limit, admm.checkpoint
    return Solution(*pursue(data, observed, lam, admm.steps, *numbers))


def is_implicit(problem: Problem, admm: Admm) -> bool:
    """Whether the gradient of the optimum is wanted, and not that of a fixed depth."""
    return admm.steps is None and needs_gradient(problem.data, problem.lam)


@accelerated(cpu=cpu.solvers.pursue, cuda=cuda.solvers.pursue)
def pursue(
    data: Tensor,
    observed: Tensor | None,
    lam: Tensor,
    steps: Tensor | None,
    by_entry: bool,
    tolerance: float,
    limit: int,
    checkpoint: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """A :class:`Solution`, from the fields of a :class:`Problem` and an :class:`Admm`."""
    route = "matmul" if _waits_for_eigh(data) and tolerance >= _FINEST_BY_PRODUCTS else "eigh"
    admm = Admm(ByEntry if by_entry else ByColumn, steps, tolerance, limit, route, checkpoint)
    return _solve_by_steps(Problem(data, observed, lam), admm)


def _waits_for_eigh(data: Tensor) -> bool:
    """A GPU without Triton has only torch's eigensolver, which stops the host in each iteration."""
    is_small = min(data.shape[1:]) <= LARGEST_GPU_EIGH
    return is_remote(data) and not is_recorded() and not uses_triton(data.device) and is_small


def _solve_by_steps(problem: Problem, admm: Admm) -> Solution:
    dtype = problem.data.dtype

    def solved(chunk: Problem) -> Solution:
        low_rank, objective, converged = admm.solution(*last_state(chunk, admm))
        return Solution(low_rank.to(dtype), objective.to(dtype), converged)

    # A prox may hold statistics of the batch.
    return in_chunks(solved, problem) if admm.proxes is None else solved(problem)


def in_chunks(solved: Callable[[Problem], Result], problem: Problem) -> Result:
    batch = len(problem.data) if can_look(problem.data) else 1
    count = min(parts_of(problem.data.numel(), CHUNK_ENTRIES), batch) if batch > 1 else 1
    if count <= 1:
        return solved(problem)
    edges = [batch * chunk // count for chunk in range(count + 1)]
    return join_samples(
        [solved(take_samples(problem, own)) for own in map(slice, edges, edges[1:])]
    )


def last_state(problem: Problem, admm: Admm) -> tuple[State, Tensor | None]:
    """And who has converged, if the solver has judged that."""
    problem = problem.to(working_dtype(problem.data))
    if admm.steps is None:
        return run_until_done(admm, problem, admm.limit)
    first = admm.init(problem)
    schedule = admm.schedule(problem)
    if unrolled := _unrolled_by_kernel(first, schedule, admm, every=False):
        return unrolled[-1].state(problem), None
    options = {"checkpoint": admm.checkpoint, "has_weights": admm.proxes is not None}
    return run_iterations(admm, first, schedule, **options), None


def every_iterate(problem: Problem, admm: Admm) -> list[Iterate]:
    """One for each iteration of a fixed depth."""
    problem = problem.to(working_dtype(problem.data))
    first = admm.init(problem)
    schedule = admm.schedule(problem)
    return _unrolled_by_kernel(first, schedule, admm, every=True) or [
        Iterate(state.low_rank, state.multiplier, state.tau, state.mu)
        for state in each_iteration(admm, first, schedule)
    ]


def _unrolled_by_kernel(
    first: State, schedule: list[Tensor], admm: Admm, *, every: bool
) -> list[Iterate] | None:
    """The CPU's kernel keeps nothing but its input for the backward pass."""
    if not (admm.suits_kernels and first.mu is None and cpu.solvers.unrolls(first.data)):
        return None
    thresholds, lam, relaxations = schedule
    columns = torch.broadcast_tensors(threshold_drops(thresholds), lam, relaxations)
    table = torch.cat(columns, 3)[:, :, 0].transpose(0, 1)
    outputs = cpu.solvers.unroll(first.data, first.observed, table, admm.penalty.by_entry, every)
    if outputs is None:
        return None
    low_ranks, multipliers = (each.unbind(1) if every else [each[:, 0]] for each in outputs)
    taus = thresholds.unbind()[-len(low_ranks) :]
    return [Iterate(*own) for own in zip(low_ranks, multipliers, taus, strict=True)]


def find_optimum(problem: Problem, admm: Admm) -> tuple[State, Tensor]:
    """The state in which a solve to tolerance ends, and who has converged."""
    numbers = admm.penalty.by_entry, admm.tolerance, admm.limit
    found = cpu.solvers.pursue_state(*problem[:3], *numbers) if admm.suits_kernels else None
    if found is None:
        return in_chunks(lambda chunk: run_until_done(admm, chunk, admm.limit), problem)
    low_rank, multiplier, tau, converged = found
    return Iterate(low_rank / tau, multiplier, tau).state(problem), converged


def _is_tall(problem: Problem, admm: Admm) -> bool:
    data = problem.data
    if admm.penalty.by_entry or problem.observed is not None or not can_look(data):
        return False
    is_tall = data.shape[1] > max(_TALL_RATIO * data.shape[2], _FEWEST_TALL_ROWS)
    can_rotate = admm.proxes is None and admm.spectral != "matmul" and not lacks_linalg(data)
    return is_tall and can_rotate and not needs_gradient(data)

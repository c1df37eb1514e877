"""Solving a batch of a pursuit's problems: whole, in chunks, or one large matrix at a time."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._core.numerics import parts_of, to_working
from .._kernels import accelerated, cpu, cuda
from .._operators.linear import product
from .._runtime.devices import can_look, is_remote, lacks_linalg, needs_gradient
from .admm import Plan, Problem, Solution, solve_to_tolerance, solve_unrolled
from .large import solve_large
from .penalties import ByColumn, ByEntry
from .stable import solve_large_stable, solve_stable

# Plain torch solves samples in chunks of about this many entries, which a CPU's cache holds.
_CHUNK_ENTRIES = 2**19
_LEADING_SIDE = 96


def solve(problem: Problem, plan: Plan) -> Solution:
    if _is_tall(problem, plan):  # neither norm changes when the columns are rotated
        basis, square = torch.linalg.qr(problem.data)
        found = solve(problem._replace(data=square), plan)
        return found._replace(low_rank=product(basis, found.low_rank))
    if _is_large(problem.data, plan):
        return Solution(*_one_by_one(problem, lambda single, _: solve_large(single, plan)))
    if not plan.suits_kernels:
        return _in_chunks(problem, plan)
    data, observed, lam = problem
    numbers = plan.penalty.by_entry, plan.tolerance, plan.limit, plan.checkpoint
    return Solution(*pursue(data, observed, lam, plan.steps, *numbers))


def solve_with_noise(problem: Problem, plan: Plan, sigma: Tensor | None) -> tuple[Solution, Tensor]:
    """Stable pursuit's solution and its μ. Without ``sigma``, (B, 1, 1), that is estimated."""
    if not _is_large(problem.data, plan):
        return solve_stable(problem, plan, sigma)

    def solved(single: Problem, at: int) -> tuple[Tensor, ...]:
        found, mu = solve_large_stable(single, plan, None if sigma is None else sigma[at, None])
        return *found, mu

    *found, mu = _one_by_one(problem, solved)
    return Solution(*found), mu


def _one_by_one(
    problem: Problem, solved: Callable[[Problem, int], tuple[Tensor, ...]]
) -> list[Tensor]:
    """Each sample by itself, and lying on its long side, where its Gram matrix is small."""
    data, observed, lam = problem
    tall, found = data.shape[1] > data.shape[2], []
    if tall:
        data = data.mT.contiguous()
        observed = None if observed is None else observed.mT.contiguous()
    for at, single in enumerate(_chunks(Problem(to_working(data), observed, lam), len(data))):
        low_rank, *rest = solved(single, at)
        found.append((low_rank.mT if tall else low_rank, *rest))
    joined = (torch.cat(parts) for parts in zip(*found, strict=True))
    return [part.to(data.dtype) if part.is_floating_point() else part for part in joined]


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
    """A :class:`Solution`, from the fields of a :class:`Problem` and a :class:`Plan`."""
    plan = Plan(ByEntry if by_entry else ByColumn, steps, tolerance, limit, checkpoint=checkpoint)
    return _in_chunks(Problem(data, observed, lam), plan)


def _in_chunks(problem: Problem, plan: Plan) -> Solution:
    def solved(chunk: Problem) -> Solution:
        working = to_working(chunk.data)
        chunk = Problem(working, chunk.observed, chunk.lam.to(working))
        if plan.steps is None:
            low_rank, objective, converged = solve_to_tolerance(chunk, plan)
        else:
            low_rank, objective, converged = solve_unrolled(chunk, plan, plan.steps.to(working))
        return Solution(low_rank.to(data.dtype), objective.to(data.dtype), converged)

    data = problem.data
    count = min(parts_of(data.numel(), _CHUNK_ENTRIES), len(data)) if can_look(data) else 1
    return solved(problem) if count <= 1 else _joined(list(map(solved, _chunks(problem, count))))


def _is_tall(problem: Problem, plan: Plan) -> bool:
    data = problem.data
    if plan.penalty.by_entry or problem.observed is not None or not can_look(data):
        return False
    tall = data.shape[1] > max(4 * data.shape[2], _LEADING_SIDE)
    return tall and not (needs_gradient(data) or lacks_linalg(data) or plan.spectral == "matmul")


def _is_large(data: Tensor, plan: Plan) -> bool:
    """Whether to solve by entry a matrix at a time, looking at the values on the way."""
    if not (plan.penalty.by_entry and plan.steps is None and plan.suits_kernels):
        return False
    batch, rows, columns = data.shape
    is_large = min(rows, columns) >= _LEADING_SIDE or rows * columns >= _CHUNK_ENTRIES
    may_look = not (is_remote(data) or lacks_linalg(data) or needs_gradient(data))
    return is_large and batch > 0 and may_look


def _chunks(problem: Problem, count: int) -> Iterator[Problem]:
    data, observed, lam = problem
    masks = [None] * count if observed is None else observed.tensor_split(count)
    return map(Problem, data.tensor_split(count), masks, lam.tensor_split(count))


def _joined(parts: list[Solution]) -> Solution:
    return parts[0] if len(parts) == 1 else Solution(*map(torch.cat, zip(*parts, strict=True)))

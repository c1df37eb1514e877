"""Solving a batch of a pursuit's problems: by a kernel, or in plain torch and in chunks."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._base.numerics import parts_of, to_working
from .._base.runtime import can_look, lacks_linalg, needs_gradient
from .._kernels import accelerated, cpu, cuda
from .._operators.linear import product
from .admm import Plan, Problem, Solution, solve_to_tolerance, solve_unrolled
from .penalties import ByColumn, ByEntry

# Plain torch solves samples in chunks of about this many entries, which a CPU's cache holds.
CHUNK_ENTRIES = 2**19
_FEWEST_TALL_ROWS = 96
_TALL_RATIO = 4  # of rows to columns, from which a QR decomposition pays


def solve(problem: Problem, plan: Plan) -> Solution:
    if _is_tall(problem, plan):  # neither norm changes when the columns are rotated
        basis, square = torch.linalg.qr(problem.data)
        solution = solve(problem._replace(data=square), plan)
        return solution._replace(low_rank=product(basis, solution.low_rank))
    if not plan.suits_kernels:
        return _in_chunks(problem, plan)
    data, observed, lam = problem
    numbers = plan.penalty.by_entry, plan.tolerance, plan.limit, plan.checkpoint
    return Solution(*pursue(data, observed, lam, plan.steps, *numbers))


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
    count = min(parts_of(data.numel(), CHUNK_ENTRIES), len(data)) if can_look(data) else 1
    return (
        solved(problem) if count <= 1 else _joined(list(map(solved, split_batch(problem, count))))
    )


def _is_tall(problem: Problem, plan: Plan) -> bool:
    data = problem.data
    if plan.penalty.by_entry or problem.observed is not None or not can_look(data):
        return False
    tall = data.shape[1] > max(_TALL_RATIO * data.shape[2], _FEWEST_TALL_ROWS)
    return tall and not (needs_gradient(data) or lacks_linalg(data) or plan.spectral == "matmul")


def split_batch(problem: Problem, count: int) -> Iterator[Problem]:
    data, observed, lam = problem
    masks = [None] * count if observed is None else observed.tensor_split(count)
    return map(Problem, data.tensor_split(count), masks, lam.tensor_split(count))


def _joined(parts: list[Solution]) -> Solution:
    return parts[0] if len(parts) == 1 else Solution(*map(torch.cat, zip(*parts, strict=True)))

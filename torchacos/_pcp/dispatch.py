"""Solving a batch of problems with scattered errors: together, or one large matrix at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.numerics import to_working
from .._base.runtime import is_remote, lacks_linalg, needs_gradient
from .._solvers import dispatch
from .._solvers.admm import Plan, Problem, Solution
from .._solvers.dispatch import CHUNK_ENTRIES, split_batch
from .large import solve_large
from .stable import solve_large_stable, solve_stable

_LARGE_SIDE = 96  # from which finding the leading singular values alone pays


def solve_by_entry(problem: Problem, plan: Plan) -> Solution:
    if _is_large(problem.data, plan):
        return Solution(*_one_by_one(problem, lambda single, _: solve_large(single, plan)))
    return dispatch.solve(problem, plan)


def solve_with_noise(problem: Problem, plan: Plan, sigma: Tensor | None) -> tuple[Solution, Tensor]:
    """Stable pursuit's solution and its μ. Without ``sigma``, (B, 1, 1), that is estimated."""
    if not _is_large(problem.data, plan):
        return solve_stable(problem, plan, sigma)

    def solved(single: Problem, at: int) -> tuple[Tensor, ...]:
        solution, mu = solve_large_stable(single, plan, None if sigma is None else sigma[at, None])
        return *solution, mu

    *solution, mu = _one_by_one(problem, solved)
    return Solution(*solution), mu


def _one_by_one(
    problem: Problem, solved: Callable[[Problem, int], tuple[Tensor, ...]]
) -> list[Tensor]:
    """Each sample by itself, and lying on its long side, where its Gram matrix is small."""
    data, observed, lam = problem
    tall = data.shape[1] > data.shape[2]
    solutions = []
    if tall:
        data = data.mT.contiguous()
        observed = None if observed is None else observed.mT.contiguous()
    for at, single in enumerate(split_batch(Problem(to_working(data), observed, lam), len(data))):
        low_rank, *rest = solved(single, at)
        solutions.append((low_rank.mT if tall else low_rank, *rest))
    joined = (torch.cat(parts) for parts in zip(*solutions, strict=True))
    return [part.to(data.dtype) if part.is_floating_point() else part for part in joined]


def _is_large(data: Tensor, plan: Plan) -> bool:
    """Whether to solve by entry a matrix at a time, looking at the values on the way."""
    if not (plan.penalty.by_entry and plan.steps is None and plan.suits_kernels):
        return False
    batch, rows, columns = data.shape
    is_large = min(rows, columns) >= _LARGE_SIDE or rows * columns >= CHUNK_ENTRIES
    may_look = not (is_remote(data) or lacks_linalg(data) or needs_gradient(data))
    return is_large and batch > 0 and may_look

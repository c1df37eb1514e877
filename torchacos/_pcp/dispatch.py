"""Solving a batch of problems with scattered errors: by the lean solvers, wherever they serve."""

from typing import NamedTuple

from torch import Tensor

from .._base.numerics import working_dtype
from .._base.runtime import is_remote, lacks_linalg, readable
from .._base.tuning import ABSENT_LOW_RANK, ROUNDING
from .._operators.factors import Factors
from .._operators.linear import product
from .._operators.spectral import decompose
from .._solvers import dispatch
from .._solvers.admm import Admm, Iterate, Problem, Solution, State
from .._solvers.implicit import solve_with_gradient
from .._solvers.iterate import run_until_done
from .lean import Lean
from .lean_solvers import LeanExact, LeanStable
from .refit import leading_basis
from .stable import StableAdmm

_LARGE_SIDE = 96  # from which finding the leading singular values alone pays on a CPU
_LARGE_WITH_NOISE = (
    10_000  # entries, from which a stable pursuit is lean, and may stop once settled
)
_LEAST_SINGULAR_VALUE = 0.1  # of L, as a share of μ


class StableSolution(NamedTuple):
    factors: Factors  # of L, or of its transpose if that is the taller; zero beyond the rank
    rank: Tensor
    objective: Tensor
    converged: Tensor


def solve_exact(problem: Problem, admm: Admm) -> Solution:
    if not _suits_lean(problem, admm):
        return dispatch.solve(problem, admm)
    if dispatch.is_implicit(problem, admm):
        return solve_with_gradient(problem, admm, _find_optimum)[0]

    def solved(chunk: Problem) -> Solution:
        state, converged = _run_lean(chunk, admm)
        factors, _ = _leading(state, ABSENT_LOW_RANK**0.5 * state.cut_at)
        low_rank = factors.dense(state.data).to(chunk.data)
        objective = state.objective().to(chunk.data)
        return Solution(
            low_rank.mT if is_wide(chunk.data) else low_rank, objective, converged.clone()
        )

    return dispatch.in_chunks(solved, problem)


def solve_stable(problem: Problem, admm: StableAdmm) -> StableSolution:
    if dispatch.is_implicit(problem, admm):
        options = {"estimates_noise": admm.estimates_noise}
        return _factorised(*solve_with_gradient(problem, admm, _find_optimum, **options), admm)
    if not _suits_lean(problem, admm):
        state, converged = dispatch.last_state(problem, admm)
        return stable_solution(state, admm, converged)

    def solved(chunk: Problem) -> StableSolution:
        state, converged = _run_lean(chunk, admm)
        assert state.mu is not None
        least = _least_singular_values(state.mu, state.singular[..., :1])
        objective = state.progress.objective
        if is_remote(objective) or objective.isinf().any():
            objective = state.objective()
        return StableSolution(*_leading(state, least), objective.clone(), converged.clone())

    return dispatch.in_chunks(solved, problem)


def stable_solution(state: State, admm: Admm, converged: Tensor | None = None) -> StableSolution:
    assert state.mu is not None
    return _factorised(admm.solution(state, converged), state.mu, admm)


def is_wide(matrix: Tensor) -> bool:
    return matrix.shape[-2] <= matrix.shape[-1]


def _least_singular_values(mu: Tensor, largest: Tensor) -> Tensor:
    return ((_LEAST_SINGULAR_VALUE * mu).square() + (ROUNDING * largest).square()).sqrt()


def _factorised(solution: Solution, mu: Tensor, admm: Admm) -> StableSolution:
    low_rank, objective, converged = solution
    wide = low_rank if is_wide(low_rank) else low_rank.mT
    spectrum = decompose(wide, admm.spectral)
    least = _least_singular_values(mu[:, 0].detach(), spectrum.values[:, -1:].relu().sqrt())
    rank = (spectrum.values > least.square()).sum(-1)
    basis = leading_basis(spectrum, rank, looks=admm.steps is None)
    return StableSolution(Factors(product(basis.mT, wide).mT, basis), rank, objective, converged)


def _leading(state: Lean, least: Tensor) -> tuple[Factors, Tensor]:
    """L's factors for the singular values above ``least``, and how many those are."""
    is_kept = state.singular > least
    rank = is_kept.sum((1, 2))
    width = max(int(rank.max()), 1)
    weights, basis = (each[..., :width] * is_kept[..., :width] for each in state.factors())
    return Factors(weights, basis), rank


def _suits_lean(problem: Problem, admm: Admm) -> bool:
    data = problem.data
    if not (admm.steps is None and admm.suits_kernels and readable(data)) or lacks_linalg(data):
        return False
    batch, rows, columns = data.shape
    # A CPU's kernel is faster on a small exact problem.
    is_large = min(rows, columns) >= _LARGE_SIDE or rows * columns >= dispatch.CHUNK_ENTRIES
    if isinstance(admm, StableAdmm):
        is_large = rows * columns >= _LARGE_WITH_NOISE
    return batch > 0 and is_large


def _run_lean(problem: Problem, admm: Admm) -> tuple[Lean, Tensor]:
    data, observed = problem[:2]
    if is_wide(data):
        problem = problem._replace(data=data.mT, observed=None if observed is None else observed.mT)
    problem = problem.to(working_dtype(data))
    kind = LeanStable if isinstance(admm, StableAdmm) else LeanExact
    return run_until_done(kind(admm.tolerance, admm.certify), problem, admm.limit)


def _find_optimum(problem: Problem, admm: Admm) -> tuple[State, Tensor]:
    if not _suits_lean(problem, admm):
        return run_until_done(admm, problem, admm.limit)

    def solved(chunk: Problem) -> tuple[Iterate, Tensor]:
        state, converged = _run_lean(chunk, admm)
        low_rank, multiplier, tau, mu = state.iterate()
        if is_wide(chunk.data):
            return Iterate(low_rank.mT, multiplier.mT, tau, mu), converged
        return Iterate(low_rank, multiplier, tau, mu), converged

    iterate, converged = dispatch.in_chunks(solved, problem)
    return iterate.state(problem), converged

"""The gradient of a pursuit's optimum, by implicit differentiation.

At the optimum, both clippings of `admm.py` give the same Z. With A the Jacobian of the singular
values' clipping and B that of the errors', a change of Y therefore changes X and L by

    (A + B − 2BA) dX = B dY,      dL = (I − A) dX.

ADMM's own iteration solves that system, and its transpose. A and B depend on which singular values
and errors are clipped, and on real data that settles long after the objective has. So the solve is
far tighter than the caller's tolerance. Nothing but the optimum is kept for the backward pass.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.diagnostics import ConvergenceWarning, diagnostics, warn_where
from .._base.internals import flattened, unflattened
from .._base.numerics import parts_of, without_autocast, working_dtype
from .._base.runtime import widest_float
from .._kernels import cpu
from .._kernels.registry import SECOND_DERIVATIVE
from .._operators.spectral import clipping_slopes, decompose
from .admm import Admm, Iterate, Problem, Solution, State
from .iterate import join_samples, run_until_done, take_samples
from .penalties import ClipSlope, Penalty

GRADIENT_TOLERANCE = 1e-10
_NOISELESS_TOLERANCE = 3e-7
_NOISELESS_ITERATIONS = 200  # in which only a well-posed problem reaches that
_PATIENCE = 10  # times max_iterations, for the tight solve and for the linear system
_SETTLED = 0.01  # the share by which a derivative may change while the iterations grow by half
_ITERATIONS_IN_A_STEP = 16
_COMPARISONS = {round(1.5**turn) for turn in range(40)}  # in steps
_SOLVED = 1e-6  # of the right-hand side: a residual that needs no comparison
_SINGULAR = 0.01  # and one that shows a system with no solution
_NOT_UNIQUE = "the optimum of {} is not unique, so its gradient may be wrong: change lam a little"

Finder = Callable[[Problem, Admm], tuple[State, Tensor]]


@dataclass(frozen=True)
class _Method:
    admm: Admm
    find: Finder  # any way to that solver's optimum
    estimates_noise: bool  # μ is then a share of ‖Y‖ that moves in notches


def solve_with_gradient(
    problem: Problem, admm: Admm, find: Finder, *, estimates_noise: bool = False
) -> tuple[Solution, Tensor]:
    """The solution, and μ, which is zero without noise."""
    data, observed, lam, sigma = problem[:4]
    method = _Method(admm, find, estimates_noise)
    low_rank, objective, converged, mu, *_ = _Optimum.apply(method, data, lam, observed, sigma)
    return Solution(low_rank, objective, converged), mu


class _Cut(NamedTuple):
    """I − A for a wide X, from the r directions that are cut and the others that they turn to."""

    vectors: Tensor  # U, (B, m, m)
    rows: Tensor  # W = UᵀX
    leading: Tensor  # the r columns of U
    leading_rows: Tensor
    others: Tensor  # U with zeros in their place
    cuts: Tensor  # (B, r, 1)
    slopes: Tensor  # (B, r, m)

    @staticmethod
    def of(mixed: Tensor, dtype: torch.dtype) -> "_Cut":
        _, values, vectors = decompose(mixed)
        first = min(int((values <= 1).sum(1).min()), values.shape[1] - 1)
        rows = vectors.mT @ mixed
        others = vectors * (torch.arange(values.shape[1], device=values.device) < first)
        cuts = 1 - values[:, first:, None].clamp_min(1).rsqrt()
        slopes = -clipping_slopes(values)[:, first:]
        parts = vectors, rows, vectors[..., first:], rows[:, first:], others, cuts, slopes
        return _Cut(*(each.to(dtype).contiguous() for each in parts))

    def apply(self, change: Tensor) -> Tensor:
        vectors, rows, leading, leading_rows, others, cuts, slopes = self
        along = leading.mT.bmm(change)
        turns = leading_rows.bmm(change.mT).bmm(vectors).baddbmm_(along, rows.mT).mul_(slopes)
        within = leading.bmm(along.mul_(cuts).baddbmm_(turns, rows))
        return within.baddbmm_(others.bmm(turns.mT), leading_rows)


class _Linearised(NamedTuple):
    """The state of the linear system's solver."""

    solution: Tensor
    target: Tensor
    cut: _Cut
    clip: ClipSlope
    earlier: Tensor  # the derivative at the last comparison
    residual: Tensor


@dataclass(frozen=True)
class _LinearSolver:
    """For dX, or if ``transposed`` for the v whose Bv is the gradient."""

    penalty: Penalty
    transposed: bool
    is_tall: bool
    period: int = 1
    first_look: int = 1

    def init(self, problem: tuple[Tensor, _Cut, ClipSlope]) -> _Linearised:
        zeros = problem[0].new_zeros(problem[0].shape)
        return _Linearised(zeros.clone(), *problem, zeros, zeros)

    def cut(self, cut: _Cut, change: Tensor) -> Tensor:
        return cut.apply(change.mT).mT if self.is_tall else cut.apply(change)

    def derivative(self, state: _Linearised) -> Tensor:
        if self.transposed:
            return self.penalty.apply_slope(state.clip, state.solution)
        return self.cut(state.cut, state.solution)

    def step(self, state: _Linearised, count: int, *_: Tensor) -> _Linearised:
        """Several iterations, in place."""
        residual = None
        if self.transposed and not self.is_tall:
            residual = cpu.solvers.adjoint_steps(*state[:4], self.penalty, _ITERATIONS_IN_A_STEP)
        for _turn in range(_ITERATIONS_IN_A_STEP if residual is None else 0):
            residual = self._residual(state)
            state.solution.add_(residual, alpha=self.penalty.tuning.relaxation)
        assert residual is not None
        return state._replace(residual=residual)

    def _residual(self, state: _Linearised) -> Tensor:
        # With D = I − A, the matrix is I − D − B + 2BD, in which the two play the same part.
        first = self.derivative(state)
        reflected = torch.sub(state.solution, first, alpha=2)
        if self.transposed:
            second = self.cut(state.cut, reflected)
        else:
            second = self.penalty.apply_slope(state.clip, reflected)
        return second.add_(first).add_(state.target).sub_(state.solution)

    def terminate(self, state: _Linearised, count: int, looks: bool) -> tuple[_Linearised, Tensor]:
        """A small residual may hide slow directions, and a singular system keeps a large one."""
        is_solved = _norms(state.residual) <= _SOLVED * _norms(state.target)
        if count not in _COMPARISONS:
            return state, is_solved
        derivative = self.derivative(state)
        has_settled = _norms(derivative - state.earlier) <= _SETTLED * _norms(derivative)
        return state._replace(earlier=derivative), is_solved | has_settled


def _norms(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=(1, 2))


def _dots(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2), keepdim=True)


class _Sensitivity:
    """How an optimum's L and objective change with Y and λ."""

    def __init__(self, method: _Method, state: State, like: Tensor) -> None:
        self.admm = method.admm
        dtype = working_dtype(like)
        penalty = self.admm.penalty
        mu = torch.zeros_like(state.tau) if state.mu is None else state.mu
        share = state.tau / (state.tau + mu)
        rest = state.rest() * share
        dual = penalty.clip(rest, state.lam)
        gains, outward = penalty.slope(rest, state.lam)
        self.clip = ClipSlope(state.masked(gains * share).to(dtype), outward.to(dtype))
        mixed = state.low_rank + state.multiplier
        self.is_tall = mixed.shape[1] > mixed.shape[2]
        self.cut = _Cut.of(mixed.mT if self.is_tall else mixed, dtype)
        # The changes of Z' and of the objective for each unit of λ, and of μ.
        errors = state.residual() * state.tau - mu * dual
        self.clip_by_lam = (outward * state.tau).to(dtype)
        self.objective_by_lam = penalty.norm(errors)[:, None, None].to(dtype)
        self.rest_by_mu = -rest.to(dtype)
        self.objective_by_mu = -_dots(dual, dual).to(dtype) / 2
        self.objective_by_data = dual.to(dtype)
        mu_by_data = state.data * (mu / state.tau / _dots(state.data, state.data)).nan_to_num(0, 0)
        self.mu_by_data = mu_by_data.to(dtype) * method.estimates_noise

    def _solve(self, solver: _LinearSolver, target: Tensor) -> tuple[Tensor, Tensor]:
        """The solution and the derivative. They are linear in the target, whatever its scale."""
        peak = target.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(target.dtype).tiny)
        problem = (target / peak).nan_to_num(0), self.cut, self.clip
        steps = parts_of(_PATIENCE * self.admm.limit, _ITERATIONS_IN_A_STEP)
        state, done = run_until_done(solver, problem, steps)
        with diagnostics(True):
            _warn_of_gradient(~done, self.admm)
            is_singular = _norms(state.residual) > _SINGULAR * _norms(state.target)
            warn_where(done & is_singular, ConvergenceWarning, _NOT_UNIQUE)
        return state.solution * peak, solver.derivative(state) * peak

    def pull_back(self, of_low_rank: Tensor, of_objective: Tensor) -> tuple[Tensor, Tensor]:
        solver = _LinearSolver(self.admm.penalty, True, self.is_tall)
        target = solver.cut(self.cut, of_low_rank.to(self.rest_by_mu))
        adjoint, of_data = self._solve(solver, target)
        of_objective = of_objective[:, None, None]
        of_mu = _dots(of_data, self.rest_by_mu) + of_objective * self.objective_by_mu
        of_lam = _dots(adjoint, self.clip_by_lam) + of_objective * self.objective_by_lam
        return of_data + of_objective * self.objective_by_data + of_mu * self.mu_by_data, of_lam

    def push_forward(self, in_data: Tensor, in_lam: Tensor) -> tuple[Tensor, Tensor]:
        in_mu = _dots(in_data, self.mu_by_data)
        in_clip = self.admm.penalty.apply_slope(self.clip, in_data + in_mu * self.rest_by_mu)
        solver = _LinearSolver(self.admm.penalty, False, self.is_tall)
        _, in_low_rank = self._solve(solver, in_clip + in_lam * self.clip_by_lam)
        in_objective = _dots(in_data, self.objective_by_data) + in_mu * self.objective_by_mu
        return in_low_rank, (in_objective + in_lam * self.objective_by_lam)[:, 0, 0]


def _warn_of_gradient(is_short: Tensor, admm: Admm) -> None:
    warn_where(
        is_short,
        ConvergenceWarning,
        "the gradient of {} may be far from the optimum's, which needs float64 and a tighter "
        f"solve than max_iterations={admm.limit} allows: raise that, or set iterations",
    )


class _OneAtATime(torch.autograd.Function):
    """Under ``vmap`` it runs for each item, since its iterations depend on the values."""

    @classmethod
    def vmap(cls, info: Any, dimensions: Sequence[Any], *arguments: Any) -> Any:
        leaves, structure = flattened(arguments)
        axes, _ = flattened(tuple(dimensions))

        def run(item: int) -> Any:
            pairs = zip(leaves, axes, strict=True)
            own = [leaf if axis is None else leaf.select(axis, item) for leaf, axis in pairs]
            return cls.apply(*unflattened(own, structure))

        results = zip(*map(run, range(info.batch_size)), strict=True)
        outputs = tuple(map(torch.stack, results))
        return outputs, (0,) * len(outputs)


class _Derivative(_OneAtATime):
    """Either way through a :class:`_Sensitivity`. ``data`` ties it into a second derivative."""

    @staticmethod
    def forward(
        method: _Method, backwards: bool, first: Tensor, second: Tensor, data: Tensor, *state: Any
    ) -> tuple[Tensor, Tensor]:
        if data.numel() == 0:
            return first * 0, data.new_zeros((0, 1, 1) if backwards else 0)
        with without_autocast(data.device):
            sensitivity = _Sensitivity(method, State(*state), data)
            way = sensitivity.pull_back if backwards else sensitivity.push_forward
            first, second = way(first, second)
        return first.to(data), second.to(data)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise RuntimeError(SECOND_DERIVATIVE)


def _tight_optimum(method: _Method, problem: Problem) -> tuple[State, Tensor]:
    """And in which samples it is tight enough for a gradient."""
    admm = replace(method.admm, spectral="eigh", certify=True)
    has_rounding = problem.data.dtype == torch.float32
    problem = problem.to(widest_float(problem.data.device))
    if problem.data.dtype != torch.float64:
        state, converged = method.find(problem, admm)
        return state, torch.zeros_like(converged)
    tolerance = min(admm.tolerance, GRADIENT_TOLERANCE)
    tight = replace(admm, tolerance=tolerance, limit=_PATIENCE * admm.limit)
    if not has_rounding or method.estimates_noise or problem.sigma is not None:
        return method.find(problem, tight)
    # In noiseless data, a tighter solve would only labour to split float32's rounding errors.
    tolerance = min(admm.tolerance, _NOISELESS_TOLERANCE)
    limit = min(_NOISELESS_ITERATIONS, tight.limit)
    state, converged = method.find(problem, replace(admm, tolerance=tolerance, limit=limit))
    is_final = converged & _is_noiseless(state, admm.penalty)
    final, others = is_final.nonzero()[:, 0], (~is_final).nonzero()[:, 0]
    if len(others) == 0:
        return state, is_final
    parts = (
        take_samples((state, is_final), final),
        method.find(take_samples(problem, others), tight),
    )
    return take_samples(join_samples(parts), torch.cat([final, others]).argsort())


def _is_noiseless(state: State, penalty: Penalty) -> Tensor:
    """Whether L fits more entries exactly than a matrix of its rank could by chance."""
    mixed = state.low_rank + state.multiplier
    rank = (decompose(mixed.mT if mixed.shape[1] > mixed.shape[2] else mixed).values > 1).sum(1)
    is_fitted = (penalty.slope(state.rest(), state.lam).outward == 0) & (state.data != 0)
    freedom = rank * (mixed.shape[1] + is_fitted.any(1).sum(1) - rank)
    return is_fitted.sum((1, 2)) > freedom


class _Optimum(_OneAtATime):
    @staticmethod
    def forward(
        method: _Method, data: Tensor, lam: Tensor, observed: Tensor | None, sigma: Tensor | None
    ) -> tuple[Tensor, ...]:
        admm = method.admm
        problem = Problem(data.detach(), observed, lam.detach(), sigma)
        state, is_tight = _tight_optimum(method, problem)
        with diagnostics(True):
            _warn_of_gradient(~is_tight, admm)
        low_rank, objective, converged = admm.solution(state)
        mu = torch.zeros_like(state.tau) if state.mu is None else state.mu
        kept = (each.clone() for each in (mu, state.low_rank, state.multiplier, state.tau))
        return low_rank.to(data), objective.to(data), converged | is_tight, *kept

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.method, *tensors = inputs
        ctx.mark_non_differentiable(*output[2:])
        ctx.save_for_backward(*tensors, *output[3:])
        ctx.save_for_forward(*tensors, *output[3:])

    @staticmethod
    def backward(ctx: Any, of_low_rank: Tensor, of_objective: Tensor, *_: Tensor) -> Any:
        if torch.is_grad_enabled() and ctx.method.admm.spectral == "matmul":
            gradients = _through_iterations(ctx, of_low_rank, of_objective)
        else:
            gradients = _Derivative.apply(ctx.method, True, of_low_rank, of_objective, *_saved(ctx))
        return None, *gradients, None, None

    @staticmethod
    def jvp(ctx: Any, _: None, in_data: Tensor, in_lam: Tensor, *__: Any) -> Any:
        return *_Derivative.apply(ctx.method, False, in_data, in_lam, *_saved(ctx)), *[None] * 5


def _saved(ctx: Any) -> tuple[Tensor | None, ...]:
    """Y, and the fields of the optimum's state."""
    data, lam, observed, _, mu, low_rank, multiplier, tau = ctx.saved_tensors
    problem = Problem(data.detach(), observed, lam.detach()).to(tau.dtype)
    return data, *Iterate(low_rank, multiplier, tau, mu).state(problem)


def _through_iterations(ctx: Any, *of_outputs: Tensor) -> list[Tensor | None]:
    """A gradient that can be differentiated again."""
    warnings.warn(
        "a gradient with a graph of its own is that of the solver's iterations, and may be far "
        "from the optimum's: lower tolerance, or set iterations",
        ConvergenceWarning,
        stacklevel=2,
    )
    data, lam, observed, sigma = ctx.saved_tensors[:4]
    admm = ctx.method.admm
    problem = Problem(data, observed, lam, sigma)
    outputs = admm.solution(*run_until_done(admm, problem, admm.limit))[:2]
    wanted = [each for each in (data, lam) if each.requires_grad]
    gradients = iter(torch.autograd.grad(outputs, wanted, of_outputs, create_graph=True))
    return [next(gradients) if each.requires_grad else None for each in (data, lam)]

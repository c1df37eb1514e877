"""What both pursuits share as modules: their settings, and the one route of a call.

A call is posed, solved and finished. Posing checks the input, brings near what is far, and
rescales. Complex matrices take the same route, and become real ones for the solver alone.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .._base.checks import (
    as_observed,
    as_tensor,
    check_choice,
    check_count,
    check_learn,
    check_positive,
)
from .._base.deferred import deferred, once
from .._base.diagnostics import ConvergenceWarning, RankWarning, diagnostic, diagnostics, warn_where
from .._base.numerics import (
    flatten_batch,
    in_result_precision,
    largest_sizes,
    masked,
    ones_for_zeros,
    result_dtype,
    without_autocast,
)
from .._base.results import Decomposition
from .._base.runtime import can_look, readable
from .._base.stored import Stored
from .._operators.embedding import embedded, embedded_mask, extracted
from .._operators.linear import rescale, scaled_back
from .._operators.spectral import ROUTES
from . import dispatch
from .admm import Admm, Iterate, Problem, Solution, unscaled
from .penalties import ByModulus, Penalty
from .steps import AdmmSteps, Shrinkage, table_of, threshold_factors


class Call(NamedTuple):
    """What one call adds to a pursuit's settings. Each has the matrix's batch dimensions."""

    real_columns: Tensor | None = None  # how many are no padding
    lam: Tensor | None = None
    thresholds: Tensor | None = None  # (..., iterations), in the matrix's units
    peak: Tensor | None = None  # by which the matrix has been divided


class Posed(NamedTuple):
    given: Tensor  # the matrix less its centre, and zero where it is missing
    mask: Tensor | None
    centre: Tensor | None
    data: Tensor  # the same brought near, and over its peak
    peak: Tensor  # NaN if the matrix is not finite
    excess: Tensor | None  # what bringing it near took off the objective, if anything was far
    call: Call

    def in_own_units(self, low_rank: Tensor) -> Tensor:
        low_rank = scaled_back(low_rank, self.peak).to(self.given.dtype)
        return low_rank if self.centre is None else low_rank + self.centre

    def objective(self, of_data: Tensor) -> Tensor:
        objective = scaled_back(of_data, self.peak).to(self.peak.dtype)
        return objective if self.excess is None else objective + self.excess


class Pursuit(Stored):
    """ADMM's settings and steps. A subclass names the errors' norm and the default λ."""

    title: ClassVar[str]
    penalty: ClassVar[Penalty]
    schedule: ClassVar[type[AdmmSteps]] = AdmmSteps
    _result_type: ClassVar[type] = Decomposition
    shrinkage: Shrinkage | None
    prox: nn.Module | None

    def __init__(
        self,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        learn: Sequence[str] = (),
        tolerance: float = 1e-4,
        max_iterations: int = 2000,
        spectral: str = "eigh",
        checkpoint: bool = False,
        prox: nn.Module | Sequence[nn.Module] | None = None,
    ) -> None:
        super().__init__()
        self.lam = None if lam is None else check_positive("lam", lam)
        self.iterations = None if iterations is None else check_count("iterations", iterations)
        self.tolerance = check_positive("tolerance", tolerance, 1)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.spectral = check_choice("spectral", spectral, ROUTES)
        self.checkpoint = checkpoint
        learn = check_learn(learn, ("steps", "shrinkage"))
        unrolled = {
            f"learn={learn}": learn,
            "checkpoint=True": checkpoint,
            "prox": prox is not None,
        }
        for option, is_given in unrolled.items():
            if is_given and iterations is None:
                raise ValueError(_needs_depth(option))
        if "shrinkage" in learn and spectral == "matmul":
            raise ValueError("spectral='matmul' finds no singular values for shrinkage: drop one")
        depth = self.iterations or 0
        self.steps = self.schedule(depth, "steps" in learn) if depth else None
        self.shrinkage = Shrinkage(depth) if "shrinkage" in learn else None
        self.prox = None if prox is None else _as_prox(prox, depth)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("penalty", "schedule") and isinstance(value, nn.Module):
            raise ValueError(
                f"a pursuit's {name} is no module: pass prox= to replace the errors' threshold, "
                "or set steps to replace the schedule"
            )
        super().__setattr__(name, value)

    def upgrade(self, state_dict: dict[str, Any], prefix: str, version: int) -> None:
        """As with its steps, a pursuit that learns no shrinkage takes on a trained one."""
        trained = state_dict.get(prefix + "shrinkage.log_power")
        if trained is not None and self.shrinkage is None and self.iterations is not None:
            self.shrinkage = Shrinkage(self.iterations).to(trained).requires_grad_(False)
        super().upgrade(state_dict, prefix, version)

    @property
    def adaptive(self) -> bool:
        """Whether it runs to a tolerance, and so may read values, raise errors and warn."""
        return self.iterations is None

    def default_lam(self, rows: int, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def iterates(
        self,
        matrix: Tensor,
        mask: Tensor | None = None,
        *,
        lam: Tensor | float | None = None,
        thresholds: Tensor | None = None,
    ) -> list[Any]:
        """The result after each iteration, for a loss on all of them. The last is ``forward``'s.

        A result's fields are computed when they are read. ``low_rank`` and ``sparse`` cost little.

        Example:
            >>> import torch
            >>> from torchacos import OutlierPursuit
            >>> steps = OutlierPursuit(iterations=6).iterates(torch.randn(2, 10, 40))
            >>> len(steps), steps[0].low_rank.shape
            (6, torch.Size([2, 10, 40]))
        """
        if self.iterations is None:
            raise ValueError(_needs_depth("iterates"))
        matrix, mask = as_observed(matrix, mask, complex_too=True)
        with diagnostics(self.adaptive), without_autocast(matrix.device):
            posed = self._pose(matrix, mask, self._call(matrix, lam, thresholds))
            data, mask = self._seen_by_solver(posed.data, posed.mask)
            problem, admm = self._problem(data, mask, posed.call)
            iterates = dispatch.every_iterate(problem, admm)

        def result(iterate: Iterate) -> Any:
            def whole() -> Decomposition:
                with diagnostics(self.adaptive), without_autocast(matrix.device):
                    solved = self._solved_at(iterate.state(problem), admm, data)
                    return self._finish(posed, solved)

            if not readable(data):
                return whole()
            return deferred(self._result_type, whole, **self._shortcuts(posed, iterate))

        return [result(iterate) for iterate in iterates]

    def split(self, data: Tensor, mask: Tensor | None) -> Solution:
        """How ``forward`` finds L, which need not be by one solve of the whole matrix."""
        return self.solve(data, mask)

    def solve(self, data: Tensor, mask: Tensor | None, count: Tensor | None = None) -> Solution:
        """Solve for finite data (..., n1, n2) of moderate size, zero where it is not observed.

        ``count`` (...,) is how many columns are real, if the others are zeros that fill it up.
        """
        return self._solve(data, mask, Call(count))

    def plan(self, like: Tensor) -> Admm:
        """The solver, with its steps in the dtype and on the device of ``like``."""
        return Admm(
            self.penalty,
            None if self.steps is None else table_of(self.steps, like),
            self.tolerance,
            self.max_iterations,
            self.spectral,
            self.checkpoint,
            powers=None if self.shrinkage is None else self.shrinkage(like),
        )

    # The route

    def _call(self, matrix: Tensor, lam: object, thresholds: object) -> Call:
        batch = tuple(matrix.shape[:-2])
        if thresholds is None:
            return Call(lam=None if lam is None else _by_sample("lam", lam, matrix, batch))
        if self.iterations is None:
            raise ValueError(_needs_depth("thresholds"))
        each = _by_sample("thresholds", thresholds, matrix, (*batch, self.iterations))
        return self._call(matrix, lam, None)._replace(thresholds=each)

    def _pose(self, matrix: Tensor, mask: Tensor | None, call: Call, guard: Any = True) -> Posed:
        """``guard`` says in which samples to bring near what is far."""
        given = in_result_precision(matrix)
        centre = self._centre(given, mask)
        given = given if centre is None else masked(given - centre, mask)
        lam = self._lam(given, mask, call).reshape(*given.shape[:-2], 1, 1)
        near = given if guard is False else self._brought_near(given, mask, lam)
        near = near.where(guard[..., None, None], given) if isinstance(guard, Tensor) else near
        excess = None if near is given else lam[..., 0, 0] * self._error_norm(given - near)
        data, peak, _ = rescale(near)
        return Posed(given, mask, centre, data, peak, excess, call._replace(peak=peak))

    def _centre(self, matrix: Tensor, mask: Tensor | None) -> Tensor | None:
        return None

    def _brought_near(self, matrix: Tensor, mask: Tensor | None, lam: Tensor) -> Tensor:
        raise NotImplementedError

    def _error_norm(self, errors: Tensor) -> Tensor:
        raise NotImplementedError

    def _seen_by_solver(self, data: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return data, mask

    def _needs_call(self, data: Tensor, call: Call) -> bool:
        """Whether ``solve``, which a subclass may have replaced, would lack something."""
        is_given = call.lam is not None or call.thresholds is not None
        return is_given or self.prox is not None or data.is_complex()

    def _lam(self, data: Tensor, mask: Tensor | None, call: Call) -> Tensor:
        """(B, 1, 1)."""
        rows, columns = data.shape[-2:]
        dtype = result_dtype(data)
        shape = math.prod(data.shape[:-2]), 1, 1
        if call.lam is not None:
            return call.lam.reshape(shape)
        if self.lam is not None:
            return data.new_full(shape, self.lam, dtype=dtype)
        if call.real_columns is None:
            lam = self.default_lam(rows, data.new_full(shape, columns, dtype=dtype))
        else:
            lam = self.default_lam(rows, call.real_columns.reshape(shape).to(dtype).clamp_min(1))
        if mask is None or not self.penalty.by_entry:
            return lam
        share = flatten_batch(mask).mean((1, 2), True, dtype=dtype)
        return lam * ones_for_zeros(share).rsqrt()  # as Candès et al.

    def _problem(self, data: Tensor, mask: Tensor | None, call: Call) -> tuple[Problem, Admm]:
        lam = self._lam(data, mask, call)
        is_complex = data.is_complex()
        if is_complex:
            data = embedded(data)
            mask = embedded_mask(mask)
        flat = flatten_batch(data)
        observed = None if mask is None else flatten_batch(mask).to(flat.dtype)
        problem = Problem(flat, observed, lam)
        admm = self.plan(flat)
        unit = None
        if call.peak is not None and (call.thresholds is not None or self.prox is not None):
            unit = call.peak.nan_to_num(1).reshape(-1, 1, 1)
        if call.thresholds is not None:
            assert self.steps is not None and admm.steps is not None and unit is not None
            factors = threshold_factors(self.steps, admm.steps)
            thresholds = flatten_batch(call.thresholds, 1) / unit[:, 0] * factors
            problem = problem._replace(thresholds=thresholds.clamp_min(torch.finfo(flat.dtype).eps))
        if self.prox is not None:
            problem = problem._replace(unit=unit)
            each = (
                self.prox
                if isinstance(self.prox, nn.ModuleList)
                else [self.prox] * (self.iterations or 0)
            )
            admm = replace(
                admm, proxes=[partial(_errors_by, one, flat.dtype, is_complex) for one in each]
            )
        return problem, _for_embedding(admm) if is_complex else admm

    def _solve(self, data: Tensor, mask: Tensor | None, call: Call) -> Solution:
        return self._reported(self._solve_batch(*self._problem(data, mask, call)), data)

    def _solve_batch(self, problem: Problem, admm: Admm) -> Solution:
        return dispatch.solve(problem, admm)

    def _solved_at(self, state: Any, admm: Admm, data: Tensor) -> Any:
        return self._reported(admm.solution(state), data)

    def _reported(self, solution: Solution, data: Tensor) -> Solution:
        """The solution in the form of ``data``, with a warning if it fell short."""
        low_rank, objective, converged = solution
        if data.is_complex():
            low_rank = extracted(low_rank)
            objective = objective / 2
        converged = converged.reshape(data.shape[:-2])
        with diagnostics(self.adaptive):
            self._warn_if_short(converged)
        return Solution(low_rank.reshape(data.shape), objective.reshape(data.shape[:-2]), converged)

    def _finish(self, posed: Posed, solved: Any) -> Decomposition:
        raise NotImplementedError

    def _shortcuts(self, posed: Posed, iterate: Iterate) -> dict[str, Callable[[], Tensor]]:
        """An iterate's L and C, without its objective and its duality gap."""

        def centred() -> Tensor:
            unit = flatten_batch(posed.peak[..., None, None])
            low_rank = unscaled(iterate.low_rank, scaled_back(iterate.tau, unit))
            low_rank = extracted(low_rank) if posed.given.is_complex() else low_rank
            return low_rank.to(posed.given.dtype).reshape(posed.given.shape)

        found = once(centred)
        centre = posed.centre
        return {
            "low_rank": found if centre is None else once(lambda: found() + centre),
            "sparse": once(lambda: masked(posed.given - found(), posed.mask)),
        }

    @diagnostic
    def _warn_if_short(self, converged: Tensor) -> None:
        warn_where(
            ~converged,
            ConvergenceWarning,
            f"{self.title} did not reach tolerance={self.tolerance:g} on {{}} in "
            f"max_iterations={self.max_iterations}: raise either, or use float64",
        )

    def extra_repr(self) -> str:
        return f"lam={self.lam}, iterations={self.iterations}"


@diagnostic
def warn_if_empty(low_rank: Tensor, objective: Tensor) -> None:
    sizes = low_rank.detach().abs() if low_rank.is_complex() else low_rank
    empty = (largest_sizes(sizes, (-2, -1)) == 0) & (objective > 0)
    warn_where(empty, RankWarning, "λ leaves no low-rank part in {}: raise lam")


def _needs_depth(option: str) -> str:
    return f"{option} needs a fixed number of iterations: set iterations, say to 10"


def _by_sample(name: str, value: object, matrix: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Positive numbers that broadcast to this shape, which may be followed by the matrix's two."""
    dtype = result_dtype(matrix)
    if isinstance(value, (int, float)):
        return matrix.new_full(shape, check_positive(name, value), dtype=dtype)
    values = as_tensor(name, value).to(matrix.device, dtype)
    given = tuple(values.shape)
    if values.ndim == len(shape) + 2 and given[-2:] == (1, 1):
        values = values[..., 0, 0]
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > len(shape) or any(own not in (1, full) for own, full in sizes):
        raise ValueError(f"expected {name} that broadcasts to {shape}, got {given}")
    if can_look(values) and (values <= 0).any():
        raise ValueError(f"{name} must be positive: learn it through a softplus or exp")
    return values.expand(shape)


def _as_prox(prox: Any, depth: int) -> nn.Module:
    is_list = isinstance(prox, (list, tuple, nn.ModuleList))
    if not all(isinstance(each, nn.Module) for each in (prox if is_list else [prox])):
        raise ValueError(
            "prox must be an nn.Module whose forward takes (values, threshold), or a list of them"
        )
    if is_list and len(prox) != depth:
        raise ValueError(f"expected a prox for each of {depth} iterations, got {len(prox)}")
    return nn.ModuleList(prox) if is_list else prox


def _errors_by(
    prox: nn.Module, dtype: torch.dtype, is_complex: bool, values: Tensor, threshold: Tensor
) -> Tensor:
    """The user's prox sees the user's kind of matrix."""
    own = extracted(values.to(dtype)) if is_complex else values.to(dtype)
    errors = prox(own, threshold.to(dtype))
    if not isinstance(errors, Tensor) or errors.shape != own.shape:
        got = tuple(errors.shape) if isinstance(errors, Tensor) else type(errors).__name__
        raise ValueError(f"prox must return the errors, of shape {tuple(own.shape)}, got {got}")
    return (embedded(errors) if is_complex else errors).to(values.dtype)


def _for_embedding(admm: Admm) -> Admm:
    """With the penalty and τ that the complex matrix would have."""
    if admm.penalty.by_entry:
        admm = replace(admm, penalty=ByModulus)
    if admm.steps is None:
        return admm
    thresholds = admm.steps[:, :1] / math.sqrt(2)  # τ is a share of ‖Y‖, which is now larger
    return replace(admm, steps=torch.cat([thresholds, admm.steps[:, 1:]], 1))

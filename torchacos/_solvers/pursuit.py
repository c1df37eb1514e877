"""What both pursuits share as modules, and Outlier Pursuit (Xu, Caramanis and Sanghavi)."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._base.checks import as_observed, check_choice, check_count, check_learn, check_positive
from .._base.diagnostics import ConvergenceWarning, RankWarning, diagnostic, diagnostics, warn_where
from .._base.naming import public
from .._base.numerics import (
    column_norms,
    flatten_batch,
    largest_sizes,
    ones_for_zeros,
    result_dtype,
    to_working,
    without_autocast,
)
from .._base.results import Decomposition
from .._base.runtime import as_fx_leaf, is_fx_proxy
from .._base.stored import Stored
from .._base.tuning import MAX_DEFAULT_LAM
from .._operators.embedding import embedded, embedded_mask, extracted
from .._operators.linear import rescale, scaled_back
from .._operators.spectral import ROUTES
from . import dispatch
from .admm import Plan, Problem, Solution
from .penalties import ByColumn, ByModulus, Penalty
from .stepper import Stepper
from .steps import AdmmSteps, table_of


class Pursuit(Stored):
    """ADMM's settings and steps. A subclass names the errors' norm and the default λ."""

    title: str
    penalty: Penalty
    schedule = AdmmSteps
    _solve_batch = staticmethod(dispatch.solve)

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
    ) -> None:
        super().__init__()
        self.lam = None if lam is None else check_positive("lam", lam)
        self.iterations = None if iterations is None else check_count("iterations", iterations)
        self.tolerance = check_positive("tolerance", tolerance, 1)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.spectral = check_choice("spectral", spectral, ROUTES)
        self.checkpoint = checkpoint
        learned = bool(check_learn(learn, ("steps",)))
        if self.iterations is None and (learned or checkpoint):
            option = "learn=('steps',)" if learned else "checkpoint=True"
            raise ValueError(
                f"{option} needs a fixed number of iterations: set iterations, say to 10"
            )
        self.steps = None if self.iterations is None else self.schedule(self.iterations, learned)

    @property
    def adaptive(self) -> bool:
        """Whether it runs to a tolerance, and so may read values, raise errors and warn."""
        return self.iterations is None

    def default_lam(self, rows: int, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, matrix: Tensor, mask: Tensor | None = None) -> Decomposition:
        """Split ``matrix`` (..., n1, n2), real or complex. ``mask`` is true where observed."""
        if is_fx_proxy(matrix):
            return as_fx_leaf(self, matrix, mask)
        return self._decomposition(*as_observed(matrix, mask, complex_too=True), None)

    def iterates(self, matrix: Tensor, mask: Tensor | None = None) -> list[Decomposition]:
        """The result after each iteration, for a loss on all of them. The last is ``forward``'s.

        Example:
            >>> steps = OutlierPursuit(iterations=6).iterates(torch.randn(2, 10, 40))
            >>> len(steps), steps[0].low_rank.shape
            (6, torch.Size([2, 10, 40]))
        """
        if self.iterations is None:
            raise ValueError("iterates needs a fixed depth: set iterations, say to 10")
        observed = as_observed(matrix, mask, complex_too=True)
        stepper = Stepper()
        return [self._decomposition(*observed, stepper) for _ in range(self.iterations)]

    def _decomposition(
        self, matrix: Tensor, mask: Tensor | None, stepper: Stepper | None
    ) -> Decomposition:
        """With a ``stepper``, after one more iteration than in its last call."""
        if matrix.is_complex():
            return self._complex_decomposition(matrix, mask, stepper)
        split = self.split if stepper is None else partial(self._solve_by, stepper)
        return self._split_by(split, matrix, mask)

    def _split_by(
        self,
        split: Callable[[Tensor, Tensor | None], Solution],
        matrix: Tensor,
        mask: Tensor | None,
    ) -> Decomposition:
        dtype = result_dtype(matrix)
        with diagnostics(self.adaptive), without_autocast(matrix.device):
            data, peak, non_finite = rescale(to_working(matrix))
            low_rank, objective, converged = split(data, mask)
            sparse = data - low_rank if mask is None else (data - low_rank) * mask
            warn_if_empty(low_rank, objective)
            return Decomposition(
                low_rank=scaled_back(low_rank, peak).to(dtype),
                sparse=scaled_back(sparse, peak).to(dtype),
                scores=scaled_back(column_norms(sparse), peak).to(dtype),
                converged=converged & ~non_finite,
                objective=scaled_back(objective, peak).to(dtype),
            )

    def _complex_decomposition(
        self, matrix: Tensor, mask: Tensor | None, stepper: Stepper | None
    ) -> Decomposition:
        """By way of the real embedding, with the λ and τ that the complex matrix would have."""

        def split(data: Tensor, observed: Tensor | None) -> Solution:
            problem = self._problem(data, observed, shape=matrix.shape[-2:])
            plan = self.plan(problem.data)
            if self.penalty.by_entry:
                plan = plan._replace(penalty=ByModulus)
            if plan.steps is not None:  # τ is a share of ‖Y‖, which the embedding has raised
                thresholds = plan.steps[:, :1] / math.sqrt(2)
                plan = plan._replace(steps=torch.cat([thresholds, plan.steps[:, 1:]], 1))
            solve = self._solve_batch if stepper is None else stepper.solve
            return self._reported(solve(problem, plan), data.shape)

        real = self._split_by(split, embedded(matrix), embedded_mask(mask))
        return Decomposition(
            low_rank=extracted(real.low_rank),
            sparse=extracted(real.sparse),
            scores=real.scores.chunk(2, -1)[0],
            converged=real.converged,
            objective=real.objective / 2,
        )

    def split(self, data: Tensor, mask: Tensor | None) -> Solution:
        """How ``forward`` finds L, which need not be by one solve of the whole matrix."""
        return self.solve(data, mask)

    def plan(self, like: Tensor) -> Plan:
        """The settings, with the steps in the dtype and on the device of ``like``."""
        steps = None if self.steps is None else table_of(self.steps, like)
        return Plan(
            self.penalty, steps, self.tolerance, self.max_iterations, self.spectral, self.checkpoint
        )

    def solve(self, data: Tensor, mask: Tensor | None, count: Tensor | None = None) -> Solution:
        """Solve for finite data (..., n1, n2) of moderate size, zero where it is not observed.

        ``count`` (...,) is how many columns are real, if the others are zeros that fill it up.
        """
        problem = self._problem(data, mask, count)
        return self._reported(self._solve_batch(problem, self.plan(problem.data)), data.shape)

    def _solve_by(self, stepper: Stepper | None, data: Tensor, mask: Tensor | None) -> Solution:
        if stepper is None:
            return self.solve(data, mask)
        problem = self._problem(data, mask)
        return self._reported(stepper.solve(problem, self.plan(problem.data)), data.shape)

    def _problem(
        self,
        data: Tensor,
        mask: Tensor | None,
        count: Tensor | None = None,
        shape: Sequence[int] | None = None,
    ) -> Problem:
        rows, columns = shape or data.shape[-2:]
        flat = flatten_batch(data)
        observed = None if mask is None else flatten_batch(mask).to(flat.dtype)
        if self.lam is not None:
            lam = flat.new_full((flat.shape[0], 1, 1), self.lam)
        elif count is None:
            lam = self.default_lam(rows, flat.new_full((flat.shape[0], 1, 1), columns))
        else:
            lam = self.default_lam(rows, count.reshape(-1, 1, 1).to(flat.dtype).clamp_min(1))
        if self.lam is None and self.penalty.by_entry and observed is not None:
            lam = lam * ones_for_zeros(observed.mean((1, 2), True)).rsqrt()  # as Candès et al.
        return Problem(flat.contiguous(), observed, lam)

    def _reported(self, solution: Solution, shape: torch.Size) -> Solution:
        """The solution in the input's shape, with a warning if it fell short."""
        converged = solution.converged.reshape(shape[:-2])
        with diagnostics(self.adaptive):
            self._warn_if_short(converged)
        return Solution(
            solution.low_rank.reshape(shape), solution.objective.reshape(shape[:-2]), converged
        )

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
    empty = (largest_sizes(low_rank, (-2, -1)) == 0) & (objective > 0)
    warn_where(empty, RankWarning, "λ leaves no low-rank part in {}: raise lam")


@public()
class OutlierPursuit(Pursuit):
    """Split Y into low-rank L and column-sparse C: minimise ‖L‖* + λ‖C‖₁,₂ with Y = L + C.

    With a mask the constraint holds on the observed entries alone, which is robust matrix
    completion (RMC).

    Args:
        lam: λ. ``None`` takes √(n1/n2), at most 0.75.
        iterations: ``K`` runs exactly K ADMM iterations and needs no host synchronisation. ``None``
            runs each sample until its duality gap is within ``tolerance``.
        learn: ``("steps",)`` makes each iteration's penalty, λ and relaxation parameters.
        tolerance: how far the objective may be above the optimum, as a share of it.
        max_iterations: where ``iterations=None`` gives up, with a warning.
        spectral: how singular values are thresholded. ``"eigh"`` decomposes the small Gram
            matrix, ``"svd"`` the matrix itself, and ``"matmul"`` uses products alone.
        checkpoint: recompute iterations in the backward pass, so that memory hardly grows with K.

    Example:
        >>> from torchacos import OutlierPursuit, planted_matrix
        >>> planted = planted_matrix(20, 200, rank=3, outliers=10)
        >>> split = OutlierPursuit()(planted.matrix)
        >>> (split.scores > 0.1).equal(planted.outliers)
        True
    """

    title = "Outlier Pursuit"
    penalty = ByColumn

    def default_lam(self, rows: int, columns: Tensor) -> Tensor:
        """About the λ at which columns in general position stop counting as low rank.

        Such unit columns have a spectral norm near √(columns / rows), and are all outliers once λ
        times that is under 1.
        """
        return (columns / rows).rsqrt().clamp_max(MAX_DEFAULT_LAM)

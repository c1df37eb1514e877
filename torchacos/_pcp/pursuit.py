"""Principal Component Pursuit (Candès, Li, Ma and Wright), exact or with noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._base.checks import as_observed, check_count, check_flag, check_positive
from .._base.diagnostics import DataWarning, diagnostic, diagnostics, require_finite, warn_where
from .._base.naming import public
from .._base.numerics import in_result_precision, masked, without_autocast
from .._base.results import EntryDecomposition
from .._base.runtime import as_fx_leaf, is_fx_proxy
from .._operators.blocks import row_blocks
from .._operators.linear import sample_peak, scaled_back
from .._operators.regression import WRONG
from .._operators.statistics import dominance, median
from .._safeguards.far import entries_brought_near
from .._solvers.admm import Admm, Iterate, Problem, Solution, State
from .._solvers.penalties import ByEntry
from .._solvers.pursuit import Call, Posed, Pursuit, warn_if_empty
from .._solvers.steps import EntrySteps
from .cleaner import Cleaner
from .dispatch import StableSolution, solve_exact, solve_stable, stable_solution
from .flags import errors_of, wrong_from
from .sampling import Sampling
from .stable import StableAdmm

_DEFAULT_TOLERANCE = 1e-4
_DOMINATED = 0.01  # the share of an offset under which the rest is lost to the tolerance


@public()
class PrincipalComponentPursuit(Pursuit):
    """Split Y into low-rank L and scattered errors C: minimise ‖L‖* + λ‖C‖₁ with Y = L + C.

    With ``columns`` or ``rows`` it is sketched. The pursuit finds L's basis from sampled columns
    alone, and a robust regression on sampled rows finds each column's weights in it. Then
    ``converged`` is that of the sample. A complex matrix takes none of ``columns``, ``rows``,
    ``noise`` and ``center``.

    Args:
        lam: λ. ``None`` takes 1/√max(n1, n2), of the matrix that the pursuit sees.
        columns, rows: how many of each to sample; five times the rank at least. ``None`` is all.
        seed: of the samples.
        noise: the deviation of dense noise, or ``"auto"`` to estimate it. Then Y = L + C + noise,
            L has the rank that stands above the noise and is refitted without shrinkage, and
            ``objective`` is that of stable pursuit. ``None`` is the exact pursuit.
        center: take each row's median off first, and add it to L, for data with a large offset.
        certify: whether a large matrix must prove ``tolerance`` by its duality gap. If not, and
            the matrix is noisy, it stops once the objective has settled, about 1e-3 above the
            optimum. ``None`` certifies any tolerance under the default.
        iterations, learn, tolerance, max_iterations, spectral, checkpoint, prox: as in
            :class:`OutlierPursuit`.

    Example:
        >>> import torch
        >>> from torchacos import PrincipalComponentPursuit
        >>> low_rank = torch.randn(200, 3) @ torch.randn(3, 300)
        >>> errors = 50 * torch.randn(200, 300) * (torch.rand(200, 300) < 0.05)
        >>> split = PrincipalComponentPursuit(columns=60, rows=60)(low_rank + errors)
        >>> bool((split.low_rank - low_rank).norm() < 1e-3 * low_rank.norm())
        True
    """

    title = "Principal Component Pursuit"
    penalty = ByEntry
    schedule = EntrySteps
    _result_type = EntryDecomposition

    def __init__(
        self,
        *,
        lam: float | None = None,
        columns: int | None = None,
        rows: int | None = None,
        iterations: int | None = None,
        learn: Sequence[str] = (),
        seed: int = 0,
        tolerance: float = 1e-4,
        max_iterations: int = 2000,
        spectral: str = "eigh",
        checkpoint: bool = False,
        noise: float | str | None = None,
        center: bool = False,
        certify: bool | None = None,
        prox: nn.Module | Sequence[nn.Module] | None = None,
    ) -> None:
        super().__init__(
            lam=lam,
            iterations=iterations,
            learn=learn,
            tolerance=tolerance,
            max_iterations=max_iterations,
            spectral=spectral,
            checkpoint=checkpoint,
            prox=prox,
        )
        self.columns = None if columns is None else check_count("columns", columns)
        self.rows = None if rows is None else check_count("rows", rows)
        self.seed = seed
        self.center = check_flag("center", center)
        self.noise = (
            noise
            if noise is None or noise == "auto"
            else check_positive('noise, unless "auto",', noise)
        )
        self.certify = None if certify is None else check_flag("certify", certify)

    def default_lam(self, rows: int, columns: Tensor) -> Tensor:
        return columns.clamp_min(rows).rsqrt()

    def plan(self, like: Tensor) -> Admm:
        certify = self.tolerance < _DEFAULT_TOLERANCE if self.certify is None else self.certify
        return replace(super().plan(like), certify=certify)

    def forward(
        self,
        matrix: Tensor,
        mask: Tensor | None = None,
        *,
        lam: Tensor | float | None = None,
        thresholds: Tensor | None = None,
    ) -> EntryDecomposition:
        """Split ``matrix``, (..., n1, n2), with the arguments of :class:`OutlierPursuit`."""
        if is_fx_proxy(matrix):
            return as_fx_leaf(self, matrix, mask, lam=lam, thresholds=thresholds)
        matrix, mask = as_observed(matrix, mask, complex_too=True)
        call = self._call(matrix, lam, thresholds)
        with diagnostics(self.adaptive), without_autocast(matrix.device):
            posed = self._pose(matrix, mask, call)
            solution, rank = self._whole(posed.data, mask, posed.call)
            if posed.excess is not None and self.adaptive:
                is_reached = _reaches_far_entries(posed, solution.low_rank)
                if is_reached.any():
                    posed = self._pose(matrix, mask, call, guard=~is_reached)
                    solution, rank = self._whole(posed.data, mask, posed.call)
            return self._flagged(posed, solution, rank)

    @torch.no_grad()
    def fit(self, matrix: Tensor, mask: Tensor | None = None) -> Cleaner:
        """Learn the basis and the noise of one (n1, n2), and return a module for new columns."""
        matrix, mask = as_observed(matrix, mask)
        if matrix.ndim != 2:
            raise ValueError(
                f"fit takes one matrix (n1, n2), got {tuple(matrix.shape)}: fit each by itself"
            )
        split = self(matrix, mask)
        data = in_result_precision(matrix)
        require_finite(sample_peak(data).isnan())
        centre = self._centre(data, mask)
        centre = torch.zeros_like(data[:, :1]) if centre is None else centre
        low_rank = split.low_rank - centre
        rank = int(split.rank)
        basis, singular, _ = torch.linalg.svd(low_rank, full_matrices=False)
        parts = masked(data - centre, mask), low_rank, mask, split.rank
        noise = wrong_from(*parts, self.noise, self.tolerance) / WRONG
        spread = singular[:rank] / math.sqrt(data.shape[1])
        return Cleaner(
            basis=basis[:, :rank], centre=centre, noise=noise.expand_as(centre), spread=spread
        )

    def split(self, data: Tensor, mask: Tensor | None) -> Solution:
        return self._whole(data, mask, Call(peak=data.new_ones(data.shape[:-2])))[0]

    def _centre(self, matrix: Tensor, mask: Tensor | None) -> Tensor | None:
        if not matrix.is_complex():
            if self.center:
                return median(matrix, mask).nan_to_num(0)
            _warn_of_offset(matrix, mask)
        elif self.center or (self.columns, self.rows, self.noise) != (None, None, None):
            raise ValueError(
                "columns, rows, noise and center are for real matrices: leave them out, since the "
                "exact pursuit takes complex ones"
            )
        return None

    def _brought_near(self, matrix: Tensor, mask: Tensor | None, lam: Tensor) -> Tensor:
        return entries_brought_near(matrix, mask)

    def _error_norm(self, errors: Tensor) -> Tensor:
        return errors.abs().sum((-2, -1))

    def _sampling(self, data: Tensor) -> Sampling:
        return Sampling.of(data, self.rows, self.columns, self.seed, self.noise is not None)

    def _seen_by_solver(self, data: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return self._sampling(data).sample(data, mask)

    def _problem(self, data: Tensor, mask: Tensor | None, call: Call) -> tuple[Problem, Admm]:
        problem, admm = super()._problem(data, mask, call)
        if self.noise is None or call.peak is None:  # ``solve`` is the exact pursuit
            return problem, admm
        if isinstance(self.noise, str):
            return problem, StableAdmm.like(admm, estimates_noise=True)
        sigma = self.noise / call.peak.nan_to_num(1).reshape(-1, 1, 1)
        return problem._replace(sigma=sigma), StableAdmm.like(admm, estimates_noise=False)

    def _solve_batch(self, problem: Problem, admm: Admm) -> Solution:
        return solve_exact(problem, admm)

    def _whole(self, data: Tensor, mask: Tensor | None, call: Call) -> tuple[Solution, Tensor]:
        """The solution for all of the rescaled matrix, and its rank."""
        sample, seen = self._seen_by_solver(data, mask)
        solved: Solution | StableSolution
        if self.noise is not None:
            problem, admm = self._problem(sample, seen, call)
            assert isinstance(admm, StableAdmm)
            solved = solve_stable(problem, admm)
            self._warn_if_short(solved.converged.reshape(data.shape[:-2]))
        elif self._needs_call(data, call):
            solved = self._solve(sample, seen, call)
        else:
            solved = self.solve(sample, seen)
        return self._extended(data, mask, call, solved)

    def _solved_at(self, state: State, admm: Admm, data: Tensor) -> Solution | StableSolution:
        if self.noise is None:
            return super()._solved_at(state, admm, data)
        return stable_solution(state, admm)

    def _extended(
        self, data: Tensor, mask: Tensor | None, call: Call, solved: Solution | StableSolution
    ) -> tuple[Solution, Tensor]:
        lam = self._lam(data, mask, call)
        return self._sampling(data).extended(data, mask, lam, solved, self.plan(lam))

    def _finish(self, posed: Posed, solved: Solution | StableSolution) -> EntryDecomposition:
        return self._flagged(posed, *self._extended(posed.data, posed.mask, posed.call, solved))

    def _flagged(self, posed: Posed, solution: Solution, rank: Tensor) -> EntryDecomposition:
        if self.noise is None:
            warn_if_empty(solution.low_rank, solution.objective)
        peak = posed.peak[..., None, None]
        noise = (
            self.noise if self.noise is None or isinstance(self.noise, str) else self.noise / peak
        )
        limit = wrong_from(posed.data, solution.low_rank, posed.mask, rank, noise, self.tolerance)
        low_rank = scaled_back(solution.low_rank, posed.peak, in_place=True).to(posed.given.dtype)
        # Errors that were brought near are far above the peak.
        unit = (
            peak if posed.excess is None else peak.maximum(posed.excess.detach()[..., None, None])
        )
        sparse, flagged, scores = errors_of(
            posed.given,
            low_rank,
            posed.mask,
            limit * peak,
            unit.nan_to_num(1),
            self.noise is not None,
        )
        return EntryDecomposition(
            low_rank=low_rank if posed.centre is None else low_rank + posed.centre,
            sparse=sparse,
            scores=scores,
            converged=solution.converged & ~posed.peak.isnan(),
            objective=posed.objective(solution.objective),
            rank=rank,
            flagged=flagged,
        )

    def _shortcuts(self, posed: Posed, iterate: Iterate) -> dict[str, Callable[[], Any]]:
        is_direct = self.noise is None and self._sampling(posed.data).is_whole
        return super()._shortcuts(posed, iterate) if is_direct else {}

    def extra_repr(self) -> str:
        sample = f"columns={self.columns}, rows={self.rows}"
        return f"{super().extra_repr()}, {sample}, noise={self.noise!r}"


@torch.no_grad()
def _reaches_far_entries(posed: Posed, low_rank: Tensor) -> Tensor:
    """In which samples L comes near to an entry that was brought near, and so was no error."""
    peak = posed.peak[..., None, None]
    is_reached = torch.zeros_like(posed.peak, dtype=torch.bool)
    for given, data, own in row_blocks(posed.given, posed.data, low_rank):
        sizes = data.abs()
        was_moved = given.abs() > (1 + 1e-4) * peak * sizes
        is_reached |= (was_moved & (2 * own.abs() > sizes)).flatten(-2).any(-1)
    return is_reached


@diagnostic
def _warn_of_offset(data: Tensor, mask: Tensor | None) -> None:
    rows, columns = (slice(None, None, max(side // 64, 1)) for side in data.shape[-2:])
    grid = ..., rows, columns
    some = data.detach()[grid]
    offset, varied, _ = dominance(
        some if mask is None else some.where(mask[grid], torch.nan)
    ).unbind(-1)
    warn_where((varied > 0) & (varied < _DOMINATED**2 * offset), DataWarning, _OFFSET)


_OFFSET = "an offset dominates the variation in {}, so L may be inexact: pass center=True"

"""Principal Component Pursuit (Candès, Li, Ma and Wright), exact or with noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._base.checks import as_observed, check_count, check_flag, check_positive
from .._base.diagnostics import (
    DataWarning,
    RankWarning,
    diagnostic,
    diagnostics,
    require_finite,
    warn_where,
)
from .._base.draws import random_stream, sized_constants
from .._base.naming import public
from .._base.numerics import (
    column_norms,
    largest_sizes,
    ones_for_zeros,
    result_dtype,
    to_working,
    without_autocast,
)
from .._base.results import EntryDecomposition
from .._base.runtime import size, surely_all, surely_none
from .._base.tuning import ROUNDING
from .._operators.embedding import embedded
from .._operators.linear import product, rescale, sample_peak, scaled_back, take_columns
from .._operators.random import random_subset
from .._operators.regression import WRONG, robust_weights
from .._operators.spectral import count_above, decompose, rank_above_noise
from .._operators.statistics import (
    dominance,
    median,
    quantile,
    thinned_live,
    typical_residual,
    typical_size,
)
from .._solvers.admm import Plan, Solution
from .._solvers.penalties import ByEntry
from .._solvers.pursuit import Pursuit, warn_if_empty
from .._solvers.stepper import Stepper
from .._solvers.steps import EntrySteps
from .cleaner import Cleaner
from .dispatch import solve_by_entry, solve_with_noise
from .refit import REWEIGHTINGS, leading_basis, noise_deviation, unshrunk

# Sampled rows and columns must each number this many times the rank.
_OVERSAMPLING = 5
_DEFAULT_TOLERANCE = 1e-4
_FAR = 30  # times the usual size of both its row and its column
_DOMINATED = 0.01  # the share of an offset under which the rest is lost to the tolerance
_LEAST_SINGULAR_VALUE = 0.1  # of L, as a share of μ


class _Split(NamedTuple):
    low_rank: Tensor
    objective: Tensor
    converged: Tensor
    rank: Tensor


@sized_constants(lambda count, total: [([count], None)], sizes=2)
def _draw(count: int, total: int, purpose: str, seed: int) -> tuple[np.ndarray]:
    return (random_subset(random_stream(seed, purpose), count, total),)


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
        iterations, learn, tolerance, max_iterations, spectral, checkpoint: as in
            :class:`OutlierPursuit`.

    Example:
        >>> low_rank = torch.randn(200, 3) @ torch.randn(3, 300)
        >>> errors = 50 * torch.randn(200, 300) * (torch.rand(200, 300) < 0.05)
        >>> split = PrincipalComponentPursuit(columns=60, rows=60)(low_rank + errors)
        >>> bool((split.low_rank - low_rank).norm() < 1e-3 * low_rank.norm())
        True
    """

    title = "Principal Component Pursuit"
    penalty = ByEntry
    schedule = EntrySteps

    _solve_batch = staticmethod(solve_by_entry)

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
    ) -> None:
        super().__init__(
            lam=lam,
            iterations=iterations,
            learn=learn,
            tolerance=tolerance,
            max_iterations=max_iterations,
            spectral=spectral,
            checkpoint=checkpoint,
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

    def plan(self, like: Tensor) -> Plan:
        certify = self.tolerance < _DEFAULT_TOLERANCE if self.certify is None else self.certify
        return super().plan(like)._replace(certify=certify)

    def forward(self, matrix: Tensor, mask: Tensor | None = None) -> EntryDecomposition:
        """Split ``matrix`` (..., n1, n2), real or complex. ``mask`` is true where observed."""
        return cast(EntryDecomposition, super().forward(matrix, mask))

    def _decomposition(
        self, matrix: Tensor, mask: Tensor | None, stepper: Stepper | None
    ) -> EntryDecomposition:
        if matrix.is_complex():
            return self._complex_decomposition(matrix, mask, stepper)
        with diagnostics(self.adaptive), without_autocast(matrix.device):
            given = to_working(matrix)
            dtype = result_dtype(matrix)
            centre = self._centre(given, mask)
            given = _masked(given - centre, mask) if self.center else given
            near, (low_rank, objective, converged, rank) = self._split_near(given, mask, stepper)
            residual = _masked(given - low_rank, mask)
            flagged = residual.abs() > self._wrong_from(near, residual, mask, rank)
            sparse = residual if self.noise is None else residual * flagged
            rescaled, peak, _ = rescale(sparse)
            scores = scaled_back(column_norms(rescaled), peak)
        low_rank = low_rank + centre if self.center else low_rank
        low_rank, sparse, scores, objective = (
            part.to(dtype) for part in (low_rank, sparse, scores, objective)
        )
        return EntryDecomposition(low_rank, sparse, scores, converged, objective, rank, flagged)

    def _complex_decomposition(
        self, matrix: Tensor, mask: Tensor | None, stepper: Stepper | None
    ) -> EntryDecomposition:
        if self.center or (self.columns, self.rows, self.noise) != (None, None, None):
            raise ValueError(
                "columns, rows, noise and center are for real matrices: leave them out, since the "
                "exact pursuit takes complex ones"
            )
        split = super()._complex_decomposition(matrix, mask, stepper)
        low_rank, _, _ = rescale(embedded(split.low_rank.detach()))
        rank = (count_above(low_rank, 3 * self.tolerance) + 1) // 2
        moduli = split.sparse.detach().abs()
        flagged = moduli > self._wrong_from(matrix.abs(), moduli, mask, rank)
        return EntryDecomposition(
            split.low_rank,
            split.sparse,
            split.scores,
            split.converged,
            split.objective,
            rank,
            flagged,
        )

    @torch.no_grad()
    def fit(self, matrix: Tensor, mask: Tensor | None = None) -> Cleaner:
        """Learn the basis and the noise of one (n1, n2), and return a module for new columns."""
        matrix, mask = as_observed(matrix, mask)
        if matrix.ndim != 2:
            raise ValueError(
                f"fit takes one matrix (n1, n2), got {tuple(matrix.shape)}: fit each by itself"
            )
        split = self(matrix, mask)
        data = matrix.to(result_dtype(matrix))
        require_finite(sample_peak(data).isnan())
        centre = self._centre(data, mask)
        low_rank = split.low_rank - centre
        rank = int(split.rank)
        basis, singular, _ = torch.linalg.svd(low_rank, full_matrices=False)
        noise = (
            self._wrong_from(data - centre, _masked(data - split.low_rank, mask), mask, split.rank)
            / WRONG
        )
        spread = singular[:rank] / math.sqrt(data.shape[1])
        return Cleaner(
            basis=basis[:, :rank], centre=centre, noise=noise.expand_as(centre), spread=spread
        )

    def split(self, data: Tensor, mask: Tensor | None) -> Solution:
        return Solution(*self._split(data, mask, data.new_ones(data.shape[:-2]), None)[:3])

    def _centre(self, data: Tensor, mask: Tensor | None) -> Tensor:
        if self.center:
            return median(data, mask).nan_to_num(0)
        _warn_of_offset(data, mask)
        return torch.zeros_like(data[..., :1])

    def _split_near(
        self, given: Tensor, mask: Tensor | None, stepper: Stepper | None
    ) -> tuple[Tensor, _Split]:
        """The data with far entries, such as fill values, brought near; and the split in its units.

        That leaves L as it is, unless L reaches them, and keeps them from using up the tolerance.
        """
        near = _brought_near(given, mask)
        for _ in range(2):
            data, peak, non_finite = rescale(near)
            solved = self._split(data, mask, peak, stepper)
            low_rank = scaled_back(solved.low_rank, peak)
            if (
                near is given
                or not self.adaptive
                or not ((near != given) & (2 * low_rank.abs() > near.abs())).any()
            ):
                break
            near = given
        if self.noise is None:
            warn_if_empty(solved.low_rank, solved.objective)
        objective = scaled_back(solved.objective, peak)
        if near is not given:
            lam = self._problem(given, mask).lam.reshape(objective.shape)
            objective = objective + lam * ByEntry.norm(given - near)
        return near, _Split(low_rank, objective, solved.converged & ~non_finite, solved.rank)

    def _split(
        self, data: Tensor, mask: Tensor | None, peak: Tensor, stepper: Stepper | None
    ) -> _Split:
        n1, n2 = map(size, data.shape[-2:])
        height = min(self.rows or n1, n1)
        width = min(self.columns or n2, n2)
        if (height, width) == (n1, n2):
            return self._whole(data, mask, peak, stepper)
        (rows,) = _draw(data.device, torch.int64, height, n1, "rows", self.seed)
        (columns,) = _draw(data.device, torch.int64, width, n2, "columns", self.seed)
        sample = take_columns(data, columns)
        seen = None if mask is None else take_columns(mask, columns)
        solved = self._whole(sample, seen, peak, stepper)
        basis, rank = self._basis(
            solved, _masked(sample - solved.low_rank, seen), min(height, width)
        )
        seen = None if mask is None else mask.index_select(-2, rows)
        weights = robust_weights(
            basis.index_select(-2, rows), data.index_select(-2, rows), seen, REWEIGHTINGS
        )
        low_rank = basis @ weights
        lam = self._problem(data, mask).lam.reshape(rank.shape)
        objective = _nuclear_norm(basis.detach().mT @ basis @ weights) + lam * ByEntry.norm(
            _masked(data - low_rank, mask)
        )
        return _Split(low_rank, objective, solved.converged, rank)

    def _whole(
        self, data: Tensor, mask: Tensor | None, peak: Tensor, stepper: Stepper | None
    ) -> _Split:
        if self.noise is None:
            solved = self._solve_by(stepper, data, mask)
            return _Split(*solved, count_above(solved.low_rank, 3 * self.tolerance))
        if data.shape[-2] > data.shape[-1]:
            turned = self._whole(
                data.mT.contiguous(), None if mask is None else mask.mT, peak, stepper
            )
            return turned._replace(low_rank=turned.low_rank.mT)
        problem = self._problem(data, mask)
        sigma = (
            None
            if isinstance(self.noise, str)
            else self.noise / peak.nan_to_num(1).reshape(-1, 1, 1)
        )
        plan = self.plan(data) if stepper is None else stepper.one_deeper(self.plan(data))
        solved, mu = solve_with_noise(problem, plan, sigma)
        low_rank, objective, converged = self._reported(solved, data.shape)
        spectrum = decompose(low_rank, self.spectral)
        least = (
            _LEAST_SINGULAR_VALUE * mu.reshape(*peak.shape, 1)
        ).square() + ROUNDING**2 * spectrum.values[..., -1:]
        rank = (spectrum.values > least).sum(-1)
        basis = leading_basis(
            spectrum, rank, data.shape[-2], of_transpose=False, looks=self.adaptive
        )
        return _Split(
            unshrunk(data, mask, low_rank, basis, rank, _rounding(data, mask)),
            objective,
            converged,
            rank,
        )

    def _basis(self, solved: _Split, errors: Tensor, sampled: int) -> tuple[Tensor, Tensor]:
        """The basis of the sampled columns' L, and its rank."""
        low_rank = solved.low_rank
        rank = solved.rank
        tall = low_rank.shape[-2] > low_rank.shape[-1]
        spectrum = decompose(low_rank.mT if tall else low_rank, self.spectral)
        if self.noise is None:
            usual = quantile(errors.detach().abs().flatten(-2), 0.7)
            noise = usual.square() * max(size(errors.shape[-2]), size(errors.shape[-1]))
            rank = rank_above_noise(spectrum, noise, 10 * self.tolerance)
        warn_where(_OVERSAMPLING * rank > sampled, RankWarning, _TOO_FEW)
        basis = leading_basis(spectrum, rank, sampled // 2, of_transpose=tall, looks=self.adaptive)
        return basis, rank.clamp_max(basis.shape[-1])

    def _wrong_from(
        self, data: Tensor, residual: Tensor, mask: Tensor | None, rank: Tensor
    ) -> Tensor:
        """The size of residual from which an entry is flagged, (..., 1, 1)."""
        data = data.detach()
        residual = residual.detach()
        live = thinned_live(data, mask)
        if self.noise is None:  # L takes up much of any noise, and is right to the tolerance alone
            error = 100 * self.tolerance * ones_for_zeros(typical_size(data, mask, 0.7))
            return (2 * WRONG * typical_residual(residual, live, 0.7)).maximum(error)
        if isinstance(self.noise, str):
            return WRONG * noise_deviation(residual, mask, live, rank, _rounding(data, mask))
        return torch.full_like(data[..., :1, :1], WRONG * self.noise)

    def extra_repr(self) -> str:
        sample = f"columns={self.columns}, rows={self.rows}"
        return f"{super().extra_repr()}, {sample}, noise={self.noise!r}"


def _masked(values: Tensor, mask: Tensor | None) -> Tensor:
    return values if mask is None else values * mask


def _rounding(data: Tensor, mask: Tensor | None) -> Tensor:
    return 10 * ROUNDING * ones_for_zeros(typical_size(data.detach(), mask, 0.7))


def _brought_near(data: Tensor, mask: Tensor | None) -> Tensor:
    """``data`` itself, if no entry is far larger than both its row's and its column's others."""
    values = data.detach()
    if surely_all(
        largest_sizes(values, (-2, -1)) <= _FAR * typical_size(values, mask, 0.7)[..., 0, 0]
    ):
        return data
    sizes = values.abs().where(values != 0, torch.nan)
    bound = _FAR * quantile(sizes, 0.7).maximum(quantile(sizes.mT, 0.7).mT)
    far = (sizes > bound) & (sizes < torch.inf)
    return data if surely_none(far) else (bound * values.sign()).where(far, data)


@diagnostic
def _warn_of_offset(data: Tensor, mask: Tensor | None) -> None:
    steps = [max(side // 64, 1) for side in data.shape[-2:]]
    some = data.detach() if mask is None else data.detach().where(mask, torch.nan)
    offset, varied, _ = dominance(some[..., :: steps[0], :: steps[1]]).unbind(-1)
    warn_where((varied > 0) & (varied < _DOMINATED**2 * offset), DataWarning, _OFFSET)


def _nuclear_norm(matrix: Tensor) -> Tensor:
    _, values, vectors = decompose(matrix)
    gains = (values > ROUNDING**2 * values[..., -1:]) * values.clamp_min(1e-30).rsqrt()
    polar = product(vectors * gains.unsqueeze(-2) @ vectors.mT, matrix.detach())
    return (polar * matrix).sum((-2, -1))


_TOO_FEW = (
    "the sample is too small for the rank of {}, so L may be wrong: raise columns and rows to at "
    "least five times the rank"
)
_OFFSET = "an offset dominates the variation in {}, so L may be inexact: pass center=True"

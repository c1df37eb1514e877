"""Step 1: from the sampled columns to the projector off their subspace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._base import tuning
from .._base.checks import check_count, check_flag, check_positive
from .._base.diagnostics import DataWarning, RankWarning, diagnostic, diagnostics, warn_where
from .._base.draws import device_constants
from .._base.naming import public
from .._base.numerics import (
    column_dots,
    ones_for_zeros,
    result_dtype,
    widen,
    without_autocast,
)
from .._base.results import register_result
from .._base.runtime import surely_all, surely_none
from .._kernels import accelerated, cuda
from .._operators.linear import MaskedMatrix, rescale, scaled_back
from .._operators.polynomials import trace
from .._operators.spectral import (
    complement_projector,
    decompose,
    numerical_rank,
    rank_above_noise,
    rank_by_energy,
    resolvent,
)
from .._operators.statistics import quantile
from .._safeguards.clustered import clustered_outliers
from .._safeguards.exact import exact_span
from .._safeguards.repeats import (
    Screen,
    absorb_padding,
    clip_long_columns,
    distinct_columns,
    screen_columns,
    warn_if_few,
)
from .part import Part, settings_of, solve_sample

_TRIMMING_ROUNDS = 4


@public()
@dataclass(frozen=True)
class Subspace:
    """What ``learn_subspace`` makes of step 1's measurements.

    Attributes:
        projector: P⊥, (..., m, m), which removes the subspace from a sketched column.
        rank: the subspace's dimension, (...,).
        exact: whether the sampled inliers lie in it to rounding error, (...,).
        converged, degenerate, objective: as in :class:`Detection`.
        sample: the measurements ΦMS themselves, (..., m, n).
        observed: which of them were observed, or ``None`` for all.
        counted: the sampled columns that count in statistics, (..., n), or ``None`` for all.
    """

    projector: Tensor
    rank: Tensor
    exact: Tensor
    converged: Tensor
    degenerate: Tensor
    objective: Tensor
    sample: Tensor
    observed: Tensor | None
    counted: Tensor | None = None


register_result(Subspace)


@public("torchacos.parts")
class Sample(NamedTuple):
    """What a learner is given."""

    data: Tensor  # (..., m, n): finite, at most 1 in size, and zero where it does not count
    observed: Tensor | None
    kept: Tensor | None  # the columns that count, (..., n), or None for all
    warn: bool  # whether the caller wants to hear of data that misleads the method

    def keeping(self, kept: Tensor) -> "Sample":
        kept = kept if self.kept is None else kept & self.kept
        return self._replace(data=self.data * kept.unsqueeze(-2), kept=kept)


@public("torchacos.parts")
class Span(NamedTuple):
    """What a learner returns: the first fields of a :class:`~torchacos.Subspace`."""

    projector: Tensor
    rank: Tensor
    exact: Tensor
    converged: Tensor
    degenerate: Tensor
    objective: Tensor


Learner = Callable[[Any, Sample], Span]


class _Fit(NamedTuple):
    span: Span
    filled: Tensor  # the sample, with its missing entries filled in
    # The two ways in which the span is degenerate.
    is_empty: Tensor
    is_full: Tensor | None


@public("torchacos.parts")
@dataclass
class PursuitLearner(Part):
    """The paper's step 1: the span of the L that Outlier Pursuit finds.

    ``energy``, ``ridge``, ``trim`` and ``rank`` are as in :class:`~torchacos.SACOS`.

    Example:
        >>> from torchacos import SACOS
        >>> SACOS(100, 20, energy=0.9).learner
        PursuitLearner(energy=0.9, ridge=None, trim=False, rank=None)
    """

    energy: float | None = None
    ridge: float | None = None
    trim: bool = False
    rank: int | None = None

    def __post_init__(self) -> None:
        self.energy = None if self.energy is None else check_positive("energy", self.energy, 1)
        self.ridge = None if self.ridge is None else check_positive("ridge", self.ridge)
        self.trim = check_flag("trim", self.trim)
        self.rank = None if self.rank is None else check_count("rank", self.rank)
        if [self.energy, self.ridge, self.rank].count(None) < 2:
            raise ValueError("energy, ridge and rank each decide the subspace: pass one of them")

    @property
    def keeps_whole_span(self) -> bool:
        return self.energy is None and self.ridge is None and self.rank is None

    def forward(self, solver: nn.Module, sample: Sample) -> Span:
        whole = self.keeps_whole_span
        if whole:
            sample = sample._replace(data=clip_long_columns(sample.data, tuning.LONGEST_COLUMN))
        fit = self._learn(solver, sample)
        for _ in range(_TRIMMING_ROUNDS if self.trim else 0):
            group = clustered_outliers(fit.filled, fit.span.projector, fit.span.rank)
            if surely_none(group):
                break
            sample = sample.keeping(~group)
            fit = self._learn(solver, sample)
        with diagnostics(settings_of(solver).adaptive):
            if fit.is_full is not None:
                warn_where(fit.is_full, RankWarning, FULL)
            warn_where(fit.is_empty, RankWarning, _EMPTY)
            if whole and sample.warn:
                self._warn_of_sample(fit.span, sample._replace(data=fit.filled))
        return fit.span

    @diagnostic
    def _warn_of_sample(self, span: Span, sample: Sample) -> None:
        rows, columns = sample.data.shape[-2:]
        count = columns if sample.kept is None else sample.kept.sum(-1)
        needs = _columns_needed(span.rank.device, torch.int64, rows)
        if_exact, if_noisy = (each[span.rank] for each in needs)
        enough = if_exact.where(span.exact, if_noisy)
        few = (count < enough) & ~span.degenerate
        warn_where(few, RankWarning, _FEW)
        joined = clustered_outliers(sample.data, span.projector, span.rank).any(-1)
        warn_where(
            joined & ~(span.degenerate | few),
            DataWarning,
            _STILL_CLUSTERED if self.trim else CLUSTERED,
        )

    def _learn(self, solver: nn.Module, sample: Sample) -> _Fit:
        data, observed, kept, _ = sample
        settings = settings_of(solver)
        low_rank, objective, converged = solve_sample(solver, data, observed, kept)
        filled = data if observed is None else data.where(observed, low_rank)
        cut = self.energy, self.ridge, self.rank, settings.tolerance, settings.spectral
        projector, rank = span_of(low_rank, filled if self.ridge is None else data, kept, *cut)
        exact = torch.zeros_like(converged)
        unexplained = objective
        if self.keeps_whole_span and settings.adaptive and observed is None:
            least_sine = tuning.SOLVED_SINE * settings.tolerance
            projector, rank, exact = exact_span(
                data, kept, projector, rank, least_sine, settings.spectral
            )
            unexplained = objective * ~exact
        is_empty = (rank == 0).logical_and(unexplained)
        is_full = None
        degenerate = is_empty
        if self.ridge is None:  # a ridge never fills the sketch
            is_full = rank == data.shape[-2]
            degenerate = is_empty | is_full
        span = Span(projector, rank, exact, converged, degenerate, objective)
        return _Fit(span, filled, is_empty, is_full)


@device_constants
def _columns_needed(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """For each rank: to span the subspace, and also to keep their noise out of it."""
    ranks = np.arange(rows + 1)
    spanning = np.minimum(3 * ranks + 4, rows)
    return spanning, np.where(3 * ranks < 2 * rows, spanning, 4 * ranks)


def learn_from(
    sample: MaskedMatrix,
    learner: Learner,
    pursuit: nn.Module,
    screen: Screen | None,
    weights: Tensor | None = None,
) -> Subspace:
    """The subspace of the columns that pass the ``screen``, each times its weight, (..., n).

    A column of weight zero is as if it were not there.
    """
    matrix, observed = sample
    with without_autocast(matrix.device):
        data, peak, non_finite = rescale(matrix.to(result_dtype(matrix)))
        counted = kept = padded = None
        if screen is not None and not surely_all(distinct := distinct_columns(data)):
            counted, kept, padded = screen_columns(data, distinct, *screen)
        if weights is not None:
            present = (weights > 0).expand_as(data[..., 0, :])
            counted = present if counted is None else counted & present
            kept = present if kept is None else kept & present
        if weights is not None and weights.is_floating_point():
            data, weighted_peak, _ = rescale(data * weights.to(data).unsqueeze(-2))
            peak = peak * weighted_peak
            non_finite = non_finite | weighted_peak.isnan()
        given = Sample(data, observed, None, screen is not None)
        span = learner(pursuit, given if kept is None else given.keeping(kept))
        projector = span.projector
        rank = span.rank
        if screen is not None and padded is not None and not surely_none(padded):
            projector, rank = absorb_padding(projector, rank, screen.phi, padded)
    if counted is not None and screen is not None:
        warn_if_few(counted, matrix.shape[-2])
    projector = projector.to(matrix.dtype).masked_fill(non_finite[..., None, None], torch.nan)
    objective = scaled_back(span.objective, peak).to(matrix.dtype)
    status = span.exact, span.converged & ~non_finite, span.degenerate
    return Subspace(projector, rank, *status, objective, matrix, observed, counted)


@accelerated(cuda=cuda.solvers.span_of)
def span_of(
    low_rank: Tensor,
    data: Tensor,
    kept: Tensor | None,
    energy: float | None,
    ridge: float | None,
    rank: int | None,
    tolerance: float,
    spectral: str,
) -> tuple[Tensor, Tensor]:
    """P⊥, (..., m, m), and its rank: by ``energy``, ``ridge`` or ``rank``, or above the noise."""
    if ridge is not None:
        squared_norm = widen(ones_for_zeros(data.square().sum((-2, -1), keepdim=True)))
        projector = resolvent(low_rank, ridge * squared_norm, spectral)
        return projector, (data.shape[-2] - trace(projector.detach())).round().long()
    spectrum = decompose(low_rank, spectral)
    if rank is not None:
        ranks = numerical_rank(spectrum).clamp_max(rank)
    elif energy is not None:
        ranks = rank_by_energy(spectrum, energy)
    else:
        sparse = data - low_rank
        rows, columns = sparse.shape[-2:]
        count = columns if kept is None else kept.sum(-1, keepdim=True)
        inlier_squares = quantile(column_dots(sparse, sparse).detach(), tuning.NOISE_QUANTILE, kept)
        # The squared singular value that the inliers' share of C would have.
        noise = inlier_squares.nan_to_num(0) * count / rows
        ranks = rank_above_noise(spectrum, noise, tolerance)
    return complement_projector(spectrum, ranks), ranks


_EMPTY = (
    "λ leaves no low-rank part in {}, so the scores mean nothing: raise lam, or sample more columns"
)
FULL = (
    "the estimated rank fills the sketch in {}, so the scores mean nothing: raise sketch_size, "
    "lower lam, or set energy, ridge or rank"
)
_FEW = (
    "too few columns were sampled for the rank of {}, so the flags are unreliable: raise "
    "column_rate, or if that is 1, lower lam or set ridge"
)
CLUSTERED = (
    "a cluster of similar columns has joined the subspace in {}, and so is not flagged: if they "
    "are outliers, pass trim=True"
)
_STILL_CLUSTERED = (
    "trim=True left some clusters of similar columns in the subspace of {}: lower lam"
)

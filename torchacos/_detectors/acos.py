"""ACOS: Algorithm 1 of Li and Haupt."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._base.checks import (
    as_tensor,
    as_valid,
    check_choice,
    check_count,
    check_learn,
    check_measurements,
    check_positive,
)
from .._base.diagnostics import ConvergenceWarning, DataWarning, diagnostic, diagnostics, warn_where
from .._base.draws import fixed_float, random_stream
from .._base.naming import public
from .._base.numerics import flatten_batch, ones_for_zeros, without_autocast
from .._base.results import ColumnScores, Detection
from .._base.runtime import as_count, as_fx_leaf, if_given, is_fx_proxy, size
from .._base.tuning import MAD_TO_DEVIATION, ROUNDING
from .._operators.chunks import Chunks
from .._operators.compression import (
    COMPRESSIONS,
    Compression,
    DenseCompression,
    draw_compression,
    whitened,
)
from .._operators.linear import MaskedMatrix, product, product_by_sample, rescale, scaled_back
from .._operators.prox import magnitudes
from .._operators.random import own_matrix
from .._operators.sparse import Sparse
from .._operators.statistics import median
from .._solvers.ista import Lasso, solve_lasso
from .._solvers.steps import IstaSteps, table_of
from .detector import LEARNED, Detector, as_groups
from .part import settings_of
from .preparation import Columns, Prepared, sketch_of
from .scores import RobustThreshold, residuals, undecided_columns
from .sketch import Indices
from .subspace import Subspace

_OWN_COMPRESSION = ("compression_matrix", "compression_whitener", "compression_orthonormal")
_DEFAULT_ISTA_ITERATIONS = 200


# Outliers no larger than the inliers are often missed once a threshold is this share of their size.
_HIGH_THRESHOLD = 0.2


def _own_compression(matrix: Tensor) -> dict[str, Tensor]:
    parts = whitened(matrix.cpu().numpy().astype(float))
    return dict(zip(_OWN_COMPRESSION, map(matrix.new_tensor, parts), strict=True))


@diagnostic
def _warn_of_misses(rounding: Tensor, threshold: Tensor, floor: Tensor, batch: torch.Size) -> None:
    high = _HIGH_THRESHOLD * rounding / (ROUNDING / 10)
    warn_where((threshold > high).view(batch), DataWarning, _NOISY)
    warn_where(((floor > high / 10) & (floor > threshold)).view(batch), DataWarning, _DWARFED)


def _noise_gains(p: int, n2: int, support: Tensor | None) -> tuple[Any, Any]:
    """The factors on a column's noise: in Qᵀy, and in the solution."""
    if support is None:
        return math.sqrt(p / n2), math.sqrt(n2 / p)
    count = support.sum(-1, keepdim=True).clamp_min(1)
    return (p * count).sqrt() / n2, (count / p).sqrt().clamp_min(1)


def _sizes_in(solution: Tensor, groups: Tensor | None, support: Tensor | None) -> Tensor:
    """Each column's size, or the root mean square over its group's members that are no padding."""
    sizes = magnitudes(solution, groups)
    if groups is None or support is None:
        return sizes
    return sizes / ones_for_zeros(magnitudes(support.to(sizes), groups)) * support


@public()
class ACOS(Detector):
    """Find outlier columns from ΦMS and p more numbers, which can be a few percent of M.

    Step 1 is that of :class:`SACOS`. Step 2 measures y = φ P⊥ Φ M Aᵀ, to which inliers add
    nothing, and a LASSO finds the few columns that explain y.

    Args:
        measurements: p, as a count (at most n2 are taken) or as a float, a share of n2.
        compression: A: ``"gaussian"``, ``"rademacher"``, ``"sparse"``, a (p, n2) matrix, or
            ``"fft"``, which needs no p×n2 array.
        penalty: the LASSO's, as a share of the one that gives all zeros. ``None`` sets it from
            the noise that step 1 saw.
        ista_iterations: ``K`` runs exactly K ISTA iterations. ``None`` runs each sample to a
            tolerance, or 200 iterations if ``iterations`` is set.

    The other arguments are those of :class:`SACOS`. The result's shapes are too.

    Example:
        >>> import torch
        >>> from torchacos import ACOS, planted_matrix
        >>> planted = planted_matrix(100, 1000, rank=5, outliers=10)
        >>> found = ACOS(100, 10, 100)(planted.matrix)
        >>> torch.equal(found.outliers, planted.outliers)
        True
        >>> found.measurements / planted.matrix.numel() < 0.025
        True
    """

    probe: Tensor
    _first_compression: Tensor | None = None

    def __init__(
        self,
        in_features: int,
        sketch_size: int,
        measurements: int | float,
        *,
        column_rate: float = 0.2,
        lam: float | None = None,
        energy: float | None = None,
        sketch: str | Tensor = "gaussian",
        iterations: int | None = None,
        learn: Sequence[str] = (),
        seed: int = 0,
        columns: int | Indices | None = None,
        max_columns: int | None = None,
        ridge: float | None = None,
        threshold: float = 4.0,
        tolerance: float = 1e-3,
        max_iterations: int = 2000,
        spectral: str = "eigh",
        checkpoint: bool = False,
        compression: str | Tensor = "gaussian",
        penalty: float | None = None,
        ista_iterations: int | None = None,
        center: bool = False,
        scale: bool = False,
        trim: bool = False,
        rank: int | None = None,
        pursuit: nn.Module | None = None,
        sampler: Callable[..., Tensor] | None = None,
        learner: Callable[..., Any] | None = None,
        cutoff: Callable[..., Tensor] | None = None,
    ) -> None:
        learn = check_learn(learn, LEARNED)
        # Unless the detector unrolls its own pursuit, "steps" are ISTA's alone.
        is_for_ista = iterations is None and (ista_iterations is not None or pursuit is not None)
        super().__init__(
            in_features,
            sketch_size,
            column_rate=column_rate,
            lam=lam,
            energy=energy,
            sketch=sketch,
            iterations=iterations,
            learn=[name for name in learn if not (name == "steps" and is_for_ista)],
            seed=seed,
            columns=columns,
            max_columns=max_columns,
            ridge=ridge,
            threshold=threshold,
            tolerance=tolerance,
            max_iterations=max_iterations,
            spectral=spectral,
            checkpoint=checkpoint,
            center=center,
            scale=scale,
            trim=trim,
            rank=rank,
            pursuit=pursuit,
            sampler=sampler,
            learner=learner,
            cutoff=cutoff,
        )
        self.learn = learn
        self.measurements = check_measurements(measurements)
        self.penalty = None if penalty is None else check_positive("penalty", penalty, 1)
        self.register_buffer("probe", self._drawn_probe().to(self.sketch.device))
        self._set_compression(compression)
        self.steps = None
        if ista_iterations is not None or not self.adaptive:
            depth = _DEFAULT_ISTA_ITERATIONS if ista_iterations is None else ista_iterations
            self.steps = IstaSteps(check_count("ista_iterations", depth), "steps" in self.learn)
        elif "steps" in learn:
            raise ValueError("learn=('steps',) needs a fixed depth: set ista_iterations, say to 50")

    def _drawn_probe(self) -> Tensor:
        probe = random_stream(self.seed, "probe").standard_normal((1, self.sketch_size))
        return torch.from_numpy(probe.astype("f4"))

    def _initial_values(self) -> dict[str, Tensor]:
        values = super()._initial_values() | {"probe": self._drawn_probe()}
        if self._first_compression is not None:
            values |= _own_compression(self._first_compression)
        return values

    def _set_compression(self, compression: str | Tensor) -> None:
        self.compression = None
        if isinstance(compression, str):
            self.compression = check_choice("compression", compression, COMPRESSIONS)
            return
        if not isinstance(self.measurements, int):
            raise ValueError("with a compression matrix, measurements must be its number of rows")
        matrix = own_matrix("compression", compression, self.measurements)
        self._first_compression = matrix.cpu()
        for name, part in _own_compression(matrix).items():
            self.register_buffer(name, part)

    def forward(
        self,
        matrix: Tensor,
        mask: Tensor | None = None,
        *,
        columns: Indices | None = None,
        groups: Indices | None = None,
        weights: Tensor | None = None,
        valid: Tensor | None = None,
        sketched: bool = False,
        scores_only: bool = False,
    ) -> Any:
        """Score the columns of ``matrix``, (..., n1, n2), with the arguments of :class:`SACOS`."""
        options = {"columns": columns, "groups": groups, "weights": weights, "valid": valid}
        call = partial(as_fx_leaf, self) if is_fx_proxy(matrix) else self._call
        return call(matrix, mask, **options, sketched=sketched, scores_only=scores_only)

    def _both_steps(self, prepared: Prepared, groups: Indices | None, scores_only: bool) -> Any:
        """Algorithm 1."""
        data, phi = prepared[:2]
        options = {"groups": groups, **if_given(valid=prepared.valid)}
        subspace = self._first_step(prepared, None, screens=not scores_only)  # the span of ΦMS
        # Step 2: the sparsest c for which c Aᵀ = φ P⊥ Φ M Aᵀ.
        if isinstance(data, Chunks):
            result = self._detect(subspace, sketch_of(self, data, phi), **options)
        elif phi is None or data.mask is not None or isinstance(data.matrix, Sparse):
            sketch, observed = sketch_of(self, data, phi)
            result = self.detect_in_sketch(subspace, sketch, observed, **options)
        else:
            row, compress = self.second_operators(subspace, data.n2)  # φ P⊥ Φ, and A
            probed = product_by_sample(row[..., None, :], data.matrix)[..., 0, :]
            result = self.detect(subspace, compress(probed), data.n2, **options)
        if scores_only:
            return ColumnScores(
                result.scores, result.converged, result.degenerate, result.objective
            )
        return result

    def second_operators(self, subspace: Subspace, n2: int) -> tuple[Tensor, Compression]:
        """Step 2 asks for the p numbers ``row @ M @ Aᵀ``. Return the row, (..., n1), and A.

        A is a function from (..., n2) to (..., p), whose ``to_dense()`` is the (p, n2) matrix.
        """
        phi = self.sketcher().phi().to(subspace.projector)
        row = product(product(self.probe.clone(), subspace.projector), phi)[..., 0, :]
        return row, self._compression(n2, row)

    def detect(
        self,
        subspace: Subspace,
        measured: Tensor,
        n2: int,
        *,
        groups: Indices | None = None,
        valid: Tensor | None = None,
    ) -> Detection:
        """Step 2: score all n2 columns from the p numbers ``measured``, (..., p).

        The columns that are not ``valid``, (..., n2), must have added nothing to those.
        """
        measured = as_tensor("measured", measured)
        batch = subspace.rank.shape
        p = self._count(n2)
        if measured.shape != (*batch, p):
            raise ValueError(
                f"expected measured of shape {(*batch, p)}, got {tuple(measured.shape)}"
            )
        labels = as_groups(groups, n2, measured.device)
        valid = as_valid(valid, (*batch, 1, n2), measured.device)
        support = None if valid is None else flatten_batch(valid, 1)
        with diagnostics(self.steps is None), without_autocast(measured.device):
            target = measured.to(subspace.projector)
            with diagnostics(self.adaptive):
                target, peak, non_finite = rescale(target[..., None, :])
            compression = self._compression(n2, target)
            lasso = Lasso(compression, compression.whiten(target.reshape(-1, p)), labels, support)
            spill, levels = self._noise_of(subspace)
            # Not finite for a sample with NaN, or where y is next to nothing.
            levels = (levels / peak.nan_to_num(1)[..., None]).reshape(-1, 2).nan_to_num(1, 1, 1)
            rounding, noise = levels.split(1, 1)
            in_measured, in_solution = _noise_gains(p, n2, support)
            solution, converged = self._solve(lasso, rounding * in_measured, noise * in_measured)
            sizes = _sizes_in(solution, labels, support)
            floor = 10 * ROUNDING * sizes.amax(-1, keepdim=True)
            if self.energy is None and self.ridge is None and self.rank is None:
                _warn_of_misses(rounding, 4 * noise * in_solution, floor, batch)
            scores = scaled_back(sizes.reshape(*batch, n2), peak)
            noise_scores = (flatten_batch(spill, 1) * in_solution).reshape(spill.shape)
            threshold = self._threshold(scores.detach(), noise_scores, subspace, valid)
            outliers = (scores > threshold) & (sizes > floor).reshape(scores.shape)
        converged = converged.reshape(batch)
        with diagnostics(self.steps is None):
            limit = settings_of(self.pursuit).max_iterations
            warn_where(
                ~converged,
                ConvergenceWarning,
                f"step 2 did not converge on {{}} in max_iterations={limit}: "
                "raise it or penalty, or take more measurements if there are many outliers",
            )
        return Detection(
            scores=scores,
            outliers=outliers,
            undecided=scores.isnan(),
            rank=subspace.rank,
            converged=subspace.converged & converged & ~non_finite,
            degenerate=subspace.degenerate,
            objective=subspace.objective,
            measurements=as_count(self.sketch_size * subspace.sample.shape[-1] + p),
        )

    def _threshold(
        self, scores: Tensor, noise: Tensor, subspace: Subspace, valid: Tensor | None
    ) -> Tensor:
        """In the units of the scores.

        Most of a LASSO's scores are exactly zero, and have no spread for the median's rule. So that
        rule gets the ``noise`` of the sampled columns, with both signs, since c's mean nothing.
        """
        inexact = torch.zeros_like(subspace.exact)
        if isinstance(self.cutoff, RobustThreshold):
            return self.cutoff(
                torch.cat([noise, -noise, torch.zeros_like(noise[..., :1])], -1), inexact
            )
        return self.cutoff(scores if valid is None else scores.where(valid, torch.nan), inexact)

    def _solve(self, lasso: Lasso, rounding: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        largest = lasso.largest_penalty()
        if self.penalty is None:
            final = torch.maximum(1.5 * noise, ROUNDING * largest)
        else:
            final = torch.maximum(10 * rounding, self.penalty * largest)
        final = final.clamp_min(1e-12)  # y may be zero
        steps = None if self.steps is None else table_of(self.steps, final)
        settings = settings_of(self.pursuit)
        return solve_lasso(lasso, final, steps, settings.max_iterations, settings.checkpoint)

    def probed(self, subspace: Subspace, sketch: Tensor, observed: Tensor | None = None) -> Tensor:
        """φ P⊥ times each column of ΦM, (..., n2): the c whose sizes step 2 estimates."""
        outside = residuals(subspace.projector, sketch, observed)
        return product(self.probe.clone(), outside)[..., 0, :]

    def detect_in_sketch(
        self,
        subspace: Subspace,
        sketch: Tensor,
        observed: Tensor | None = None,
        *,
        groups: Indices | None = None,
        valid: Tensor | None = None,
    ) -> Detection:
        """Step 2 from all of ΦM, (..., m, n2). Under a mask each column has its own P⊥."""
        checked = self._accept_sketch("sketch", sketch, observed)
        valid = as_valid(valid, checked.shape, checked.device)
        return self._detect(subspace, checked.without_padding(valid), groups, valid)

    def _detect(
        self,
        subspace: Subspace,
        sketch: Columns,
        groups: Indices | None,
        valid: Tensor | None = None,
    ) -> Detection:
        def measure(part: MaskedMatrix) -> tuple[Tensor, Tensor]:
            values = self.probed(subspace, part.matrix, part.mask)
            if part.mask is None:
                return values, torch.zeros_like(values, dtype=torch.bool)
            undecided = undecided_columns(subspace.rank, part.mask)
            return values * ~undecided, undecided

        values, undecided = sketch.collect(measure)
        measured = self._compression(sketch.n2, values)(values)
        detection = self.detect(
            subspace, measured, sketch.n2, groups=groups, **if_given(valid=valid)
        )
        if isinstance(sketch, MaskedMatrix) and sketch.mask is None:
            return detection
        return dataclasses.replace(
            detection,
            outliers=detection.outliers & ~undecided,
            undecided=detection.undecided | undecided,
        )

    def _noise_of(self, subspace: Subspace) -> tuple[Tensor, Tensor]:
        """What each sampled column adds to c; and an inlier by rounding and in all, (..., 2)."""
        spill = self.probed(subspace, subspace.sample, subspace.observed).abs()
        sizes = subspace.sample.abs().mean(-2) * math.sqrt(self.sketch_size)
        if subspace.counted is not None:
            spill, sizes = (each.where(subspace.counted, torch.nan) for each in (spill, sizes))
        rounding = ROUNDING / 10 * median(sizes)
        noise = torch.maximum(MAD_TO_DEVIATION * median(spill), rounding)
        spill = torch.maximum(spill, rounding / MAD_TO_DEVIATION).detach()
        return spill, torch.cat([rounding, noise], -1)

    def _count(self, n2: int) -> int:
        if isinstance(self.measurements, float):
            return max(round(fixed_float(self.measurements) * n2), 1)
        return self.measurements if self.compression is None else min(self.measurements, n2)

    def _compression(self, n2: int, like: Tensor) -> Compression:
        n2 = size(n2)
        if self.compression is not None:
            return draw_compression(self.compression, self._count(n2), n2, self.seed, like)
        own = DenseCompression(
            *(getattr(self, name).to(like, copy=True) for name in _OWN_COMPRESSION)
        )
        if own.raw.shape[1] != n2:
            raise ValueError(
                f"expected {own.raw.shape[1]} columns, as the compression matrix has, got {n2}"
            )
        return own

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, measurements={self.measurements}"


_NOISY = (
    "the noise in {} is too strong for ACOS, which may miss outliers of the inliers' size: take "
    "more measurements, or use SACOS"
)
_DWARFED = (
    "a huge outlier dwarfs the other columns in {}, so smaller ones may be missed: remove it and "
    "run again, or use SACOS"
)

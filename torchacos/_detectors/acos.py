"""ACOS: Algorithm 1 of Li and Haupt."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.checks import (
    as_tensor,
    check_choice,
    check_count,
    check_learn,
    check_measurements,
    check_positive,
)
from .._base.diagnostics import ConvergenceWarning, DataWarning, diagnostic, diagnostics, warn_where
from .._base.draws import fixed_float, random_stream
from .._base.naming import public
from .._base.numerics import without_autocast
from .._base.results import ColumnScores, Detection
from .._base.runtime import as_count, as_fx_leaf, is_fx_proxy, size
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
from .._solvers.pursuit import OutlierPursuit
from .._solvers.steps import IstaSteps, table_of
from .detector import Detector, as_groups, as_weights, if_given
from .scores import RobustThreshold, residuals, undecided_columns
from .sketch import ColumnSample, Indices, Sketch, split_columns
from .subspace import PursuitLearner, Subspace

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
    ) -> None:
        learn = check_learn(learn, ("steps", "sketch"))
        # With ISTA alone unrolled, "steps" are ISTA's.
        ista_only = iterations is None and ista_iterations is not None
        steps = ["steps"] if "steps" in learn and not ista_only else []
        count, indices = split_columns(columns)
        super().__init__(
            Sketch.build(sketch, in_features, sketch_size, seed),
            ColumnSample(column_rate, count, max_columns),
            PursuitLearner(energy, ridge, trim, rank),
            RobustThreshold(threshold),
            OutlierPursuit(
                lam=lam,
                iterations=iterations,
                learn=steps,
                tolerance=tolerance,
                max_iterations=max_iterations,
                spectral=spectral,
                checkpoint=checkpoint,
            ),
            columns=indices,
            learn=learn,
            seed=seed,
            center=center,
            scale=scale,
        )
        self.measurements = check_measurements(measurements)
        self.penalty = None if penalty is None else check_positive("penalty", penalty, 1)
        self.register_buffer("probe", self._drawn_probe().to(self.sketch.device))
        self._set_compression(compression)
        self.steps = None
        if ista_iterations is not None or iterations is not None:
            depth = _DEFAULT_ISTA_ITERATIONS if ista_iterations is None else ista_iterations
            self.steps = IstaSteps(check_count("ista_iterations", depth), "steps" in self.learn)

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
        if is_fx_proxy(matrix):
            options = {"columns": columns, "groups": groups, "weights": weights, "valid": valid}
            return as_fx_leaf(
                self, matrix, mask, **options, sketched=sketched, scores_only=scores_only
            )
        with diagnostics(self.pursuit.adaptive):
            data = self._accept(matrix, mask, valid, sketched)  # M
            weights = as_weights(weights, data, trusted=scores_only)
            # Φ, and the sample S.
            phi, sampled, weights = self._operators(data.n2, columns, valid, weights, sketched)
            sample = data.take(sampled)
            sample = sample if phi is None else self._apply_sketch(phi, *sample).dense()  # ΦMS
            # Step 1: Outlier Pursuit on that.
            if scores_only:
                subspace = self._learn_unscreened(sample, weights)
            else:
                subspace = self.learn_subspace(*sample, **if_given(weights=weights))
                if not sketched:
                    self._warn_if_dominated(data, sampled, subspace)

            if sketched or data.mask is not None or isinstance(data.matrix, Sparse):
                sketch = data if phi is None else self._sketch(data, phi)
                result = self.detect_in_sketch(subspace, *sketch.dense(), groups=groups)
            else:
                row, compress = self.second_operators(subspace, data.n2)  # φ P⊥ Φ, and A
                probed = product_by_sample(row[..., None, :], data.matrix)[..., 0, :]
                # Step 2: the sparsest c for which c Aᵀ = φ P⊥ Φ M Aᵀ.
                result = self.detect(subspace, compress(probed), data.n2, groups=groups)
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
        self, subspace: Subspace, measured: Tensor, n2: int, *, groups: Indices | None = None
    ) -> Detection:
        """Step 2: score all n2 columns from the p numbers ``measured``, (..., p)."""
        measured = as_tensor("measured", measured)
        p = self._count(n2)
        if measured.shape != (*subspace.rank.shape, p):
            raise ValueError(
                f"expected measured of shape {(*subspace.rank.shape, p)}, "
                f"got {tuple(measured.shape)}"
            )
        labels = as_groups(groups, n2, measured.device)
        with diagnostics(self.steps is None), without_autocast(measured.device):
            target = measured.to(subspace.projector)
            with diagnostics(self.pursuit.adaptive):
                target, peak, non_finite = rescale(target[..., None, :])
            compression = self._compression(n2, target)
            lasso = Lasso(compression, compression.whiten(target.reshape(-1, p)), labels)
            levels = (self._noise_levels(subspace) / peak.nan_to_num(1)[..., None]).reshape(-1, 3)
            # Not finite for a sample with NaN, or where y is next to nothing.
            rounding, noise, level = levels.nan_to_num(1, 1, 1).split(1, 1)
            # A column's noise shrinks by this factor in Qᵀy, and grows by it in the solution.
            gain = math.sqrt(p / n2)
            solution, converged = self._solve(lasso, rounding * gain, noise * gain)
            scores = magnitudes(solution, labels)
            floor = 10 * ROUNDING * scores.amax(-1, keepdim=True)
            outliers = scores > torch.maximum(level / gain, floor)
            if self.energy is None and self.ridge is None and self.rank is None:
                _warn_of_misses(rounding, 4 * noise / gain, floor, peak.shape)
        scores = scaled_back(scores.reshape(*peak.shape, n2), peak)
        converged = converged.reshape(peak.shape)
        with diagnostics(self.steps is None):
            warn_where(
                ~converged,
                ConvergenceWarning,
                f"step 2 did not converge on {{}} in max_iterations={self.pursuit.max_iterations}: "
                "raise it or penalty, or take more measurements if there are many outliers",
            )
        return Detection(
            scores=scores,
            outliers=outliers.reshape(scores.shape),
            undecided=scores.isnan(),
            rank=subspace.rank,
            converged=subspace.converged & converged & ~non_finite,
            degenerate=subspace.degenerate,
            objective=subspace.objective,
            measurements=as_count(self.sketch_size * subspace.sample.shape[-1] + p),
        )

    def _solve(self, lasso: Lasso, rounding: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        largest = lasso.largest_penalty()
        if self.penalty is None:
            final = torch.maximum(1.5 * noise, ROUNDING * largest)
        else:
            final = torch.maximum(10 * rounding, self.penalty * largest)
        final = final.clamp_min(1e-12)  # y may be zero
        steps = None if self.steps is None else table_of(self.steps, final)
        return solve_lasso(
            lasso, final, steps, self.pursuit.max_iterations, self.pursuit.checkpoint
        )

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
    ) -> Detection:
        """Step 2 from all of ΦM, (..., m, n2). Under a mask each column has its own P⊥."""
        return self._detect(subspace, MaskedMatrix(sketch, observed), groups)

    def _detect(
        self, subspace: Subspace, sketch: MaskedMatrix | Chunks, groups: Indices | None = None
    ) -> Detection:
        (values,) = sketch.collect(lambda part: (self.probed(subspace, *part),))
        compress = self._compression(sketch.n2, values)
        if isinstance(sketch, Chunks) or sketch.mask is None:
            return self.detect(subspace, compress(values), sketch.n2, groups=groups)
        undecided = undecided_columns(subspace.rank, sketch.mask)
        detection = self.detect(subspace, compress(values * ~undecided), sketch.n2, groups=groups)
        return dataclasses.replace(
            detection,
            outliers=detection.outliers & ~undecided,
            undecided=detection.undecided | undecided,
        )

    def _noise_levels(self, subspace: Subspace) -> Tensor:
        """What an inlier adds to c by rounding alone and in all, and the threshold, (..., 3)."""
        spill = self.probed(subspace, subspace.sample, subspace.observed).abs()
        sizes = subspace.sample.abs().mean(-2) * math.sqrt(self.sketch_size)
        if subspace.counted is not None:
            spill, sizes = (each.where(subspace.counted, torch.nan) for each in (spill, sizes))
        rounding = ROUNDING / 10 * median(sizes)
        noise = torch.maximum(MAD_TO_DEVIATION * median(spill), rounding)
        # The signs of c mean nothing, so the threshold sees both.
        spill = torch.maximum(spill, rounding / MAD_TO_DEVIATION).detach()
        both = torch.cat([spill, -spill, torch.zeros_like(rounding)], -1)
        level = self.cutoff(both, torch.zeros_like(subspace.exact))
        return torch.cat([rounding, noise, level], -1)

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

"""Outlier columns from measurements that are all fixed in advance."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._base.checks import as_tensor, check_count, check_learn, check_measurements, check_positive
from .._base.diagnostics import ConvergenceWarning, RankWarning, diagnostics, warn_where
from .._base.draws import fixed_float
from .._base.naming import public
from .._base.numerics import (
    column_norms,
    flatten_batch,
    result_dtype,
    root,
    to_working,
    without_autocast,
)
from .._base.results import Detection
from .._base.runtime import as_count, as_fx_leaf, is_fx_proxy, size, varies
from .._operators.compression import FastCompression, draw_fast_compression
from .._operators.linear import as_masked, product_by_sample, rescale, scaled_back
from .._operators.spectral import decompose, rank_above_noise
from .._solvers.admm import Solution
from .._solvers.compressive import DouglasRachford
from .._solvers.steps import CompressiveSteps, table_of
from .part import HasParts
from .scores import RobustThreshold, Threshold
from .sketch import Sketch

_SOLVER_ERROR = 0.05  # as a share of an ordinary column's length
_RANK_ERROR = 0.02  # as a share of L's norm


@public()
class CompressivePCP(HasParts):
    """Find outlier columns from y = A vec(ΦM), where neither Φ nor A depends on the data.

    It minimises ‖L‖* + λ‖C‖₁,₂ subject to A vec(L + C) = y, and a column's score is the length of
    its part in C. A is random signs, a fast Hartley transform and a choice of outputs.

    Args:
        in_features, sketch_size: n1 and m.
        measurements: the length of y, as a count (at most m·n2 are taken) or a share of m·n2.
        lam: λ. ``None`` takes 2m/√measurements, at most 0.6.
        iterations, learn, seed, threshold, tolerance, max_iterations: as in :class:`SACOS`.

    Example:
        >>> import torch
        >>> from torchacos import CompressivePCP, planted_matrix
        >>> planted = planted_matrix(100, 1000, rank=2, outliers=10)
        >>> found = CompressivePCP(100, 15, 6300)(planted.matrix)
        >>> torch.equal(found.outliers, planted.outliers)
        True
    """

    sketch: Tensor

    def __init__(
        self,
        in_features: int,
        sketch_size: int,
        measurements: int | float,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        learn: Sequence[str] = (),
        seed: int = 0,
        threshold: float = 4.0,
        tolerance: float = 1e-3,
        max_iterations: int = 2000,
    ) -> None:
        super().__init__(seed)
        phi = Sketch.build("gaussian", in_features, sketch_size, seed).matrix
        self.sketch_size, self.in_features = phi.shape
        self.measurements = check_measurements(measurements)
        self.lam = None if lam is None else check_positive("lam", lam)
        self.learn = check_learn(learn, ("steps", "sketch"))
        self.cutoff: Threshold = RobustThreshold(threshold)
        self.tolerance = check_positive("tolerance", tolerance, 1)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.steps = None
        if iterations is not None:
            self.steps = CompressiveSteps(
                check_count("iterations", iterations), "steps" in self.learn
            )
        elif "steps" in self.learn:
            raise ValueError("learn=('steps',) needs a fixed number of iterations: set iterations")
        if "sketch" in self.learn:
            self.sketch = nn.Parameter(phi)
        else:
            self.register_buffer("sketch", phi)

    def _initial_values(self) -> dict[str, Tensor]:
        with torch.device("cpu"):
            phi = Sketch.build("gaussian", self.in_features, self.sketch_size, self.seed).matrix
        return super()._initial_values() | {"sketch": phi}

    def forward(self, matrix: Tensor) -> Detection:
        """Measure ``matrix``, (..., n1, n2), and score its columns."""
        if is_fx_proxy(matrix):
            return as_fx_leaf(self, matrix)
        given = as_masked(matrix, None, self.in_features)
        if given.mask is not None:
            raise ValueError(
                "every measurement mixes all entries, so none may be masked: fill them in"
            )
        sketch = product_by_sample(self.sketch.clone(), given.matrix)
        n2 = sketch.shape[-1]
        return self.detect(self._compression(n2, sketch)(sketch.flatten(-2)), n2)

    def operators(self, n2: int) -> tuple[Tensor, FastCompression]:
        """Φ, (m, n1), and A, for which the measurements are ``A((Φ @ M).flatten(-2))``."""
        return self.sketch.clone(), self._compression(n2, self.sketch)

    def detect(self, measured: Tensor, n2: int) -> Detection:
        """Score all n2 columns from the measurements alone, (..., p)."""
        measured = as_tensor("measured", measured)
        count = self._count(n2)
        if measured.shape[-1:] != (count,):
            raise ValueError(
                f"expected measured of shape (..., {count}), got {tuple(measured.shape)}"
            )
        adaptive = self.steps is None
        dtype = result_dtype(measured)
        with diagnostics(adaptive), without_autocast(measured.device):
            target, peak, non_finite = rescale(to_working(measured).unsqueeze(-2))
            solution, sparse = self._solve(flatten_batch(target)[:, 0], n2)
            low_rank, objective, converged, sparse = (
                part.reshape((*peak.shape, *part.shape[1:])) for part in (*solution, sparse)
            )
            scores = column_norms(sparse)
            ordinary = root(target.detach().square().mean(-1) * self.sketch_size)
            cut = self.cutoff(scores.detach(), torch.zeros_like(converged))
            rank = rank_above_noise(decompose(low_rank), ordinary.square(), _RANK_ERROR)
            degenerate = ((rank == 0) & (objective > 0)) | (rank == self.sketch_size)
            warn_where(~converged, ConvergenceWarning, _SLOW)
            warn_where(degenerate, RankWarning, _DEGENERATE)
            outliers = scores > torch.maximum(cut, _SOLVER_ERROR * ordinary)
            scores = scaled_back(scores, peak).to(dtype)
        return Detection(
            scores,
            outliers,
            scores.isnan(),
            rank,
            converged & ~non_finite,
            degenerate,
            scaled_back(objective, peak).to(dtype),
            as_count(count),
        )

    def _solve(self, target: Tensor, n2: int) -> tuple[Solution, Tensor]:
        lam = self.lam or min(2 * self.sketch_size / math.sqrt(self._count(n2)), 0.6)
        steps = None if self.steps is None else table_of(self.steps, target)
        compression = self._compression(n2, target)
        solver = DouglasRachford(compression, self.sketch_size, lam, self.tolerance, steps)
        return solver.solve(target, self.max_iterations)

    def _count(self, n2: int) -> int:
        entries = self.sketch_size * (n2 if varies(n2) else check_count("n2", size(n2)))
        if isinstance(self.measurements, float):
            return max(round(fixed_float(self.measurements) * entries), 1)
        return min(self.measurements, entries)

    def _compression(self, n2: int, like: Tensor) -> FastCompression:
        entries = self.sketch_size * size(n2)
        return draw_fast_compression(self._count(n2), entries, self.seed, like)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.sketch_size}, {self.measurements}, seed={self.seed}"


_SLOW = "compressive PCP did not converge on {}: raise max_iterations, or take more measurements"
_DEGENERATE = (
    "no low-rank part was found in {}, so the scores mean nothing: take more measurements, or "
    "change lam"
)

"""SACOS: Algorithm 2 of Li and Haupt."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._columns.chunks import Chunks
from .._columns.repeats import key_tolerance, key_weights
from .._columns.sample import ColumnSample, Indices, is_capped, split_columns
from .._columns.sketch import MaskedMatrix, Sketch
from .._core.checks import Observed, as_matrix, check_learn
from .._core.results import Detection, as_count
from .._kernels import accelerated
from .._runtime.diagnostics import diagnostics
from .._runtime.naming import public
from .._runtime.tracing import as_fx_leaf, is_fx_proxy, may_vary
from .._solvers.admm import Plan
from .._solvers.pursuit import OutlierPursuit
from .._subspaces.distances import Subspace
from .._subspaces.learners import PursuitLearner
from .._subspaces.residuals import (
    finite_distances,
    outliers_of,
    residuals_of,
)
from .._subspaces.threshold import RobustThreshold
from .detector import ColumnScores, Detector, as_groups, as_weights


@public()
class SACOS(Detector):
    """Find outlier columns from the sketch ΦM, which has m rows in place of n1.

    Outlier Pursuit on a sample of the sketch's columns learns the inliers' subspace, and each
    column's score is its distance from it.

    Args:
        in_features: n1, the rows of the input.
        sketch_size: m, the rows of the sketch. It must exceed the rank.
        column_rate: γ, the probability that step 1 sees a column.
        lam: λ. ``None`` takes √(m/n) for n sampled columns, at most 0.75.
        energy: the share of L's nuclear norm to keep. ``None`` keeps all that is above the noise.
        sketch: Φ: ``"gaussian"``, ``"rademacher"``, ``"rows"``, ``"sparse"``, ``"fft"``, or an
            (m, n1) matrix.
        iterations: ``K`` runs exactly K ADMM layers and never reads a value. ``None`` runs each
            sample to ``tolerance``.
        learn: any of ``"steps"`` and ``"sketch"``.
        seed: fixes every random draw.
        columns: a count of columns to sample, or their indices, in place of ``column_rate``.
        max_columns: the most columns that a random sample takes.
        ridge: ε of a soft projector, which has no rank cut and so is continuous. It removes the
            directions that hold more than a share ε of the sample's energy.
        threshold: on noisy data, how many robust standard deviations above the median score an
            outlier lies.
        tolerance, max_iterations, spectral, checkpoint: as in :class:`OutlierPursuit`.
        center: take each feature's median off first, for data with an offset.
        scale: divide each feature by its median size first, for data in mixed units.
        trim: take clustered outliers out of the subspace, which would otherwise hold them.
        rank: keep this many of L's leading directions, or all if it has fewer.

    Example:
        >>> from torchacos import SACOS, planted_matrix
        >>> planted = planted_matrix(100, 1000, rank=10, outliers=100, batch=4)
        >>> found = SACOS(100, 20)(planted.matrix)
        >>> found.scores.shape, found.rank.tolist()
        (torch.Size([4, 1000]), [10, 10, 10, 10])
        >>> torch.equal(found.outliers, planted.outliers)
        True
    """

    def __init__(
        self,
        in_features: int,
        sketch_size: int,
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
        center: bool = False,
        scale: bool = False,
        trim: bool = False,
        rank: int | None = None,
    ) -> None:
        steps = [name for name in check_learn(learn, ("steps", "sketch")) if name == "steps"]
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

    def forward(
        self,
        matrix: Tensor,
        mask: Tensor | None = None,
        *,
        columns: Indices | None = None,
        groups: Indices | None = None,
        weights: Tensor | None = None,
    ) -> Detection:
        """Score the columns of ``matrix``, (..., n1, n2): dense, sparse or a masked array.

        Args:
            mask: boolean, true where ``matrix`` is observed. It needs ``sketch="rows"``.
            columns: the indices that step 1 sees, in place of the module's own choice.
            groups: a label below n2 for each column, (n2,). A group shares one score.
            weights: how much each column counts in step 1, (..., n2), such as the probability that
                it is an inlier. They are differentiable, and every column still gets a score.
        """
        if is_fx_proxy(matrix):
            return as_fx_leaf(self, matrix, mask, columns=columns, groups=groups, weights=weights)
        is_plain = mask is None and groups is None and weights is None
        if is_plain and (found := self._fused(matrix, columns)):
            return found
        with diagnostics(self.pursuit.adaptive):
            data = self.accept(matrix, mask)
            columns, weights = self._for_any_width(data.n2, columns, as_weights(weights, data))
            sketch, sampled = self._sketch(data, columns)  # Y = ΦM, and S
            subspace = self._learn(
                sketch.take(sampled), data, sampled, weights
            )  # Outlier Pursuit on YS
            return self.detect(subspace, *sketch.dense(), groups=groups)  # ‖P⊥ Yᵢ‖

    def detect(
        self,
        subspace: Subspace,
        sketch: Tensor,
        observed: Tensor | None = None,
        *,
        groups: Indices | None = None,
    ) -> Detection:
        """Step 2: score the columns of ``sketch``, ΦM of shape (..., m, n2)."""
        with diagnostics(self.pursuit.adaptive):
            checked = MaskedMatrix(*self._accept_sketch("sketch", sketch, observed))
            return self._detect(subspace, checked, groups)

    def measure(
        self,
        sketch: Tensor,
        columns: Indices | None = None,
        valid: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> ColumnScores:
        if (
            valid is None
            and weights is None
            and (found := self._fused(sketch, columns, sketched=True))
        ):
            return ColumnScores(found.scores, found.converged, found.degenerate, found.objective)
        return super().measure(sketch, columns, valid, weights)

    def _detect(
        self, subspace: Subspace, sketch: MaskedMatrix | Chunks, groups: Indices | None = None
    ) -> Detection:
        found = residuals_of(subspace, sketch)
        if (labels := as_groups(groups, sketch.n2, found.scores.device)) is not None:
            found = found.grouped(labels)
        return Detection(
            scores=found.scores,
            outliers=outliers_of(subspace, found, self.cutoff, self._floors()),
            undecided=found.undecided,
            rank=subspace.rank,
            converged=subspace.converged & (found.scores[..., 0] >= 0),
            degenerate=subspace.degenerate,
            objective=subspace.objective,
            measurements=as_count(self.sketch_size * sketch.n2),
        )

    def _measure(self, subspace: Subspace, sketch: Tensor) -> ColumnScores:
        scores = finite_distances(subspace.projector, Observed(sketch, None)).scores
        return ColumnScores(
            scores, subspace.converged, subspace.degenerate, subspace.objective, subspace.projector
        )

    def _fused(
        self, matrix: Tensor, columns: Indices | None, *, sketched: bool = False
    ) -> Detection | None:
        """All the steps as one operator, for the paper's recipe with no part replaced."""
        learner = self.learner
        if (
            type(learner) is not PursuitLearner
            or learner.energy is None
            or learner.trim
            or may_vary()
        ):
            return None
        if type(self.pursuit) is not OutlierPursuit:
            return None
        stock = type(self) is SACOS and type(self.cutoff) is RobustThreshold
        plain = not (self.center or self.scale or is_capped(self.sampler))
        if (
            type(matrix) is not Tensor
            or not (sketched or (stock and plain))
            or not matrix.is_floating_point()
        ):
            return None
        n2 = as_matrix(matrix, self.sketch_size if sketched else self.in_features).shape[-1]
        settings = self.pursuit.lam or 0, learner.energy, 0 if sketched else self.threshold
        found = sacos_by_energy(
            matrix,
            None if sketched else self.sketcher().phi(),
            self._sampled(n2, columns),
            key_weights(matrix, self.sketch_size),
            self.pursuit.plan(matrix),
            (*settings, self._floors()[1], key_tolerance(matrix)),
        )
        if found is None:
            return None
        scores, outliers, rank, converged, degenerate, objective = found
        undecided, count = torch.zeros_like(outliers), self.sketch_size * n2
        return Detection(scores, outliers, undecided, rank, converged, degenerate, objective, count)


@accelerated
def sacos_by_energy(
    matrix: Tensor,
    phi: Tensor | None,
    sampled: Tensor,
    key_weights: Tensor,
    plan: Plan,
    settings: Sequence[float],
) -> tuple[Tensor, ...] | None:
    """Scores, outliers, rank, converged, degenerate and objective, if a kernel has them.

    On one image, the separate steps cost ten times the mathematics. They are its plain torch.
    Without Φ, ``matrix`` is the sketch and no column is flagged. The ``settings`` are λ or 0, the
    energy, the threshold's deviations, the tolerance floor, and the tolerance of the keys.
    """
    return None

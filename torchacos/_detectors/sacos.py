"""SACOS: Algorithm 2 of Li and Haupt."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .._base.checks import check_learn
from .._base.diagnostics import diagnostics
from .._base.naming import public
from .._base.results import ColumnScores, Detection
from .._base.runtime import as_count, as_fx_leaf, is_fx_proxy
from .._kernels import cpu
from .._operators.chunks import Chunks
from .._operators.linear import MaskedMatrix
from .._safeguards.repeats import key_tolerance, key_weights
from .._solvers.penalties import ByColumn
from .._solvers.pursuit import OutlierPursuit
from .detector import Detector, as_groups, as_weights, if_given
from .scores import RobustThreshold, finite_distances, outliers_of, residuals_of, tolerance_floor
from .sketch import ColumnSample, Indices, Sketch, is_capped, split_columns
from .subspace import PursuitLearner, Subspace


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
        iterations: ``K`` runs exactly K ADMM iterations and needs no host synchronisation. ``None``
            runs each sample to ``tolerance``.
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
        valid: Tensor | None = None,
        sketched: bool = False,
        scores_only: bool = False,
    ) -> Any:
        """Score the columns of ``matrix``, (..., n1, n2): dense, sparse or a masked array.

        Args:
            mask: boolean, true where ``matrix`` is observed. It needs ``sketch="rows"``.
            columns: the indices that step 1 sees, (n,) or (..., n), in place of its own choice.
            groups: a label below n2 for each column, (n2,). A group shares one score.
            weights: how much each column counts in step 1, (..., n2), such as the probability that
                it is an inlier. They are differentiable, and every column still gets a score.
            valid: boolean, (..., n2). The other columns are padding: they are not sampled, and
                score 0.
            sketched: ``matrix`` is ΦM already, (..., m, n2).
            scores_only: leave out the screening of repeated columns, the warnings about the data
                and the flags, as maps and layers do.

        Returns:
            A :class:`Detection`, or with ``scores_only`` a :class:`~torchacos.parts.ColumnScores`.
        """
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
            if self._fits_one_kernel(data, weights, groups, sketched, scores_only):
                result = self._in_one_kernel(data.dense().matrix, phi, sampled)
                if result is not None:
                    return result

            sketch = data if phi is None else self._sketch(data, phi)  # Y = ΦM
            if scores_only:
                subspace = self._learn_unscreened(sketch.take(sampled), weights)
                return self._measure(subspace, sketch, groups)
            if weights is None:  # or else they say which columns count
                sampled = self._refilled(sampled, sketch, columns)
            # Step 1: Outlier Pursuit on YS.
            subspace = self.learn_subspace(*sketch.take(sampled), **if_given(weights=weights))
            if not sketched:
                self._warn_if_dominated(data, sampled, subspace)
            return self.detect(subspace, *sketch.dense(), groups=groups)  # step 2: ‖P⊥ Yᵢ‖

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

    def _detect(
        self, subspace: Subspace, sketch: MaskedMatrix | Chunks, groups: Indices | None = None
    ) -> Detection:
        residuals = residuals_of(subspace, sketch)
        if (labels := as_groups(groups, sketch.n2, residuals.scores.device)) is not None:
            residuals = residuals.grouped(labels)
        return Detection(
            scores=residuals.scores,
            outliers=outliers_of(subspace, residuals, self.cutoff, self._floors()),
            undecided=residuals.undecided,
            rank=subspace.rank,
            converged=subspace.converged & (residuals.scores[..., 0] >= 0),
            degenerate=subspace.degenerate,
            objective=subspace.objective,
            measurements=as_count(self.sketch_size * sketch.n2),
        )

    def _measure(
        self, subspace: Subspace, sketch: MaskedMatrix, groups: Indices | None
    ) -> ColumnScores:
        dense = sketch.dense()
        if groups is None and dense.mask is None:
            scores = finite_distances(subspace.projector, dense).scores
        else:
            scores = self._detect(subspace, sketch, groups).scores
        status = subspace.converged, subspace.degenerate, subspace.objective
        return ColumnScores(scores, *status, subspace.projector)

    def _fits_one_kernel(
        self,
        data: MaskedMatrix,
        weights: Tensor | None,
        groups: Indices | None,
        sketched: bool,
        scores_only: bool,
    ) -> bool:
        """Whether this is the paper's recipe with no part replaced, which one CPU kernel does.

        The kernel takes M with all the safeguards, or a sketch with none.
        """
        if torch.compiler.is_compiling() or sketched != scores_only:
            return False
        is_plain_call = data.mask is None and weights is None and groups is None
        is_plain_data = type(data.matrix) is Tensor and data.matrix.is_floating_point()
        is_ours = (
            _is_unchanged(self, SACOS)
            and _is_unchanged(self.pursuit, OutlierPursuit)
            and _is_unchanged(self.learner, PursuitLearner)
            and _is_unchanged(self.cutoff, RobustThreshold)
        )
        if not (is_plain_call and is_plain_data and is_ours):
            return False
        learner = cast(PursuitLearner, self.learner)
        cuts_by_energy = (
            learner.energy is not None and learner.ridge is None and learner.rank is None
        )
        needs_more = learner.trim or (
            not sketched and (self.center or self.scale or is_capped(self.sampler))
        )
        is_usual_solver = self.pursuit.penalty is ByColumn and self.pursuit.spectral == "eigh"
        return cuts_by_energy and is_usual_solver and not needs_more

    def _in_one_kernel(
        self, matrix: Tensor, phi: Tensor | None, sampled: Tensor
    ) -> Detection | ColumnScores | None:
        """On one image, the separate steps cost ten times the mathematics."""
        plan = self.pursuit.plan(matrix)
        result = cpu.solvers.sacos_by_energy(
            matrix,
            phi,
            sampled,
            key_weights(matrix, self.sketch_size),
            plan.steps,
            lam=self.pursuit.lam,
            energy=self.energy,
            deviations=self.threshold,
            tolerance=plan.tolerance,
            limit=plan.limit,
            tolerance_floor=tolerance_floor(plan.tolerance, self.sketch_size),
            key_tolerance=key_tolerance(matrix),
        )
        if result is None:
            return None
        scores, outliers, rank, converged, degenerate, objective = result
        if phi is None:
            return ColumnScores(scores, converged, degenerate, objective)
        undecided = torch.zeros_like(outliers)
        count = self.sketch_size * matrix.shape[-1]
        return Detection(scores, outliers, undecided, rank, converged, degenerate, objective, count)


def _is_unchanged(part: object, kind: Any) -> bool:
    """Whether it is of exactly this class, and has no method replaced on itself."""
    return _public_methods(kind).isdisjoint(getattr(part, "__dict__", ())) and type(part) is kind


@functools.cache
def _public_methods(kind: type) -> frozenset[str]:
    names = (name for name in dir(kind) if not name.startswith("_"))
    return frozenset(name for name in names if callable(getattr(kind, name)))

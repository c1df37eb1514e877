"""SACOS: Algorithm 2 of Li and Haupt."""

from functools import partial
from typing import Any

from torch import Tensor

from .._base.checks import as_valid
from .._base.diagnostics import diagnostics
from .._base.naming import public
from .._base.numerics import masked
from .._base.results import ColumnScores, Detection
from .._base.runtime import as_count, as_fx_leaf, if_given, is_fx_proxy
from .._operators.chunks import Chunks
from .._operators.linear import MaskedMatrix
from . import fused
from .detector import Detector, as_groups
from .preparation import Columns, Prepared, sketch_of
from .scores import finite_distances, outliers_of, residuals_of
from .sketch import Indices
from .subspace import Subspace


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
        learn: any of ``"steps"``, ``"shrinkage"`` and ``"sketch"``.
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
        pursuit: a module in place of the :class:`OutlierPursuit` that ``lam``, ``iterations`` and
            the like describe. It maps the sample, and any mask, to L or to a result that holds it.
        sampler, learner, cutoff: other parts of your own, as in :mod:`torchacos.parts`.

    Example:
        >>> from torchacos import SACOS, planted_matrix
        >>> planted = planted_matrix(100, 1000, rank=10, outliers=100, batch=4)
        >>> found = SACOS(100, 20)(planted.matrix)
        >>> found.scores.shape, found.rank.tolist()
        (torch.Size([4, 1000]), [10, 10, 10, 10])
        >>> found.outliers.equal(planted.outliers)
        True
    """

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
            valid: boolean, (..., n2). The other columns are padding: they score 0, and change
                nothing else, whatever they hold.
            sketched: ``matrix`` is ΦM already, (..., m, n2).
            scores_only: leave out the screening of repeated columns, the warnings about the data
                and the flags, as maps and layers do.

        Returns:
            A :class:`Detection`, or with ``scores_only`` a :class:`~torchacos.parts.ColumnScores`.
        """
        options = {"columns": columns, "groups": groups, "weights": weights, "valid": valid}
        call = partial(as_fx_leaf, self) if is_fx_proxy(matrix) else self._call
        return call(matrix, mask, **options, sketched=sketched, scores_only=scores_only)

    def _both_steps(self, prepared: Prepared, groups: Indices | None, scores_only: bool) -> Any:
        if groups is None and fused.applies(self, SACOS, prepared, scores_only):
            return fused.detect(
                self, prepared, lambda some: self._by_steps(some, None, scores_only)
            )
        return self._by_steps(prepared, groups, scores_only)

    def _by_steps(self, prepared: Prepared, groups: Indices | None, scores_only: bool) -> Any:
        """Algorithm 2."""
        sketch = sketch_of(self, prepared.data, prepared.phi)  # Y = ΦM
        subspace = self._first_step(prepared, sketch, screens=not scores_only)  # the span of YS
        valid = prepared.valid
        # Step 2: ‖P⊥ Yᵢ‖
        if scores_only:
            return self._measure(subspace, sketch, groups, valid)
        if isinstance(sketch, Chunks):
            return self._detect(subspace, sketch, groups, valid)
        matrix, observed = sketch
        return self.detect(subspace, matrix, observed, groups=groups, **if_given(valid=valid))

    def detect(
        self,
        subspace: Subspace,
        sketch: Tensor,
        observed: Tensor | None = None,
        *,
        groups: Indices | None = None,
        valid: Tensor | None = None,
    ) -> Detection:
        """Step 2: score the columns of ``sketch``, ΦM of shape (..., m, n2)."""
        with diagnostics(self.adaptive):
            checked = self._accept_sketch("sketch", sketch, observed)
            valid = as_valid(valid, checked.shape, checked.device)
            return self._detect(subspace, checked.without_padding(valid), groups, valid)

    def _detect(
        self, subspace: Subspace, sketch: Columns, groups: Indices | None, valid: Tensor | None
    ) -> Detection:
        residuals = residuals_of(subspace, sketch, valid)
        if (labels := as_groups(groups, sketch.n2, residuals.scores.device)) is not None:
            residuals = residuals.grouped(labels)
        return Detection(
            scores=masked(residuals.scores, valid),
            outliers=outliers_of(subspace, residuals, self.cutoff, self._floors()),
            undecided=masked(residuals.undecided, valid),
            rank=subspace.rank,
            converged=subspace.converged & (residuals.scores[..., 0] >= 0),
            degenerate=subspace.degenerate,
            objective=subspace.objective,
            measurements=as_count(self.sketch_size * sketch.n2),
        )

    def _measure(
        self, subspace: Subspace, sketch: MaskedMatrix, groups: Indices | None, valid: Tensor | None
    ) -> ColumnScores:
        if groups is None and sketch.mask is None:
            scores = finite_distances(subspace.projector, sketch).scores
        else:
            scores = self._detect(subspace, sketch, groups, valid).scores
        status = subspace.converged, subspace.degenerate, subspace.objective
        return ColumnScores(scores, *status, subspace.projector)

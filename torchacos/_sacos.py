"""SACOS: Algorithm 2 of Li and Haupt."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ._detector import MAD_TO_DEVIATION, Detector, Indices, as_groups, pick, undecided_columns
from ._numerics import column_norms, column_peaks, divisor, product, sample_peak, without_autocast
from ._prox import magnitudes
from ._rank import ROUNDING
from ._results import Detection
from ._subspace import Subspace, residuals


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

    Example:
        >>> from torchacos import SACOS, planted_matrix
        >>> planted = planted_matrix(100, 1000, rank=10, outliers=100, batch=4)
        >>> found = SACOS(100, 20)(planted.matrix)
        >>> found.scores.shape, found.rank.tolist()
        (torch.Size([4, 1000]), [10, 10, 10, 10])
        >>> torch.equal(found.outliers, planted.outliers)
        True
    """

    def forward(
        self,
        matrix: Tensor,
        mask: Tensor | None = None,
        *,
        columns: Indices | None = None,
        groups: Indices | None = None,
    ) -> Detection:
        """Score the columns of ``matrix``, (..., n1, n2).

        Args:
            mask: boolean, true where ``matrix`` is observed. It needs ``sketch="rows"``.
            columns: the indices that step 1 sees, in place of the module's own choice.
            groups: a label below n2 for each column, (n2,). A group shares one score.
        """
        matrix, observed = self._accept(matrix, mask)
        phi, sampled = self.first_operators(matrix.shape[-1], columns)  # Φ and S
        sketch = product(phi, matrix)  # Y = ΦM
        subspace = self.learn_subspace(pick(sketch, sampled), pick(observed, sampled))  # from YS
        return self.detect(subspace, sketch, observed, groups=groups)  # ‖P⊥ Yᵢ‖

    def detect(
        self,
        subspace: Subspace,
        sketch: Tensor,
        observed: Tensor | None = None,
        *,
        groups: Indices | None = None,
    ) -> Detection:
        """Step 2: score the columns of ``sketch``, ΦM of shape (..., m, n2)."""
        sketch, observed = self._accept_sketch("sketch", sketch, observed)
        labels = as_groups(groups, sketch.shape[-1], sketch.device)
        scores, lengths = self._measure(subspace, sketch, observed, labels)
        undecided = None if observed is None else undecided_columns(subspace, observed)
        return self._decide(subspace, scores, lengths, undecided)

    def _measure(
        self, subspace: Subspace, sketch: Tensor, observed: Tensor | None, groups: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Each column's distance from the subspace, and roughly its length."""
        with without_autocast(sketch.device):
            peaks = column_peaks(sketch)
            peak = sample_peak(peaks, strict=self.pursuit.iterations is None)[..., None]
            scores = column_norms(
                residuals(subspace.projector, sketch, observed).div_(peak[..., None])
            )
            lengths = peaks / peak * self.sketch_size**0.25
            if observed is not None:
                decided = ~undecided_columns(subspace, observed)
                scores = scores * decided
            if groups is not None:
                scores, lengths = magnitudes(scores, groups), magnitudes(lengths, groups)
                if observed is not None:  # average over the members that have a score
                    scores = scores / divisor(magnitudes(decided.to(scores.dtype), groups))
            return scores * peak, lengths * peak

    def _decide(
        self, subspace: Subspace, scores: Tensor, lengths: Tensor, undecided: Tensor | None
    ) -> Detection:
        values = scores.detach()
        spoilt = values.isnan()
        if undecided is not None:
            values = values.masked_fill(undecided, torch.nan)
        median = values.nanmedian(-1, keepdim=True).values
        spread = MAD_TO_DEVIATION * (values - median).abs().nanmedian(-1, keepdim=True).values
        # The solver's own error leaks a share of each inlier's length into its score.
        leak = 10 * max(self.pursuit.tolerance, ROUNDING) * lengths
        robust = torch.maximum(median + self.threshold * spread, leak)
        cut = torch.where(subspace.exact[..., None], 10 * ROUNDING * lengths, robust)
        return Detection(
            scores=scores,
            outliers=values > cut,
            undecided=spoilt if undecided is None else spoilt | undecided,
            rank=subspace.rank,
            converged=subspace.converged & ~spoilt[..., 0],
            degenerate=subspace.degenerate,
            objective=subspace.objective,
            measurements=self.sketch_size * scores.shape[-1],
        )

    def _detect_chunks(self, subspace: Subspace, chunks: Iterable[Tensor], n2: int) -> Detection:
        scores, lengths = (subspace.projector.new_empty(n2) for _ in range(2))
        start = 0
        for chunk in chunks:
            span = slice(start, start := start + chunk.shape[-1])
            scores[span], lengths[span] = self._measure(subspace, chunk, None, None)
        return self._decide(subspace, scores, lengths, None)

"""SACOS: Algorithm 2 of Li and Haupt."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.checks import as_matrix, check_learn
from .._core.naming import public
from .._core.numerics import ones_for_zeros
from .._core.reports import reporting
from .._core.results import Detection, as_count
from .._operators.linear import product, take_columns
from .._operators.prox import magnitudes
from .._solvers.pursuit import OutlierPursuit
from . import fused
from .detector import Measured, as_groups
from .fitting import FittingDetector, Scored
from .parts.learners import PursuitLearner
from .parts.sample import ColumnSample, Indices, split_columns
from .parts.sketch import Sketch
from .parts.threshold import RobustThreshold
from .stream import Chunks
from .subspace import Subspace


@public()
class SACOS(FittingDetector):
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
        trim: take groups of alike outliers out of the subspace, which would otherwise hold them.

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
    ) -> None:
        steps = [name for name in check_learn(learn, ("steps", "sketch")) if name == "steps"]
        count, indices = split_columns(columns)
        super().__init__(
            Sketch.build(sketch, in_features, sketch_size, seed),
            ColumnSample(column_rate, count, max_columns),
            PursuitLearner(energy, ridge, trim),
            RobustThreshold(threshold),
            OutlierPursuit(
                lam=lam, iterations=iterations, learn=steps, tolerance=tolerance,
                max_iterations=max_iterations, spectral=spectral, checkpoint=checkpoint,
            ),
            columns=indices, learn=learn, seed=seed, center=center, scale=scale,
        )  # fmt: skip

    def forward(
        self,
        matrix: Tensor,
        mask: Tensor | None = None,
        *,
        columns: Indices | None = None,
        groups: Indices | None = None,
    ) -> Detection:
        """Score the columns of ``matrix``, (..., n1, n2): dense, sparse or a masked array.

        Args:
            mask: boolean, true where ``matrix`` is observed. It needs ``sketch="rows"``.
            columns: the indices that step 1 sees, in place of the module's own choice.
            groups: a label below n2 for each column, (n2,). A group shares one score.
        """
        if mask is None and groups is None and (found := self._fused(matrix, columns)):
            return found
        with reporting(self.pursuit.adaptive):
            given = self.accept(matrix, mask)
            observed = self.sketcher().observed(given.mask)
            phi, sampled = self.first_operators(given.matrix.shape[-1], columns)  # Φ and S
            sketch = product(phi, given.matrix)  # Y = ΦM
            sampled = self._refill(sampled, sketch) if columns is None else sampled
            sample = take_columns(sketch, sampled), take_columns(observed, sampled)  # YS
            subspace = self.learn_subspace(*sample)
            self._inspect(given, sampled, subspace.counted)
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
        with reporting(self.pursuit.adaptive):
            scored = self._score(subspace, sketch, observed)
        return self._decide(subspace, scored if labels is None else _grouped(scored, labels))

    def measure(
        self, sketch: Tensor, columns: Indices | None = None, valid: Tensor | None = None
    ) -> Measured:
        if valid is None and fused.suits(self.learner, self.pursuit, sketch, self.sketch):
            sampled = self._sampled(sketch.shape[-1], columns)
            if found := fused.detect(self.pursuit, sketch, None, sampled, self.energy, 0, 0):
                return Measured(found.scores, found.converged, found.degenerate, found.objective)
        return super().measure(sketch, columns, valid)

    def _fused(self, matrix: Tensor, columns: Indices | None) -> Detection | None:
        """What ``forward`` would find, by one call to a kernel, if that serves these parts."""
        stock = type(self) is SACOS and type(self.cutoff) is RobustThreshold
        plain = not (self.center or self.scale or getattr(self.sampler, "capped", False))
        if not (stock and plain and fused.suits(self.learner, self.pursuit, matrix, self.sketch)):
            return None
        n2 = as_matrix(matrix, self.in_features).shape[-1]
        settings = self.energy, self.threshold, self._leak_of(self.pursuit.tolerance)
        found = fused.detect(
            self.pursuit, matrix, self.sketcher().phi(), self._sampled(n2, columns), *settings
        )
        if found is None:
            return None
        return Detection(
            **found._asdict(),
            undecided=torch.zeros_like(found.outliers),
            measurements=self.sketch_size * n2,
        )

    def _measure(self, subspace: Subspace, sketch: Tensor) -> Measured:
        scores = self._distances(subspace, sketch, None).scores
        return Measured(
            scores, subspace.converged, subspace.degenerate, subspace.objective, subspace.projector
        )

    def _decide(self, subspace: Subspace, scored: Scored) -> Detection:
        scores, peaks, undecided, _ = scored
        cut = torch.maximum(self._level(subspace, scored), self._leak(subspace)[..., None] * peaks)
        return Detection(
            scores=scores,
            outliers=(scores.detach() > cut) & ~undecided,
            undecided=undecided,
            rank=subspace.rank,
            converged=subspace.converged & ~scores[..., 0].isnan(),
            degenerate=subspace.degenerate,
            objective=subspace.objective,
            measurements=as_count(self.sketch_size * scores.shape[-1]),
        )

    def _detect_chunks(self, subspace: Subspace, sketches: Chunks) -> Detection:
        return self._decide(subspace, self._score_chunks(subspace, sketches))


def _grouped(scored: Scored, groups: Tensor) -> Scored:
    """The root mean square over each group's members that have a score."""
    unit = ones_for_zeros(scored.peaks.amax(-1, keepdim=True))
    decided = ones_for_zeros(magnitudes((~scored.undecided).to(unit.dtype), groups))
    scores, peaks = (magnitudes(values / unit, groups) * unit for values in scored[:2])
    return scored._replace(scores=scores / decided, peaks=peaks)

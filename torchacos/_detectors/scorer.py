"""A fitted subspace and threshold, by which new columns are judged."""

import dataclasses

import torch
from torch import Tensor

from .._base.checks import as_tensor
from .._base.diagnostics import diagnostics, require_finite
from .._base.naming import public
from .._base.numerics import column_peaks, ones_for_zeros, widen, without_autocast
from .._base.results import Detection
from .._base.runtime import as_count, as_fx_leaf, can_look, is_fx_proxy
from .._base.stored import Stored
from .._base.tuning import ROUNDING
from .._operators.linear import MaskedMatrix, as_masked, product, sample_peak
from .._operators.polynomials import identity_like, trace
from .._operators.spectral import solve_definite
from .._safeguards.standardize import Standardizer
from .scores import distances, filled_in, undecided_columns
from .sketch import Sketch
from .subspace import Subspace


@public()
class Scorer(Stored):
    """Judges each column by itself, by the subspace and threshold of a detector's ``fit``.

    Everything is in the ``state_dict``, which loads into any scorer of the same sizes. One that
    was fitted on a batch has a subspace for each sample.

    Attributes:
        threshold: the score above which a column is an outlier, (...,).
        projector: P⊥, (..., m, m).
        centre, scale: of each feature, (..., n1, 1).

    Example:
        >>> from torchacos import SACOS, planted_matrix
        >>> planted = planted_matrix(100, 1000, rank=5, outliers=20, noise=0.01)
        >>> scorer = SACOS(100, 20).fit(planted.matrix)
        >>> column = planted.low_rank.sum(1) / 30
        >>> bool(scorer(column).outliers)
        False
        >>> column[7] += 5
        >>> bool(scorer(column).outliers), int(scorer.explain(column).abs().argmax())
        (True, 7)
    """

    sketch: Tensor
    centre: Tensor
    scale: Tensor
    projector: Tensor
    lift: Tensor  # the back-projection, from a sketch to the inlier that it stands for
    threshold: Tensor
    leak: Tensor  # the tolerance floor, as a share of a column's peak
    status: Tensor  # rank, converged and degenerate; floats survive an average of states
    objective: Tensor
    centres_empty: Tensor  # 1 if a column of zeros is data, and 0 if it is padding

    def __init__(self, **fitted: Tensor) -> None:
        super().__init__()
        for name, value in fitted.items():
            with torch.inference_mode(False):
                self.register_buffer(
                    name, value.detach().clone(memory_format=torch.contiguous_format)
                )

    def forward(self, matrix: Tensor, mask: Tensor | None = None) -> Detection:
        """Score columns (..., n1, n), or one column (n1,). ``mask`` needs ``sketch="rows"``."""
        if is_fx_proxy(matrix):
            return as_fx_leaf(self, matrix, mask)
        if getattr(matrix, "ndim", 2) == 1:
            column = self.forward(*_as_column(matrix, mask))
            return dataclasses.replace(
                column,
                scores=column.scores[..., 0],
                outliers=column.outliers[..., 0],
                undecided=column.undecided[..., 0],
            )
        _, sketch, observed = self._sketched(matrix, mask)
        scores, peaks = distances(self.projector.clone(), sketch, observed)
        batch = scores.shape[:-1]
        rank, converged, degenerate = self.status.round().long().expand(*batch, 3).unbind(-1)
        undecided = scores.isnan()
        if observed is not None:
            unknown = undecided_columns(rank, observed)
            scores = scores * ~unknown
            undecided = undecided | unknown
        cut = torch.maximum(self.threshold[..., None], self.leak[..., None] * peaks)
        return Detection(
            scores,
            scores.detach() > cut,
            undecided,
            rank,
            converged > 0,
            degenerate > 0,
            self.objective.expand(batch).clone(),
            as_count(sketch.shape[-2] * sketch.shape[-1]),
        )

    def explain(self, matrix: Tensor, mask: Tensor | None = None) -> Tensor:
        """How far each entry is from what the subspace expects, in the shape of ``matrix``.

        The largest in size are the features that make a column an outlier. They are in units of
        ``scale``, and zero where they are missing.
        """
        if getattr(matrix, "ndim", 2) == 1:
            return self.explain(*_as_column(matrix, mask))[..., 0]
        data, sketch, observed = self._sketched(matrix, mask)
        columns, mask = data.dense()
        if observed is not None:
            sketch = filled_in(self.projector, sketch, observed).to(sketch.dtype)
        surprise = columns - product(self.lift, sketch)
        return surprise if mask is None else surprise * mask

    def _sketched(
        self, matrix: Tensor, mask: Tensor | None
    ) -> tuple[MaskedMatrix, Tensor, Tensor | None]:
        given = as_masked(matrix, mask, self.sketch.shape[1])
        with without_autocast(self.sketch.device):
            given = Standardizer(self.centre, self.scale)(given, self.centres_empty > 0.5)
        sketch = product(self.sketch.clone(), given.matrix)
        observed = None
        # Elsewhere, a column that is not finite gets NaN and is undecided.
        with diagnostics(looks := can_look(sketch)):
            require_finite(sample_peak(sketch).isnan())
        if given.mask is not None:
            mixes = looks and bool((self.sketch.count_nonzero(1) > 1).any())
            rows = None if mixes else self.sketch.abs().argmax(1)
            observed = Sketch(self.sketch, rows).observed(given.mask)
        return given, sketch, observed

    def extra_repr(self) -> str:
        return f"{self.sketch.shape[1]}, {self.sketch.shape[0]}"


def _as_column(vector: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    return vector[:, None], None if mask is None else as_tensor("mask", mask)[..., None]


def make_scorer(
    subspace: Subspace,
    threshold: Tensor,
    floor: Tensor,
    sketcher: Sketch,
    standardizer: Standardizer,
    pool: MaskedMatrix,
) -> Scorer:
    """``pool`` is some whole columns, whose inliers show what a sketch stands for."""
    projector = subspace.projector
    floor = floor.to(subspace.projector)
    sketch = product(sketcher.phi(), pool.matrix)
    observed = sketcher.observed(pool.mask)
    scores, peaks = distances(projector, sketch, observed)
    inliers = (scores <= torch.maximum(threshold, floor[..., None] * peaks)).unsqueeze(-2)
    if observed is not None:
        sketch = filled_in(projector, sketch, observed).to(sketch)
        inliers = inliers & ~undecided_columns(subspace.rank, observed).unsqueeze(-2)
    back = fit_back_projection(pool.matrix * inliers, pool.mask, sketch * inliers, projector)
    status = subspace.rank, subspace.converged, subspace.degenerate
    return Scorer(
        sketch=sketcher.phi().to(projector),
        centre=standardizer.centre,
        scale=standardizer.scale,
        projector=projector,
        lift=back.to(projector),
        threshold=threshold[..., 0],
        leak=floor,
        status=torch.stack([part.to(projector) for part in status], -1),
        objective=subspace.objective,
        centres_empty=projector.new_zeros(()),
    )


def fit_back_projection(
    columns: Tensor, mask: Tensor | None, sketch: Tensor, projector: Tensor
) -> Tensor:
    """Regress whole columns (..., n1, n) on the part of their sketches that is in the subspace."""
    peak = ones_for_zeros(column_peaks(sketch).amax(-1))[..., None, None]
    columns = widen(columns / peak)
    sketch = widen(sketch / peak)
    projector = widen(projector)
    gram = (sketch @ sketch.mT).unsqueeze(-3)
    moments = columns @ sketch.mT
    ridge = max(ROUNDING**2, 10 * torch.finfo(gram.dtype).eps) * ones_for_zeros(trace(gram))
    ridge = ridge[..., None, None] * identity_like(gram)
    if mask is None:
        weights = solve_definite((gram + ridge)[..., 0, :, :], moments.mT).mT
    else:  # each feature by the columns that have it
        pairs = (sketch.unsqueeze(-2) * sketch.unsqueeze(-3)).flatten(-3, -2)
        grams = (mask.to(gram) @ pairs.mT).unflatten(-1, gram.shape[-2:])
        weights = solve_definite(grams + ridge, moments[..., None])[..., 0]
    return weights - weights @ projector

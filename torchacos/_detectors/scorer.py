"""A fitted subspace and threshold, by which new columns are judged."""

from typing import Any

import torch
from torch import Tensor

from .._core.checks import as_tensor
from .._core.devices import is_remote, readable
from .._core.internals import under_transform
from .._core.naming import public
from .._core.numerics import ROUNDING, column_peaks, ones_for_zeros, widen, without_autocast
from .._core.reports import require_finite
from .._core.results import Detection, as_count
from .._core.stored import Stored
from .._operators.linear import product, take_columns
from .._operators.polynomials import identity_like, trace
from .._operators.sparse import Sparse
from .._operators.spectral import solve_definite
from .parts.sketch import Given, Sketch, as_given
from .parts.standard import Standard
from .subspace import distances, filled_in, undecided_columns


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
    lift: Tensor  # from a sketched column to the part of the whole one that is ordinary
    threshold: Tensor
    leak: Tensor  # the share of a column's peak that the fit's own error may add to its score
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
        if getattr(matrix, "ndim", 2) == 1:
            found = self.forward(*_as_column(matrix, mask))
            scores, outliers, undecided, *rest = vars(found).values()
            return Detection(scores[..., 0], outliers[..., 0], undecided[..., 0], *rest)
        _, sketch, observed = self._sketched(matrix, mask)
        scores, peaks = distances(self.projector.clone(), sketch, observed)
        batch = scores.shape[:-1]
        rank, converged, degenerate = self.status.round().long().expand(*batch, 3).unbind(-1)
        undecided = scores.isnan()
        if observed is not None:
            unknown = undecided_columns(rank, observed)
            scores, undecided = scores * ~unknown, undecided | unknown
        cut = torch.maximum(self.threshold[..., None], self.leak[..., None] * peaks)
        return Detection(
            scores, scores.detach() > cut, undecided, rank, converged > 0, degenerate > 0,
            self.objective.expand(batch).clone(), as_count(sketch.shape[-2] * sketch.shape[-1]),
        )  # fmt: skip

    def explain(self, matrix: Tensor, mask: Tensor | None = None) -> Tensor:
        """How far each entry is from what the subspace expects, in the shape of ``matrix``.

        The largest in size are the features that make a column an outlier. They are in units of
        ``scale``, and zero where they are missing.
        """
        if getattr(matrix, "ndim", 2) == 1:
            return self.explain(*_as_column(matrix, mask))[..., 0]
        (columns, mask), sketch, observed = self._sketched(matrix, mask)
        if isinstance(columns, Sparse):
            columns = take_columns(columns, torch.arange(columns.shape[-1]))
        if observed is not None:
            sketch = filled_in(self.projector, sketch, observed).to(sketch.dtype)
        surprise = columns - product(self.lift, sketch)
        return surprise if mask is None else surprise * mask

    def _sketched(self, matrix: Any, mask: Tensor | None) -> tuple[Given, Tensor, Tensor | None]:
        given = as_given(matrix, mask, self.sketch.shape[1])
        with without_autocast(self.sketch.device):
            given = Standard(self.centre, self.scale)(given, self.centres_empty > 0.5)
        sketch, observed = product(self.sketch.clone(), given.matrix), None
        # Elsewhere, a column that is not finite gets NaN and is undecided.
        can_look = readable(sketch) and not (is_remote(sketch) or under_transform())
        if can_look:
            require_finite(column_peaks(sketch).amax(-1).isfinite())
        if given.mask is not None:
            mixes = can_look and bool((self.sketch.count_nonzero(1) > 1).any())
            rows = None if mixes else self.sketch.abs().argmax(1)
            observed = Sketch(self.sketch, rows).observed(given.mask)
        return given, sketch, observed

    def extra_repr(self) -> str:
        return f"{self.sketch.shape[1]}, {self.sketch.shape[0]}"


def _as_column(vector: Any, mask: Any) -> tuple[Any, Any]:
    return vector[:, None], None if mask is None else as_tensor("mask", mask)[..., None]


def fit_lift(columns: Tensor, mask: Tensor | None, sketch: Tensor, projector: Tensor) -> Tensor:
    """Regress whole columns (..., n1, n) on the part of their sketches that is in the subspace."""
    unit = ones_for_zeros(column_peaks(sketch).amax(-1))[..., None, None]
    columns, sketch, projector = widen(columns / unit), widen(sketch / unit), widen(projector)
    gram, moments = (sketch @ sketch.mT).unsqueeze(-3), columns @ sketch.mT
    ridge = max(ROUNDING**2, 10 * torch.finfo(gram.dtype).eps) * ones_for_zeros(trace(gram))
    ridge = ridge[..., None, None] * identity_like(gram)
    if mask is None:
        weights = solve_definite((gram + ridge)[..., 0, :, :], moments.mT).mT
    else:  # each feature by the columns that have it
        pairs = (sketch.unsqueeze(-2) * sketch.unsqueeze(-3)).flatten(-3, -2)
        grams = (mask.to(gram) @ pairs.mT).unflatten(-1, gram.shape[-2:])
        weights = solve_definite(grams + ridge, moments[..., None])[..., 0]
    return weights - weights @ projector

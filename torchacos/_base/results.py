"""What the modules return. Tensors keep the input's leading batch dimensions, ``...``."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .naming import public


@public()
@dataclass(frozen=True)
class Decomposition:
    """The split Y = L + C that either pursuit finds.

    Attributes:
        low_rank: L, (..., n1, n2), filled in where Y was not observed.
        sparse: C = Y − L, (..., n1, n2), zero where Y was not observed.
        scores: the norms of C's columns, (..., n2).
        converged: whether the duality gap is within the tolerance, (...,).
        objective: ‖L‖* + λ‖C‖₁,₂ or ‖L‖* + λ‖C‖₁, (...,); differentiable, so a loss that needs
            no labels.
    """

    low_rank: Tensor
    sparse: Tensor
    scores: Tensor
    converged: Tensor
    objective: Tensor


@public()
@dataclass(frozen=True)
class EntryDecomposition(Decomposition):
    """A :class:`Decomposition` with scattered errors. With dense noise, C is 0 where not flagged.

    Attributes:
        rank: that of L, (...,).
        flagged: the entries that are judged wrong, boolean, (..., n1, n2).
    """

    rank: Tensor
    flagged: Tensor


@public()
@dataclass(frozen=True)
class Detection:
    """The outlier columns that a detector or a fitted scorer finds.

    Attributes:
        scores: each column's distance from the subspace, (..., n2); differentiable.
        outliers: the columns whose score is above the threshold, (..., n2).
        undecided: the columns with too few observed entries to judge, (..., n2).
        rank: the dimension of the subspace, (...,).
        converged: whether every solver reached its tolerance, (...,).
        degenerate: whether the subspace is empty or fills the sketch, (...,). If so, the scores
            mean nothing.
        objective: that of step 1's Outlier Pursuit, (...,); differentiable.
        measurements: how many linear measurements of each matrix were asked for.
    """

    scores: Tensor
    outliers: Tensor
    undecided: Tensor
    rank: Tensor
    converged: Tensor
    degenerate: Tensor
    objective: Tensor
    measurements: int

    @property
    def inliers(self) -> Tensor:
        """The columns that are neither outliers nor undecided, (..., n2)."""
        return ~(self.outliers | self.undecided)


@public("torchacos.parts")
class ColumnScores(NamedTuple):
    """What a detector returns with ``scores_only=True``.

    Attributes:
        scores, converged, degenerate, objective: as in :class:`~torchacos.Detection`.
        projector: P⊥, (..., m, m), where SACOS has formed it.
    """

    scores: Tensor
    converged: Tensor
    degenerate: Tensor
    objective: Tensor
    projector: Tensor | None = None


def register_result(kind: type) -> None:
    """Let an exported program return this dataclass."""
    torch.export.register_dataclass(kind, serialized_type_name=f"torchacos.{kind.__name__}")


register_result(Decomposition)
register_result(EntryDecomposition)
register_result(Detection)

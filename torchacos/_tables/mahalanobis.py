"""The scorer that a ``SubspaceOutliers`` of format 2 keeps: one Mahalanobis distance."""

import torch
from torch import Tensor

from .._base.naming import public
from .._base.results import Detection
from .._detectors.scorer import Scorer


@public("torchacos.sklearn")
class MahalanobisScorer(Scorer):
    """Under a sketch that mixes features, a missing value is the centre."""

    def forward(self, matrix: Tensor, mask: Tensor | None = None) -> Detection:
        return super().forward(*self._known(matrix, mask))

    def explain(self, matrix: Tensor, mask: Tensor | None = None) -> Tensor:
        return super().explain(*self._known(matrix, mask))

    def score_rows(self, rows: Tensor) -> Tensor:
        whitener = (self.projector @ self.sketch / self.scale.T).T
        return torch.linalg.vector_norm((rows - self.centre.T) @ whitener, dim=1)

    def _known(self, matrix: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if mask is None or len(self.sketch) == len(self.centre):
            return matrix, mask
        return matrix.where(mask, self.centre), None

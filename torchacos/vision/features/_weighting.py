"""A learned, soft column sample: which places show the background, and which the subject."""

import torch
from torch import Tensor, nn

from ..._base.checks import check_count
from ..._base.naming import public
from ..._base.numerics import column_norms, without_autocast
from ..._base.results import ColumnScores
from ..._operators.linear import product
from .._parts import GridDetector

LARGEST_LOGIT = 10.0  # which a float32 probability still holds
_FIRST_CONTRAST = 1.0, 1.0, 0.5, 0.5, 0.0  # a to e
_TEMPERATURE = 0.1  # of the cosine between two columns
_DROPPED_CHANNELS = 0.3
_LEAST_LENGTH = 1e-3  # of a column or its residual, where columns have length 1


@public("torchacos.vision.features")
class ColumnWeighting(nn.Module):
    """Scores each column by the contrast between two subspaces that a detector fits to an image.

    A linear logit l weights the columns: by σ(−l) for the background's subspace, and by σ(l) for
    the subject's. With r₁ and r₂ a column's distances from those, l becomes
    a·log r₁ − b·log r₂ + c·l + d·l̄ + e, where l̄ is the mean of l over the columns that are like
    this one. The next round starts from that, and the scores are σ(l).

    Args:
        channels: of the features.
        rounds: how often the two subspaces are fitted.
        compared: the first and one past the last of the channels by which columns are alike.
            ``None`` takes all.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> from torchacos import SACOS
        >>> from torchacos.vision import Saliency
        >>> from torchacos.vision.features import ColumnWeighting
        >>> detector = SACOS(16, 8, column_rate=1, ridge=0.02, iterations=2)
        >>> model = Saliency(nn.Conv2d(3, 16, 8, 8), detector, weighting=ColumnWeighting(16))
        >>> model.scores(torch.rand(2, 3, 64, 80)).shape
        torch.Size([2, 1, 8, 10])
    """

    def __init__(
        self, channels: int, rounds: int = 2, compared: tuple[int, int] | None = None
    ) -> None:
        super().__init__()
        self.compared = compared or (0, channels)
        self.dropout = nn.Dropout1d(_DROPPED_CHANNELS)
        # One row judges each column, and the other the whole scene by its mean column.
        self.prior = nn.Parameter(torch.empty(2, check_count("channels", channels)))
        self.contrast = nn.Parameter(
            torch.empty(check_count("rounds", rounds), len(_FIRST_CONTRAST))
        )
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.prior.zero_()
        self.contrast.copy_(torch.tensor(_FIRST_CONTRAST))

    def forward(self, grid: Tensor, detector: GridDetector, valid: Tensor | None) -> ColumnScores:
        """From (B, C, h, w), of whose cells ``valid`` (B, h·w) count, to scores (B, h·w)."""
        with without_autocast(grid.device):
            matrix = self.dropout(grid.flatten(2))
            sketch = detector.sketch(matrix)
            sketch = sketch / (column_norms(sketch)[:, None] + _LEAST_LENGTH)
            own, of_scene = product(self.prior, matrix).unbind(1)
            counted = torch.ones_like(own) if valid is None else valid.to(own)
            logits = own + (of_scene * counted).sum(1, True) / counted.sum(1, True)
            twice = torch.cat([sketch, sketch])
            neighbours = self._neighbours(grid, counted)
            for a, b, c, d, e in self.contrast.to(logits):
                weights = torch.cat([(-logits).sigmoid() * counted, logits.sigmoid() * counted])
                both = detector.score(twice, None, None, weights)
                distances = (both.scores + _LEAST_LENGTH).log().unflatten(0, (2, -1))
                among_like = (logits[:, None] @ neighbours.mT)[:, 0]
                logits = a * distances[0] - b * distances[1] + c * logits + d * among_like + e
                logits = LARGEST_LOGIT * (logits / LARGEST_LOGIT).tanh()
        # The status is that of the background's subspace.
        converged, degenerate, objective = (each.unflatten(0, (2, -1))[0] for each in both[1:4])
        return ColumnScores(logits.sigmoid(), converged, degenerate, objective)

    def _neighbours(self, grid: Tensor, counted: Tensor) -> Tensor:
        """Each column's weights on the columns that count, (B, n, n)."""
        columns = grid.detach()[:, self.compared[0] : self.compared[1]].flatten(2).to(counted)
        products = columns.mT @ columns
        gains = (_TEMPERATURE * products.diagonal(dim1=1, dim2=2) + _LEAST_LENGTH**2).rsqrt()
        hidden = 1e4 * (counted[:, None] - 1)
        return torch.addcmul(hidden, products.mul_(gains[:, None]), gains[..., None]).softmax(2)

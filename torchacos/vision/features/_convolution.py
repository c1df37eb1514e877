"""A small convolutional head, which learns small defects better than two subspaces do."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base.checks import check_count
from ..._base.naming import public
from ..._base.results import ColumnScores
from .._parts import GridDetector
from ._weighting import LARGEST_LOGIT

_WIDTH = 32
_DROPPED_CHANNELS = 0.5
_GAIN = 4.0  # of features that have unit length
_FIRST_LOGIT = -2.0  # most places are background


@public("torchacos.vision.features")
class ConvolutionalHead(nn.Module):
    """Takes the place of :class:`ColumnWeighting`, and makes no use of the detector.

    It sees each place's ``channels`` features, and how those differ from the image's mean.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> from torchacos import SACOS
        >>> from torchacos.vision import Saliency
        >>> from torchacos.vision.features import ConvolutionalHead
        >>> model = Saliency(nn.Conv2d(3, 16, 8, 8), SACOS(16, 8), weighting=ConvolutionalHead(16))
        >>> model.scores(torch.rand(2, 3, 64, 80)).shape
        torch.Size([2, 1, 8, 10])
    """

    mean: Tensor
    variance: Tensor
    marked_share = 0.25  # of a cell, from which it is taught as marked: a crack fills none

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.channels = check_count("channels", channels)
        self.narrow = nn.Linear(channels, _WIDTH, bias=False)
        # A batch norm, without the count of batches that torch's own would store as an integer.
        self.register_buffer("mean", torch.zeros(2 * _WIDTH))
        self.register_buffer("variance", torch.ones(2 * _WIDTH))
        self.gain = nn.Parameter(torch.ones(2 * _WIDTH))
        self.offset = nn.Parameter(torch.zeros(2 * _WIDTH))
        self.mix = nn.Conv2d(2 * _WIDTH, _WIDTH, 3, padding=1, padding_mode="replicate")
        self.judge = nn.Conv2d(_WIDTH, 1, 1, bias=False)
        self.bias = nn.Parameter(torch.full((1,), _FIRST_LOGIT))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for zeros, ones in ((self.mean, self.variance), (self.offset, self.gain)):
            zeros.zero_()
            ones.fill_(1)
        self.bias.fill_(_FIRST_LOGIT)

    def forward(self, grid: Tensor, detector: GridDetector, valid: Tensor | None) -> ColumnScores:
        """From (B, C, h, w), of whose cells ``valid`` (B, h·w) count, to scores (B, h·w)."""
        narrow = self._narrowed(grid.flatten(2).to(self.gain.dtype))
        counted = torch.ones_like(narrow[:, :1]) if valid is None else valid[:, None].to(narrow)
        usual = (narrow * counted).sum(2, keepdim=True) / counted.sum(2, keepdim=True)
        both = torch.cat([narrow, narrow - usual], 1).unflatten(2, grid.shape[2:])
        statistics = self.mean, self.variance, self.gain, self.offset
        normed = functional.batch_norm(both, *statistics, training=self.training)
        mixed = functional.gelu(self.mix(functional.gelu(normed)))
        logits = (self.judge(mixed).flatten(1) + self.bias).to(grid.dtype)
        scores = (LARGEST_LOGIT * (logits / LARGEST_LOGIT).tanh()).sigmoid()
        is_done = torch.ones_like(scores[:, 0], dtype=torch.bool)
        return ColumnScores(scores, is_done, ~is_done, torch.zeros_like(scores[:, 0]))

    def _narrowed(self, matrix: Tensor) -> Tensor:
        """Dropping channels from the weights costs far less than from the features."""
        every = torch.ones_like(matrix[..., :1]).mT
        kept = functional.dropout(every, _DROPPED_CHANNELS, self.training)
        return _GAIN * ((self.narrow.weight * kept) @ matrix)

"""A drop-in layer that reweights a feature map by its outlier scores."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import check_count
from .._numerics import divisor
from .._sacos import SACOS


class OutlierAttention(nn.Module):
    """Scale each position of (B, C, H, W) by how far it lies from the map's low-rank part.

    The output is x·(1 + gain·tanh(s − 1)), where s is a position's :class:`SACOS` score over the
    map's mean score. The gain, one a channel, starts at zero, so a new layer is the identity. It
    has a fixed depth and a soft projector, so it is continuous and never reads a value.

    Args:
        channels: C.
        sketch_size: m. ``None`` takes 16, or C if that is less.
        columns: how many positions step 1 sees, if there are as many.
        iterations, learn, ridge, spectral, seed: as in :class:`SACOS`.

    Example:
        >>> features = torch.randn(2, 64, 14, 14)
        >>> torch.equal(OutlierAttention(64)(features), features)
        True
    """

    def __init__(
        self,
        channels: int,
        sketch_size: int | None = None,
        *,
        columns: int = 128,
        iterations: int = 4,
        learn: Sequence[str] = ("steps", "sketch"),
        ridge: float = 0.01,
        spectral: str = "eigh",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.channels = check_count("channels", channels)
        self.detector = SACOS(
            channels,
            min(channels, 16) if sketch_size is None else sketch_size,
            columns=columns,
            iterations=iterations,
            learn=learn,
            ridge=ridge,
            spectral=spectral,
            seed=seed,
        )
        self.gain = nn.Parameter(torch.zeros(channels))

    def forward(self, features: Tensor) -> Tensor:
        shape = tuple(features.shape)
        if len(shape) != 4 or shape[1] != self.channels:
            last = len(shape) == 4 and shape[3] == self.channels
            hint = ": it looks channels-last, so pass features.movedim(-1, 1)" if last else ""
            raise ValueError(
                f"expected features of shape (B, {self.channels}, H, W), got {shape}{hint}"
            )
        if not features.is_floating_point():
            raise ValueError(
                f"features must be floating point, got {features.dtype}: call .float()"
            )
        scores = self.detector(features.flatten(2)).scores
        emphasis = (scores / divisor(scores.mean(1, keepdim=True)) - 1).tanh()
        emphasis = emphasis.unflatten(1, (1, *shape[2:])).to(features.dtype)
        return features * (1 + self.gain.to(features.dtype)[:, None, None] * emphasis)

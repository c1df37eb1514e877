"""A drop-in layer that reweights a feature map, or a row of tokens, by its outlier scores."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _compat
from .._core.checks import check_count, check_flag
from .._core.numerics import ones_for_zeros
from .._detectors.sacos import SACOS
from .._operators.linear import product
from .._runtime.naming import public


@public("torchacos.vision")
class OutlierAttention(nn.Module):
    """Scale each position by how far it lies from the low-rank part of all positions.

    It takes a map (B, C, H, W) or tokens (B, N, C). The output is x·(1 + gain·tanh(s − 1)), where
    s is a position's :class:`SACOS` score over the mean score. The gain, one a channel, starts at
    zero, so a new layer is the identity. It has a fixed depth and a soft projector, so it is
    continuous and never reads a value.

    Args:
        channels: C.
        sketch_size: m. ``None`` takes 16, or C if that is less.
        columns: how many positions step 1 sees, if there are as many.
        iterations, learn, ridge, spectral, seed: as in :class:`SACOS`.
        residual: also add a learned mix, zero at first, of each position's residual and its size.
        prefix_tokens: how many leading tokens, such as a class token, pass through unseen.

    Example:
        >>> features = torch.randn(2, 64, 14, 14)
        >>> torch.equal(OutlierAttention(64)(features), features)
        True
        >>> OutlierAttention(64, prefix_tokens=1)(torch.randn(2, 197, 64)).shape
        torch.Size([2, 197, 64])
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
        residual: bool = False,
        prefix_tokens: int = 0,
    ) -> None:
        super().__init__()
        self.channels = check_count("channels", channels)
        self.prefix_tokens = check_count("prefix_tokens", prefix_tokens, 0)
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
        self.mix = None
        if check_flag("residual", residual):
            self.mix = nn.Parameter(torch.zeros(channels, self.detector.sketch_size + 1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _compat.migrate_pickle(self)

    def forward(self, features: Tensor) -> Tensor:
        self._check(features)
        if features.ndim == 4:
            return self._attend(features.flatten(2), features)
        prefix, tokens = features[:, : self.prefix_tokens], features[:, self.prefix_tokens :]
        return torch.cat([prefix, self._attend(tokens.mT, tokens.mT).mT], 1)

    def _attend(self, matrix: Tensor, features: Tensor) -> Tensor:
        """``features`` is ``matrix``, (B, C, n), in its own shape and layout."""
        sketch = product(self.detector.sketcher().phi(), matrix)
        found = self.detector.measure(sketch)
        mean = ones_for_zeros(found.scores.mean(1, keepdim=True))[:, None]
        relative, places = found.scores[:, None] / mean, features.shape[2:]
        emphasis = (relative - 1).tanh().unflatten(2, places).to(features.dtype)
        gain = self.gain.to(features.dtype).view(-1, *[1] * len(places))
        result = features * (1 + gain * emphasis)
        if self.mix is None:
            return result
        assert found.projector is not None
        residuals = product(found.projector, sketch) / mean
        clues = torch.cat([residuals * (1 + relative).rsqrt(), relative.log1p()], 1)
        added = clues.mT.to(features.dtype) @ self.mix.to(features.dtype).T
        return result + added.mT.unflatten(2, places).to(features.dtype)

    def _check(self, features: Tensor) -> None:
        shape = tuple(features.shape)
        is_tokens = len(shape) == 3 and shape[2] == self.channels and shape[1] > self.prefix_tokens
        if not is_tokens and (len(shape) != 4 or shape[1] != self.channels):
            last = len(shape) == 4 and shape[3] == self.channels
            hint = ": it looks channels-last, so pass features.movedim(-1, 1)" if last else ""
            raise ValueError(
                f"expected features of shape (B, {self.channels}, H, W), or tokens "
                f"(B, more than {self.prefix_tokens}, {self.channels}), got {shape}{hint}"
            )
        if not features.is_floating_point():
            raise ValueError(
                f"features must be floating point, got {features.dtype}: call .float()"
            )

"""From small frames to the probability that each pixel is foreground."""

import torch
from torch import Tensor, nn

from ..._base.naming import public
from ..._base.numerics import ones_for_zeros
from ..._operators.images import blur, size_of
from ..._operators.statistics import median, quantile
from ._background import Background, opponent, pooled
from ._stabilise import in_view, shifted, shifts_from

# A residual is measured against its place's noise, a share of its brightness, and rounding.
_NOISE_GAIN = 1.35  # on the place's noise
_CONTRAST = 0.012  # the share of its brightness
_ROUNDING = 0.5  # in steps of the values
_COLOUR = 0.65  # the factor on those two for a difference of colour
_DARKEST_SHADOW = 0.3  # darkening to this share, with no change of colour, may be a shadow
_SHADOW_DISCOUNT = 0.3  # and counts this much less
_GREY = 0.005  # the mean colour of a scene that has none
_GUST = 1.7  # times a frame's median score, which is added to the threshold
_SMOOTHING = 1.35  # σ in pixels, of the map
_WORST_GUST = 2.0  # as a frame's median score. More is something that covers most of the frame.


@public("torchacos.vision")
class FrameJudge(nn.Module):
    """A :class:`Background` as buffers, with the :func:`levels_of` the frames that it is for."""

    reference: Tensor
    basis: Tensor
    noise: Tensor
    levels: Tensor

    def __init__(self, *fitted: Tensor) -> None:
        super().__init__()
        for at, name in enumerate((*Background._fields, "levels")):
            self.register_buffer(name, fitted[at] if fitted else torch.empty(0))

    def forward(self, small: Tensor, watched: Tensor, picked: Tensor, threshold: float) -> Tensor:
        """(T, C, h, w) to (T, 1, h, w). Pixels that are not ``watched`` count for nothing."""
        small = normalised(small, self.levels)
        shifts = shifts_from(self.reference, small.detach())
        small, seen = shifted(small, shifts), in_view(shifts, size_of(small)) * watched
        expected = Background(self.reference, self.basis, self.noise).explain(small, seen, picked)
        squares = self._squared_scores(small - expected, expected) * seen
        # In a gust or a jolt the whole frame fits worse.
        median_score = (
            median(squares.flatten(1)[:, ::13], seen.flatten(1)[:, ::13]).nan_to_num(0).sqrt()
        )
        median_score = median_score.clamp_max(_WORST_GUST)
        odds = squares / (threshold + _GUST * median_score[..., None, None]).square()
        return shifted(blur(odds / (1 + odds), _SMOOTHING), -shifts).clamp(0, 1)

    def _squared_scores(self, residual: Tensor, expected: Tensor) -> Tensor:
        residual = pooled(residual)
        expected = opponent(expected)
        brightness = expected[:, :1].abs()
        shares = self.noise.new_ones(len(self.noise[0]), 1, 1)
        if len(shares) > 1:  # in grey, a shadow looks like anything dark
            change = residual[:, :1] / (brightness + 0.01)
            coloured = expected[:, 1:, ::4, ::4].abs().mean((1, 2, 3), True) > _GREY
            shadow = change.clamp_max(0) * ((change > _DARKEST_SHADOW - 1) & coloured)
            residual = residual.addcmul(expected, shadow, value=-_SHADOW_DISCOUNT)
            shares[1:] = _COLOUR
        floor = _CONTRAST * brightness + (_ROUNDING * self.levels[2] + 1e-3)
        scale = (_NOISE_GAIN * self.noise).addcmul(floor, shares)
        return (residual / scale).square_().sum(1, True)


def levels_of(small: Tensor, frame: Tensor) -> Tensor:
    """Black, the span from there to white, and one step of the values as a share of the span.

    Zero is black unless the values keep far from it, as a thermal camera's do. The extremes have
    no say, since they may be hot pixels or a scale bar. ``frame`` is one at full size.
    """
    some = small.flatten()[None, :: 97 if small.numel() > 10_000 else 1]
    low = quantile(some, 0.05)[0]
    high = quantile(some, 0.95)[0]
    in_bytes = 255 * frame.flatten()[::7]
    step = ((in_bytes - in_bytes.round()).abs().max() < 1e-3) / 255
    spread = (high - low).maximum(32 * step)
    spread = spread.where(spread > 1e-5 * high.abs(), ones_for_zeros(high.abs()))
    black = (low - spread).where((low < 0) | (low > spread), 0)
    span = (high - black).maximum(spread)
    return torch.cat([black, span, step / span])


def normalised(frames: Tensor, levels: Tensor) -> Tensor:
    """From black to white as 0 to 1. What lies far beyond is clipped."""
    return (frames - levels[0]).div_(levels[1]).clamp_(-3, 8)

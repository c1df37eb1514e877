"""From a pursuit's errors to a map of small targets, whose levels mean the same in every frame.

A level is the product of two shares. One says whether a peak of the errors stands out from the
clutter round it, and the other whether the pixel belongs to that peak.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base.naming import public
from ..._operators.images import resize, size_of

# A window's side is the product of its factors.
_PEAK = (3, 3)
_TARGET = (3, 5)
_SURROUND = (3, 3, 5)
_SCENE = (3, 3, 3)  # in cells
_WIDE_SCENE = (3, 5, 5)
_CELL = 8  # pixels
_FINE_TAPS = 0.21, 0.58, 0.21
_DETAIL = (3, 3)
_FLOOR = 1e-3  # of the frame's deviation, under which nothing counts
_CONTRAST_AT_HALF = 3.33  # as a logarithm
_CONTRAST_SLOPE = 8.8
_SHARE_AT_HALF = 0.32  # of the peak
_SHARE_SLOPE = 18.0
_CLUES = 12
_MOST_CORRECTION = 10.0  # of the log odds, so that what training never saw stays dark
_ODDS_UNIT = 15.0
_HEAD_CHANNELS = 16
_DILATIONS = 1, 2, 4, 1

Combine = Callable[[Tensor, Tensor], Tensor]


def _over_window(values: Tensor, factors: Sequence[int], combine: Combine) -> Tensor:
    """A maximum or a sum over a square, in a few shifts where pooling would take all of them."""
    reach = functools.reduce(int.__mul__, factors) // 2
    values = functional.pad(values, [reach] * 4, "replicate")
    for axis in (2, 3):
        spacing = 1
        for count in factors:
            length = values.shape[axis] - spacing * (count - 1)
            shifted = [values.narrow(axis, spacing * at, length) for at in range(count)]
            values = functools.reduce(combine, shifted)
            spacing *= count
    return values


def _highest(values: Tensor, factors: Sequence[int]) -> Tensor:
    return _over_window(values, factors, torch.maximum)


def _area(factors: Sequence[int]) -> int:
    return functools.reduce(int.__mul__, factors) ** 2


def _mean(values: Tensor, factors: Sequence[int]) -> Tensor:
    return _over_window(values, factors, torch.add) / _area(factors)


def _smoothed(values: Tensor) -> Tensor:
    side, middle, _ = _FINE_TAPS
    values = functional.pad(values, [1] * 4, "replicate")
    for axis in (2, 3):
        before, own, after = (values.narrow(axis, at, values.shape[axis] - 2) for at in range(3))
        values = torch.add(own * middle, before + after, alpha=side)
    return values


def _ring_mean(values: Tensor) -> Tensor:
    """Round a target, and without it."""
    outer, inner = (_over_window(values, each, torch.add) for each in (_SURROUND, _TARGET))
    return (outer - inner).relu() / (_area(_SURROUND) - _area(_TARGET))


def _scene_mean(values: Tensor) -> Tensor:
    cells = functional.avg_pool2d(values, _CELL, ceil_mode=True)
    side = round(_area(_SCENE) ** 0.5)
    for window in ((side, 1), (1, side)):
        margins = [each // 2 for each in window]
        cells = functional.avg_pool2d(cells, window, 1, margins, count_include_pad=False)
    return resize(cells, size_of(values))


def _scene_highest(values: Tensor) -> Tensor:
    cells = _highest(functional.max_pool2d(values, _CELL, ceil_mode=True), _WIDE_SCENE)
    return resize(cells, size_of(values))


def _head() -> nn.Module:
    layers: list[nn.Module] = []
    for place, dilation in enumerate(_DILATIONS):
        inputs = _HEAD_CHANNELS if place else _CLUES
        layers += nn.Conv2d(inputs, _HEAD_CHANNELS, 3, 1, dilation, dilation), nn.SiLU()
    last = nn.Conv2d(_HEAD_CHANNELS, 2, 1, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(*layers, last)


@public("torchacos.vision.features")
class TargetContrast(nn.Module):
    """Errors and their frames, each (B, 1, H, W), to maps of that shape in [0, 1].

    Args:
        learns: add a small convolutional head that corrects both shares. New, it changes nothing.

    Example:
        >>> import torch
        >>> from torchacos.vision.features import TargetContrast
        >>> frames = 0.02 * torch.randn(1, 1, 64, 64)
        >>> frames[..., 30:33, 40:43] += 1
        >>> maps = TargetContrast()(frames * (frames > 0.5), frames)
        >>> (maps[0, 0] > 0.5).nonzero().float().mean(0).tolist()
        [31.0, 41.0]
    """

    def __init__(self, learns: bool = False) -> None:
        super().__init__()
        self.head = _head() if learns else None

    def forward(self, errors: Tensor, frames: Tensor, features: Tensor | None = None) -> Tensor:
        return self.levels(self.clues(errors, frames))

    def clues(self, errors: Tensor, frames: Tensor) -> Tensor:
        """The log odds of the two shares, and what the head reads beside them, (B, C, H, W)."""
        smooth = _smoothed(errors).relu()
        peak = _highest(smooth, _PEAK) + _FLOOR
        neighbour = _highest(peak, _SURROUND)
        detail = frames - _mean(frames, _DETAIL)
        clutter = _ring_mean(detail.abs()) + _FLOOR
        scene = _scene_mean(errors.abs()) + _FLOOR
        contrast = (peak * (peak / (neighbour * clutter * scene)).sqrt()).log()
        top_hat = frames - _highest(-_highest(-frames, _TARGET), _TARGET)
        height = _highest(top_hat, _PEAK) + _FLOOR
        share = (smooth / peak + top_hat / height) / 2
        clues = [
            _CONTRAST_SLOPE * (contrast - _CONTRAST_AT_HALF),
            _SHARE_SLOPE * (share - _SHARE_AT_HALF),
        ]
        if self.head is not None:
            relative = errors / neighbour, top_hat / height, detail / height, peak / neighbour
            clues += [each.clamp(-2, 2) for each in relative]
            clues += [(top_hat / clutter).log1p() / 2, (smooth / scene).log1p() / 4]
            # Clutter is weak beside a target, if the scene has one.
            clues += [contrast - _scene_highest(contrast), (peak / _scene_highest(peak)).log() / 2]
            raised = frames - _mean(frames, _SURROUND)
            clues += [
                (raised / (_highest(raised, _TARGET).relu() + _FLOOR)).clamp_min(-2),
                peak.log() / 2,
            ]
        return torch.cat(clues, 1)

    def levels(self, clues: Tensor) -> Tensor:
        odds = clues[:, :2]
        if self.head is not None:
            seen = torch.cat([(odds / _ODDS_UNIT).tanh(), clues[:, 2:]], 1)
            seen = seen.to(next(self.head.parameters()), memory_format=torch.channels_last)
            odds = odds + _MOST_CORRECTION * self.head(seen).tanh()
        is_target, is_within = odds.sigmoid().split(1, 1)
        return is_target * is_within

"""From a surface's coarse scores to one for each pixel, so that a crack is drawn at its width.

Each cue is a multiple of its usual size in the image. A small network, the same at every
pixel, turns the cues into a factor on the detector's score.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base import tuning
from ..._base.draws import device_constants
from ..._base.naming import public
from ..._base.numerics import root
from ..._kernels import accelerated, cpu, cuda
from ..._operators.images import (
    as_images,
    as_scores,
    blur,
    closed,
    resize,
    size_of,
    size_over,
    to_float,
    to_grey,
)
from ..._operators.linear import product
from ..._operators.statistics import median
from ._surface import brightness, polished

_MARK_CELL = 7  # pixels
CUES = 19
_HIDDEN = 40


def _median_size(values: Tensor) -> Tensor:
    step = tuning.CUE_MEDIAN_STEP
    return median(values[..., ::step, ::step].abs().flatten(2))[..., None] + tuning.CUE_FLOOR


def _relative(values: Tensor) -> Tensor:
    return values / _median_size(values)


def _along(values: Tensor) -> Tensor:
    """The usual value in a place's row or column, which is high on a part's edges and marks."""
    step = tuning.CUE_MEDIAN_STEP
    return median(values[..., ::step, :], dim=2).maximum(median(values[..., ::step]))


def _polished(values: Tensor) -> Tensor:
    return polished(values, tuning.CUE_MEDIAN_STEP)


@device_constants
def _line_kernels() -> tuple[np.ndarray]:
    steps = np.arange(-tuning.LINE_REACH, tuning.LINE_REACH + 1)
    kernels = np.zeros((tuning.LINE_DIRECTIONS, 1, len(steps), len(steps)))
    for kernel, angle in zip(
        kernels, np.arange(tuning.LINE_DIRECTIONS) * np.pi / tuning.LINE_DIRECTIONS, strict=True
    ):
        places = (
            tuning.LINE_REACH + np.round(steps * part(angle)).astype(int)
            for part in (np.sin, np.cos)
        )
        np.add.at(kernel[0], tuple(places), 1 / len(steps))
    return (kernels,)


def _lines(values: Tensor) -> Tensor:
    """The highest mean along a short line through each place of (B, 1, h, w)."""
    (kernels,) = _line_kernels(values.device, values.dtype)
    padded = functional.pad(values, (tuning.LINE_REACH,) * 4, "replicate")
    return _relative(functional.conv2d(padded, kernels).amax(1, keepdim=True)).relu()


def _colour_changes(images: Tensor, size: tuple[int, int]) -> Tensor:
    if images.shape[1] == 1:
        return torch.zeros_like(images[..., : size[0], : size[1]])
    small = brightness(resize(images, size_over(size, 2))).log()
    hues = blur(_polished(small[:, ::2] - small[:, 1:2]), 0.8).abs().sum(1, keepdim=True)
    if min(size_of(hues)) > 2:  # a blur averages less noise away at the edge
        hues = functional.pad(hues[..., 1:-1, 1:-1], (1, 1, 1, 1), "replicate")
    typical = _median_size(hues)
    return resize(hues / (typical + (1.5 * typical).clamp_min(5 * tuning.CUE_FLOOR)), size)


def _slopes(values: Tensor) -> Tensor:
    """Down and across, (B, 2, h, w)."""
    padded = functional.pad(values, (1, 1, 1, 1), "replicate")
    return torch.cat(
        [
            padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1],
            padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2],
        ],
        1,
    )


def _upright(lead: Tensor) -> Tensor:
    """Near 1 where the tool marks run down the image and 0 where across, (B, 1, 1, 1)."""
    return (tuning.UPRIGHT_STEEPNESS * lead.mean((2, 3), True)).sigmoid()


def _grain_changes(residual: Tensor) -> Tensor:
    """How the grain's strength and direction change along the tool marks, (B, 2, h, w)."""
    strengths = _slopes(residual).abs().clamp_max(tuning.MAX_GRAIN_SLOPE)
    cells = resize(strengths, size_over(size_of(strengths), tuning.GRAIN_CELL))
    logs = (blur(cells, tuning.GRAIN_BLUR) + tuning.GRAIN_FLOOR).log()
    down, across = logs.split(1, 1)
    both = torch.cat([down + across, down - across], 1)
    typical = torch.lerp(median(both), median(both, dim=2), _upright(across - down))
    return resize(
        tuning.GRAIN_GAIN * blur((both - typical).abs(), tuning.GRAIN_BLUR), size_of(residual)
    )


def _leftover_marks(tones: Tensor, size: tuple[int, int]) -> Tensor:
    """How much clearer the tool marks are than elsewhere along them, as where grinding missed."""
    grain = _relative(tones - blur(tones, 1.5)).clamp(-4, 4)
    height, width = size_of(tones)
    cells = size_over(size_of(tones), _MARK_CELL)
    # Averaging along the marks keeps them, and cancels the rest of the grain.
    parts = resize(grain, (cells[0], width)), resize(grain, (height, cells[1])), grain
    marks, whole = blur(torch.cat([resize(part.abs(), cells) for part in parts], 1), 1).split(2, 1)
    rest = ((whole + 0.03).square() - marks.square()).clamp_min(1e-3)
    down, across = blur((marks + 0.01).log() - rest.log() / 2, 1.7).split(1, 1)
    upright = _upright(down - across)
    excess = torch.lerp(across - median(across), down - median(down, dim=2), upright)
    return resize(4 * excess.relu(), size)


def _planes(scores: Tensor, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Log brightness; and at half its size, the scores and two broad cues."""
    images = images.detach()
    tones = brightness(to_grey(images)).log()
    half = size_over(size_of(tones), 2)
    broad = torch.cat([_colour_changes(images, half), _leftover_marks(tones, half)], 1)
    return tones, resize(scores, half), broad


def cues(scores: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    """Logarithms of the cues at half size, the score first, and of each pixel's own."""
    return _cues(*_planes(scores, images))


def _cues(tones: Tensor, scores: Tensor, broad: Tensor) -> tuple[Tensor, Tensor]:
    half = resize(tones, size_of(scores))
    surround = blur(half, tuning.SURROUND_BLUR)
    limit = tuning.SURROUND_LIMIT * _median_size(half - surround)
    surround = surround + blur((half - surround).clamp(-limit, limit), tuning.SURROUND_BLUR)
    pixels = _relative(blur(tones, tuning.PIXEL_BLUR) - resize(surround, size_of(tones)))

    residual = _relative(half - surround)
    unmarked = _polished(residual)
    blots = _relative(blur(_polished(_polished(half)), tuning.BLOT_BLUR))
    spots = _relative(blur(unmarked, tuning.SPOT_BLUR))
    smooth = blur(half, tuning.VALLEY_BLUR)
    both = torch.cat([smooth, -smooth], 1)  # a closing fills valleys, and leaves steps alone
    valley, ridge = _relative(closed(both, tuning.VALLEY_REACH) - both).split(1, 1)
    coarse = [
        scores,
        blur(scores, tuning.WIDE_SCORE_BLUR),
        _along(scores),
        (-spots).relu(),
        spots.relu(),
        (-blots).relu(),
        blots.relu(),
        valley,
        blur(valley, tuning.WIDE_VALLEY_BLUR),
        _along(valley),
        ridge,
        _lines(valley),
        _lines(-unmarked),
        _along(blur(residual.abs(), tuning.ROUGHNESS_BLUR)),
        _relative(root(_slopes(blur(half, tuning.EDGE_BLUR)).square().sum(1, keepdim=True))),
        _grain_changes(residual),
        broad,
    ]
    return (torch.cat(coarse, 1) + 1).log(), (pixels.abs() + 1).log() * pixels.sign()


@public("torchacos.vision.features")
class PixelEvidence(nn.Module):
    """Scores (B, 1, h, w), as multiples of their median, and images to scores (B, 1, H, W).

    ``midpoint`` is the score of a pixel that is as likely a defect as not.
    """

    first: Tensor
    second: Tensor

    def __init__(self, midpoint: float = 2.5) -> None:
        super().__init__()
        self.midpoint = float(midpoint)
        self.register_buffer("first", torch.zeros(_HIDDEN, CUES + 1))
        self.register_buffer("second", torch.zeros(3, _HIDDEN + 1))

    def forward(self, scores: Tensor, images: Tensor) -> Tensor:
        images = to_float(as_images(images))
        planes = _planes(as_scores(scores, images), images)
        return pixel_evidence(*planes, self.first, self.second, self.midpoint)


@accelerated(cpu=cpu.images.pixel_evidence)
def pixel_evidence(
    tones: Tensor, scores: Tensor, broad: Tensor, first: Tensor, second: Tensor, midpoint: float
) -> Tensor:
    coarse, pixels = _cues(tones, scores, broad)
    terms = weigh(coarse.flatten(2), first, second)
    terms = resize(terms.unflatten(2, size_of(coarse)), size_of(pixels))
    return midpoint * (log_odds(terms, pixels) / tuning.ODDS_ROOT).exp()


@accelerated(cuda=cuda.images.weigh)
def weigh(cues: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """From cues (B, CUES, n) to the log odds, and its slopes in a pixel's own cue and its size."""
    first = first.to(cues)
    second = second.to(cues)
    hidden = (product(first[:, 1:], cues) + first[:, :1]).relu()
    level, slopes = (product(second[:, 1:], hidden) + second[:, :1]).split([1, 2], 1)
    # Where the detector sees nothing at all, as in a flat image, there is no score.
    score = cues[:, :1]
    odds = score / (score + tuning.SCORE_KNEE) + tuning.MIN_ODDS
    return torch.cat([level + score + odds.log(), slopes], 1)


def log_odds(terms: Tensor, pixels: Tensor) -> Tensor:
    level, slope, bend = terms.split(1, 1)
    return level.addcmul(slope, pixels).addcmul(bend, pixels.abs()).clamp_max(tuning.MAX_LOG_ODDS)

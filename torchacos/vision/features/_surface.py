"""The three views of a surface that the ``defects`` preset sketches. None of them is trained."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base.naming import public
from ..._base.numerics import ones_for_zeros
from ..._operators.images import blur, resize, size_of, size_over, size_within, to_grey, windows
from ..._operators.linear import product
from ..._operators.statistics import median

_PATCH = 5
_COLOUR_WEIGHT = 10  # one colour channel has to hold its own against 25 grey pixels
_BLACK = 7.0  # how many mean deviations black lies below the mean
_DARKEST = 0.5  # the floor, in the same units
_FEWEST_STEPS = 3  # of the sensor: a smaller deviation is no texture,
_LARGEST_STEP = 0.02  # unless it is this share of the mean


def brightness(images: Tensor) -> Tensor:
    """The images above a black of their own, so that no sensor's gain or offset shows."""
    some = to_grey(images[..., 1::3, :] if size_of(images)[0] > 1 else images).detach()
    middle = some.mean((1, 2, 3), keepdim=True)
    spread = (some - middle).abs().mean((1, 2, 3), keepdim=True)
    steps = (some[..., ::8, :] - some[..., ::8, :].roll(1, 3)).abs()
    step = steps.where(steps > 0, torch.inf).amin((1, 2, 3), keepdim=True)
    spread = spread.maximum((_FEWEST_STEPS * step).minimum(_LARGEST_STEP * middle.abs()))
    return (images - middle).div_(ones_for_zeros(spread)).add_(_BLACK).clamp_min(_DARKEST)


def polished(values: Tensor, step: int = 1) -> Tensor:
    """Remove what is the same all along a column or a row, such as tool marks and shading."""
    values = values - median(values[..., ::step, :], dim=2)
    return values - median(values[..., ::step])


def _detail(grey: Tensor) -> Tensor:
    """Cracks and pits. Bright specks are damped, since they are mostly glints and grit."""
    surround = blur(grey, 3.0)
    patches = windows(surround - functional.leaky_relu(surround - grey, 0.3), _PATCH, stride=2)
    return functional.pad(patches - patches.mean(1, keepdim=True), (0, 0, 0, 0, 0, 2))


def _grain(grey: Tensor) -> Tensor:
    """Places that are rougher or smoother: the local strength of each cosine frequency."""
    patches = windows(grey, _PATCH, stride=2)
    steps = torch.arange(_PATCH, dtype=grey.dtype, device=grey.device)
    cosines = (math.pi / _PATCH * steps[:, None] * (steps + 0.5)).cos()
    waves = (cosines[:, None, :, None] * cosines[None, :, None, :]).reshape(_PATCH**2, -1)
    waves = product(waves[1:], patches.flatten(2)).abs().unflatten(2, size_of(patches))
    strengths = blur(resize(waves, size_over(size_of(waves), 2)), 1.2)
    logs = (strengths + 0.05 * strengths.mean((2, 3), keepdim=True) + 1e-3).log()
    return functional.pad(polished(logs, 2), (0, 0, 0, 0, 1, 2))


def _shade(colours: Tensor) -> Tensor:
    """Stains: broad changes of tone and colour."""
    red, green, blue = colours.log().expand(-1, 3, -1, -1).split(1, 1)
    tones = polished(polished(torch.cat([to_grey(colours).log(), red - green, blue - green], 1)))
    return torch.cat([windows(tones[:, :1], _PATCH), _COLOUR_WEIGHT * tones[:, 1:]], 1)


@public("torchacos.vision.features")
class SurfaceFeatures(nn.Module):
    """(B, C, H, W) to three grids (B, 27, h, w): fine detail, grain and shade."""

    channels = _PATCH**2 + 2

    def __init__(self) -> None:
        super().__init__()
        # With no weights, this is all by which a state_dict shows which features it is for.
        self.register_buffer("edition", torch.tensor(2.0))

    def forward(self, images: Tensor) -> list[Tensor]:
        small = brightness(resize(images, size_within(images, 200**2)))
        grey = to_grey(small).log()
        return [_detail(grey), _grain(grey), _shade(resize(small, size_within(small, 60**2)))]

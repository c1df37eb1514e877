"""The three views of a surface that ``defects`` sketches in models of format 1."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base.naming import public
from ..._base.numerics import ones_for_zeros
from ..._operators.images import blur, resize, size_of, size_within, to_grey, windows
from ..._operators.linear import product
from ._surface import polished

_PATCH = 5
_COLOUR_WEIGHT = 10  # one colour channel has to hold its own against 25 grey pixels


def _log_tones(images: Tensor, side: float) -> Tensor:
    """Log grey and two log colour ratios, (B, 3, h, w), in which lighting is a mere offset."""
    small = resize(images, size_within(images, side**2))
    small = small - small.amin((1, 2, 3), keepdim=True).clamp_max(0)
    small = small / ones_for_zeros(small.mean((1, 2, 3), keepdim=True)) + 0.1
    red, green, blue = small.log().expand(-1, 3, -1, -1).split(1, 1)
    return torch.cat([to_grey(small).log(), red - green, blue - green], 1)


def _detail(tones: Tensor) -> Tensor:
    """Cracks and pits. Bright specks are damped, since they are mostly glints and grit."""
    surround = blur(tones[:, :1], 3.0)
    patches = windows(surround - functional.leaky_relu(surround - tones[:, :1], 0.3), _PATCH)
    return functional.pad(patches - patches.mean(1, keepdim=True), (0, 0, 0, 0, 0, 2))


def _grain(tones: Tensor) -> Tensor:
    """Places that are rougher or smoother: the local strength of each cosine frequency."""
    patches = windows(tones[:, :1], _PATCH)
    steps = torch.arange(_PATCH, dtype=tones.dtype, device=tones.device)
    cosines = (math.pi / _PATCH * steps[:, None] * (steps + 0.5)).cos()
    waves = product(torch.kron(cosines, cosines)[1:], patches.flatten(2)).abs()
    waves = functional.avg_pool2d(waves.unflatten(2, patches.shape[2:]), 4, ceil_mode=True)
    strengths = blur(waves, 1.2)
    logs = (strengths + 0.05 * strengths.mean((2, 3), keepdim=True) + 1e-3).log()
    return functional.pad(polished(logs), (0, 0, 0, 0, 1, 2))


def _shade(tones: Tensor) -> Tensor:
    """Stains: broad changes of tone and colour."""
    tones = polished(polished(tones))
    return torch.cat([windows(tones[:, :1], _PATCH), _COLOUR_WEIGHT * tones[:, 1:]], 1)


@public("torchacos.vision.features")
class TextureFeatures(nn.Module):
    """(B, C, H, W) to three grids (B, 27, h, w): fine detail, grain and shade."""

    channels = _PATCH**2 + 2

    def forward(self, images: Tensor) -> list[Tensor]:
        # Detail follows the resolution, so that thin cracks survive in a large image.
        fine = min(max(math.sqrt(math.prod(size_of(images))) / 2.4, 160), 640)
        views = (_detail, fine), (_grain, 200), (_shade, 60)
        return [view(_log_tones(images, side)) for view, side in views]

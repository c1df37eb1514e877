"""Cubes of many bands, where each pixel's spectrum is a column."""

import torch
from torch import Tensor, nn

from ..._detectors.sacos import SACOS
from ..._operators.images import to_float
from ..._operators.statistics import median
from ._model import Saliency

_SKETCH_SIZE = 20
_SAMPLED_PIXELS = 4000


class _Spectra(nn.Module):
    def __init__(self, bands: int) -> None:
        super().__init__()
        self.bands = bands

    def forward(self, cubes: Tensor) -> Tensor:
        pixels = cubes.flatten(2)
        return cubes - median(pixels[..., :: pixels.shape[2] // 50_000 | 1])[..., None]


class _Root(nn.Module):
    """An anomaly can be a hundred times the rest, which 8 bits would then not tell apart."""

    def forward(self, scores: Tensor, *_: Tensor) -> Tensor:
        return scores.sqrt()


def band_saliency(bands: int) -> Saliency:
    size = min(bands, _SKETCH_SIZE)
    sketch = "rows" if size == bands else "gaussian"
    detector = SACOS(bands, size, sketch=sketch, ridge=1e-3, max_columns=_SAMPLED_PIXELS)
    return Saliency(_Spectra(bands), detector, _Root()).eval()


def as_picture(pixels: Tensor) -> Tensor:
    """A cube (bands, H, W) whose bands all show the same has no spectra, and is a grey picture."""
    if len(pixels) in (1, 3):
        return pixels
    bands = to_float(pixels).flatten(1)
    grey = bands.mean(0, keepdim=True)
    centred = bands - bands.mean(1, keepdim=True)
    along = grey - grey.mean()
    aside = torch.addmm(
        centred, centred @ along.T / along.square().sum().clamp_min(1e-30), along, alpha=-1
    )
    same = aside.abs().max() <= 0.01 * along.abs().max()
    return grey.view(1, *pixels.shape[1:]) if same else pixels

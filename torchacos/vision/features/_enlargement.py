"""A learned refinement, from a probability for each patch to one for each pixel."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base import migration
from ..._base.naming import public
from ..._base.numerics import ones_for_zeros, result_dtype
from ..._operators.images import range_of, resize, size_of, windows
from .._mixed import Mixed, rgb_at, takes_mixed
from ._weighting import LARGEST_LOGIT

_CELL = 7  # places along a side of a patch, each of 2 × 2 pixels
_LOOK = 8  # channels by which a place is compared with the patches around it
_FINE = 16  # channels at half of the guide's size
_WIDE = 24  # and at a quarter
_CONTEXT = 12  # channels that are taken from the features
_LEAST_PROBABILITY = 1e-5
NO_STRETCH = -2 * LARGEST_LOGIT
_DOUBT = 2.0  # the slope of the belief in a subject, by the highest logit
_LEAST_LOGIT_RANGE = 1.0
_LEAST_DEVIATION = 0.05  # of an image, as a share of its peak
_SURROUND = 5  # half patches along a side
_CONTRAST_GAIN = 5.0
_NOISE = 1.5  # of the logits, in training
_BROAD_NOISE = 4  # patches
_HALF_TURN = 2, 3  # the axes to flip


def _convolution(
    inputs: int, outputs: int, side: int = 3, stride: int = 1, dilation: int = 1
) -> nn.Module:
    padding = dilation * ((side - 1) // 2)
    return nn.Sequential(nn.Conv2d(inputs, outputs, side, stride, padding, dilation), nn.ReLU())


def _nearness() -> Tensor:
    """Minus the squared distance from each place of a patch to the 3 × 3 patches, (49, 9)."""
    offsets = (torch.arange(_CELL) + 0.5) / _CELL - 0.5
    squares = (offsets[:, None] - torch.arange(-1, 2)).square()
    return -3 * (squares[:, None, :, None] + squares[:, None, :]).reshape(_CELL**2, 9)


def _channels_last(values: Tensor) -> Tensor:
    return values.contiguous(memory_format=torch.channels_last)


def _like(values: Tensor, grid: Tensor) -> Tensor:
    return functional.interpolate(values, size_of(grid), mode="bilinear")


@public("torchacos.vision.features")
class LearnedEnlargement(nn.Module):
    """A refinement of probabilities (B, 1, h, w), guided by the image at 14h × 14w pixels.

    Each place takes a convex mix of the logits of the 3 × 3 patches around it, by how like them it
    looks. A small network then adds what is finer than a patch, such as a limb or a crack.

    If an image's highest logit is under ``least_peak``, its logits are stretched up to that, and
    its map is dimmed by the doubt. So a faint subject shows whole, and an empty image stays dark.

    With ``for_defects`` it also sees each pixel's contrast with its surround, whatever the light,
    and takes nothing from the features, which few labels would let it learn by heart. A thin defect
    has its peak among the pixels, so the stretch is then left to :meth:`finished`.

    Example:
        >>> import torch
        >>> from torchacos.vision.features import LearnedEnlargement
        >>> scores, features = torch.rand(2, 1, 4, 5), torch.rand(2, 32, 4, 5)
        >>> LearnedEnlargement(32)(scores, torch.rand(2, 3, 60, 80), features).shape
        torch.Size([2, 1, 60, 80])
    """

    least_peak: Tensor
    for_defects = False
    _first_least_peak = NO_STRETCH

    def __init__(
        self, channels: int, least_peak: float = NO_STRETCH, *, for_defects: bool = False
    ) -> None:
        super().__init__()
        self.for_defects = for_defects
        self._first_least_peak = least_peak
        self.register_buffer("least_peak", torch.empty(()))
        self.fine = _convolution(3, _FINE, 6, stride=2)
        self.look = nn.Conv2d(_FINE, _LOOK, 1)
        self.nearness = nn.Parameter(_nearness())
        context = 0 if for_defects else _CONTEXT
        if context:
            self.context = nn.Sequential(nn.Dropout2d(0.3), nn.Conv2d(channels, context, 1))
        self.down = _convolution(_FINE + 2, _WIDE, stride=2)
        self.wide = nn.Sequential(
            _convolution(_WIDE + context, _WIDE), _convolution(_WIDE, _FINE, dilation=2)
        )
        self.merge = _convolution(_FINE, _FINE)
        self.detail = nn.Conv2d(_FINE, 4, 1)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.least_peak.fill_(self._first_least_peak)
        self.nearness.copy_(_nearness())
        for weights in self.detail.parameters():
            weights.zero_()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        migration.migrate_pickle(self)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        migration.migrate_state_dict(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    @takes_mixed
    def forward(self, scores: Tensor, images: Tensor | Mixed, features: Tensor) -> Tensor | Mixed:
        rows, columns = size_of(scores)
        guide = rgb_at(images, (2 * _CELL * rows, 2 * _CELL * columns)).detach()
        coarse = scores.logit(_LEAST_PROBABILITY).to(self.nearness.dtype)
        if self.for_defects:
            seen = _with_local_contrast(guide).to(coarse)
            logits = self._logits_of_defects(coarse, seen, features)
            presence = torch.ones_like(self.least_peak)
        else:
            floor = coarse.amin((1, 2, 3), keepdim=True)
            coarse, presence = _stretched(coarse, floor, self.least_peak)
            logits = self._logits(coarse, _standardised(guide).to(coarse), features)
        # A flat image has no subject, whatever the network makes of its corners.
        maps = logits.to(scores.dtype).sigmoid() * (presence.to(scores) * range_of(guide).varies)
        if isinstance(images, Mixed):
            return images.at_own_sizes(maps)
        return resize(maps, size_of(images))

    def finished(self, maps: Tensor) -> Tensor:
        """Whole maps (B, 1, H, W), with faint defects brought out. Most tiles have no defect."""
        if not self.for_defects or self.training:
            return maps
        logits = maps.to(result_dtype(maps)).logit(_LEAST_PROBABILITY)
        logits, presence = _stretched(logits, math.log(_LEAST_PROBABILITY), self.least_peak)
        return (logits.sigmoid() * presence).to(maps.dtype).where(maps > _LEAST_PROBABILITY, maps)

    def _logits(self, coarse: Tensor, guide: Tensor, features: Tensor) -> Tensor:
        fine = self.fine(_channels_last(guide))
        mixed = self._convex_mix(coarse, self.look(fine))
        hints = _channels_last(torch.cat([mixed / LARGEST_LOGIT, (mixed / 2).tanh()], 1))
        wide = self.down(torch.cat([fine, hints], 1))
        if not self.for_defects:
            context = _channels_last(self.context(features.to(coarse)))
            wide = torch.cat([wide, _like(context, wide)], 1)
        wide = self.wide(wide)
        detail = self.detail(self.merge(fine + _like(wide, fine)))
        return _like(mixed, guide) + 4 * functional.pixel_shuffle(detail, 2)

    def _logits_of_defects(self, coarse: Tensor, guide: Tensor, features: Tensor) -> Tensor:
        if self.training:
            return self._logits_of_turned(_shaken(coarse), guide, features)
        # Labels often lie half a pixel off, so the network learns a lean, which this cancels.
        turned = self._logits(coarse.flip(_HALF_TURN), guide.flip(_HALF_TURN), features)
        return (self._logits(coarse, guide, features) + turned.flip(_HALF_TURN)) / 2

    def _logits_of_turned(self, coarse: Tensor, guide: Tensor, features: Tensor) -> Tensor:
        """By one of the square's eight symmetries, which costs no run of the backbone."""
        is_transposed, *is_flipped = (torch.rand(3, device="cpu") < 0.5).tolist()
        axes = [axis for axis, flips in zip((2, 3), is_flipped, strict=True) if flips]
        coarse, guide = (
            (each.mT if is_transposed else each).flip(axes) for each in (coarse, guide)
        )
        logits = self._logits(coarse, guide, features).flip(axes)
        return logits.mT if is_transposed else logits

    def _convex_mix(self, coarse: Tensor, looks: Tensor) -> Tensor:
        """(B, 1, h, w) to (B, 1, 7h, 7w)."""
        rows, columns = size_of(coarse)
        patches = windows(functional.avg_pool2d(looks, _CELL), 3)
        patches = patches.unflatten(1, (_LOOK, 9)).permute(0, 3, 4, 1, 2)
        places = looks.unflatten(3, (columns, _CELL)).unflatten(2, (rows, _CELL))
        places = places.permute(0, 2, 4, 3, 5, 1).flatten(3, 4)
        # Minus half the squared distance, but for the place's own square, which is common to all.
        likeness = places @ patches - patches.square().sum(3, keepdim=True) / 2
        weights = (likeness + self.nearness).mT.softmax(3)
        mixed = (windows(coarse, 3).permute(0, 2, 3, 1)[..., None] * weights).sum(3)
        mixed = mixed.unflatten(3, (_CELL, _CELL)).transpose(2, 3)
        return mixed.flatten(3, 4).flatten(1, 2)[:, None]


def _shaken(logits: Tensor) -> Tensor:
    """On its own training images the head is surer than it will be on any other."""
    broad = _like(torch.randn_like(logits[..., ::_BROAD_NOISE, ::_BROAD_NOISE]), logits)
    return logits + _NOISE * (torch.randn_like(logits) + broad)


def _stretched(logits: Tensor, floor: Tensor | float, least_peak: Tensor) -> tuple[Tensor, Tensor]:
    """The logits with their floor kept and their peak raised, and the belief in a subject."""
    peak = logits.amax((1, 2, 3), keepdim=True)
    raised = peak.maximum(least_peak)
    gain = (raised - peak) / (peak - floor).clamp_min(_LEAST_LOGIT_RANGE)
    presence = (_DOUBT * peak).sigmoid() / (_DOUBT * raised).sigmoid()
    return logits + gain * (logits - floor), presence


def _standardised(guide: Tensor) -> Tensor:
    centred = guide - guide.mean((2, 3), keepdim=True)
    deviation = centred.square().mean((1, 2, 3), keepdim=True).sqrt()
    peak = guide.abs().amax((1, 2, 3), keepdim=True)
    return centred / (deviation + _LEAST_DEVIATION * peak + 1e-30)


def _with_local_contrast(guide: Tensor) -> Tensor:
    levels = guide - guide.amin((1, 2, 3), keepdim=True).clamp_max(0)
    logs = (levels / ones_for_zeros(levels.amax((1, 2, 3), keepdim=True)) + _LEAST_DEVIATION).log()
    cells = functional.avg_pool2d(logs, _CELL)
    surround = functional.avg_pool2d(cells, _SURROUND, 1, _SURROUND // 2, count_include_pad=False)
    return _CONTRAST_GAIN * (logs - _like(surround, logs)) + _standardised(guide) / 2

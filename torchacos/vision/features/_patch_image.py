"""Gao et al.'s patch-image model: overlapping patches as a matrix, whose errors are the targets."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._base.checks import check_choice, check_count
from ..._base.draws import device_constants
from ..._base.naming import public
from ..._base.numerics import ones_for_zeros
from ..._operators.images import size_of, to_grey
from ...functional import soft_threshold

SIGNS = {"bright": (1,), "dark": (-1,), "both": (1, -1)}
_BLOCK = 8  # patches along a side of one matrix; a GPU's eigensolver takes the 64 without a wait
_FIRST_THRESHOLD = 0.3  # τ/‖Y‖
_THRESHOLD_DROP = 3.0
_LEAST_THRESHOLD = 1e-3
_PROX_CHANNELS = 4


@device_constants
def _places(length: int, patch: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one side: the pixel at each place of each patch, and each pixel's share of those."""
    room = max(length - patch, 0)
    blocks = math.ceil((room / stride + 1) / _BLOCK)
    starts = np.linspace(0, room, blocks * _BLOCK).round().astype(np.int64)
    folded = (starts[:, None] + np.arange(patch)).ravel() % (2 * length)
    pixels = np.minimum(folded, 2 * length - 1 - folded)  # a short side is mirrored
    return pixels, 1 / np.bincount(pixels)


@device_constants
def _thresholds(depth: int) -> tuple[np.ndarray]:
    return (np.maximum(_FIRST_THRESHOLD / _THRESHOLD_DROP ** np.arange(depth), _LEAST_THRESHOLD),)


@public("torchacos.vision.features")
class PatchImage(nn.Module):
    """Frames (B, 1, H, W) to matrices (B·blocks, 64, patch²), with a row for each patch.

    A frame is covered by blocks of 8 × 8 patches. So frames of all sizes give matrices of one
    shape, and the work grows with the pixels alone.

    Args:
        patch: the side of a patch, which must be several times a target's.
        stride: the most that patches lie apart.
        targets: ``"bright"``, ``"dark"`` or ``"both"``.

    Example:
        >>> import torch
        >>> from torchacos.vision.features import PatchImage
        >>> PatchImage()(torch.rand(2, 1, 240, 320)).shape
        torch.Size([2, 64, 2304])
    """

    def __init__(self, patch: int = 48, stride: int = 48, targets: str = "bright") -> None:
        super().__init__()
        self.patch = check_count("patch", patch, 2)
        self.stride = check_count("stride", stride, 1, patch)
        self.targets = check_choice("targets", targets, tuple(SIGNS))

    def frames(self, images: Tensor) -> Tensor:
        """Float images as grey frames of deviation 1, once for each sign of the targets."""
        grey = to_grey(images)
        grey = grey - grey[..., :1, :1].detach()  # which leaves a flat frame at zero exactly
        grey = grey / ones_for_zeros(grey.detach().abs().amax((1, 2, 3), keepdim=True))
        variance, mean = torch.var_mean(grey, (1, 2, 3), correction=0, keepdim=True)
        standard = (grey - mean) * ones_for_zeros(variance).rsqrt()
        return torch.cat([sign * standard for sign in SIGNS[self.targets]])

    def forward(self, frames: Tensor) -> Tensor:
        (rows, _), (columns, _) = self._sides(frames)
        spread = frames[:, 0].index_select(2, columns).index_select(1, rows)
        blocks = spread.unflatten(2, (-1, _BLOCK, self.patch)).unflatten(
            1, (-1, _BLOCK, self.patch)
        )
        patches = blocks.permute(0, 1, 4, 2, 5, 3, 6).reshape(-1, _BLOCK**2, self.patch**2)
        return patches - patches.mean(2, keepdim=True)

    def averaged(self, matrices: Tensor, frames: Tensor) -> Tensor:
        """The way back: for each pixel of these frames, the mean of its entries."""
        (rows, row_shares), (columns, column_shares) = self._sides(frames)
        down, across = (len(each) // (_BLOCK * self.patch) for each in (rows, columns))
        blocks = matrices.reshape(-1, down, across, _BLOCK, _BLOCK, self.patch, self.patch)
        spread = blocks.permute(0, 1, 3, 5, 2, 4, 6).reshape(-1, len(rows), len(columns))
        height, width = size_of(frames)
        strips = spread.new_zeros(spread.shape[0], height, len(columns)).index_add(1, rows, spread)
        sums = strips.new_zeros(strips.shape[0], height, width).index_add(2, columns, strips)
        return (sums * (row_shares[:, None] * column_shares))[:, None]

    def errors(self, pursuit: Any, frames: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """For frames of each size, C as frames and who has converged, from one call."""
        matrices = [self(each) for each in frames]
        joined = torch.cat(matrices)
        options = {}
        if pursuit.iterations is not None:
            (shares,) = _thresholds(joined.device, joined.dtype, pursuit.iterations)
            norms = torch.linalg.vector_norm(joined.detach(), dim=(1, 2))
            options["thresholds"] = ones_for_zeros(norms.nan_to_num(0))[:, None] * shares
        split = pursuit(joined, **options)
        counts = [each.shape[0] for each in matrices]
        parts = split.sparse.split(counts), split.converged.split(counts), frames
        return [
            (self.averaged(sparse, own), converged.view(own.shape[0], -1).all(1))
            for sparse, converged, own in zip(*parts, strict=True)
        ]

    def _sides(self, frames: Tensor) -> list[tuple[Tensor, ...]]:
        settings = self.patch, self.stride
        return [_places(frames.device, frames.dtype, side, *settings) for side in size_of(frames)]

    def extra_repr(self) -> str:
        return f"patch={self.patch}, stride={self.stride}, targets={self.targets!r}"


@public("torchacos.vision.features")
class PatchProx(nn.Module):
    """A pursuit's ``prox`` for rows that are square patches. New, it is the soft threshold.

    With ``channels``, a small convolutional network first moves each entry by its neighbours.
    """

    def __init__(self, channels: int = _PROX_CHANNELS) -> None:
        super().__init__()
        self.network = None
        if channels:
            last = nn.Conv2d(channels, 1, 3, padding=1, bias=False)
            nn.init.zeros_(last.weight)
            self.network = nn.Sequential(nn.Conv2d(1, channels, 3, padding=1), nn.ReLU(), last)

    def forward(self, values: Tensor, threshold: Tensor) -> Tensor:
        if self.network is not None:
            side = math.isqrt(values.shape[2])
            bounded = nn.functional.softsign(values / threshold).reshape(-1, 1, side, side)
            moves = self.network(bounded.to(self.network[0].weight))  # type: ignore[arg-type]
            values = values + threshold * moves.reshape(values.shape)
        return soft_threshold(values, threshold.nan_to_num(0))

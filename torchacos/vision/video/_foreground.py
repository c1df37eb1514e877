"""Foreground in video, as the scattered errors of a low-rank background."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.checks import as_tensor, check_count, check_positive
from ..._base.draws import device_constants, random_stream
from ..._base.naming import public
from ..._base.numerics import column_peaks, without_autocast
from ..._base.runtime import as_fx_leaf, can_look, is_fx_proxy, surely_all
from ..._base.stored import Stored, resize_buffers
from ..._operators.images import as_images, resize, shrunk, size_of, size_within, to_float
from ..._operators.random import random_subset
from ..._pcp.pursuit import PrincipalComponentPursuit
from ._background import learn_background
from ._judge import FrameJudge, levels_of, normalised
from ._stabilise import in_view, shifted, shifts_from, stabilised_reference

_SAMPLED_ENTRIES = 2000  # of a frame, which the pursuit and the regressions see
_ITERATIONS = 12  # of the pursuit
_PIXELS_AT_ONCE = 2**22
_FRAMES_AT_ONCE = 48
_AVERAGED_FRAMES = 12  # in the picture of the empty scene


@public("torchacos.vision")
class Foreground(Stored):
    """Map frames (T, 1 or 3, H, W), uint8 or float, to (T, 1, H, W): foreground from 0.5 to 1.

    ``fit`` stabilises some frames and finds the empty scene in them. Principal Component Pursuit
    on some of their pixels then finds the few ways in which that scene changes. Each frame is
    judged by itself: by its residual, over the noise scale of each place.

    Args:
        frames: how many frames ``fit`` samples, at even steps.
        rank: the most ways in which the background may change, besides gain and offset.
        threshold: the multiple of the noise scale that is foreground.
        pixels: the work is done on copies of about this size. Raise it for very small objects.
        seed: of the pixels sampled.

    Attributes:
        background: after ``fit``, the empty scene as a float frame, (1, C, H, W).

    Example:
        >>> import torch
        >>> from torchacos.vision import Foreground
        >>> frames = torch.rand(1, 3, 48, 64).repeat(40, 1, 1, 1) / 2
        >>> for time in range(40):
        ...     frames[time, :, 20:32, time : time + 10] = 1
        >>> found = Foreground().fit(frames)(frames) > 0.5
        >>> bool(found[5, 0, 25, 10]), bool(found[5, 0, 25, 40])
        (True, False)
    """

    background: Tensor
    watched: Tensor  # 0 where ``fit`` was told to ignore the frames, (1, 1, H, W)

    def __init__(
        self,
        *,
        frames: int = 64,
        rank: int = 6,
        threshold: float = 3.3,
        pixels: int = 16_000,
        seed: int = 0,
    ) -> None:
        super().__init__(seed)
        self.frames = check_count("frames", frames, 2)
        self.rank = check_count("rank", rank, 0)
        self.threshold = check_positive("threshold", threshold)
        self.pixels = check_count("pixels", pixels, 256)
        self.judge = FrameJudge()
        for name in ("background", "watched"):
            self.register_buffer(name, torch.empty(0))

    def low_rank(self, sample: Tensor, observed: Tensor) -> Tensor:
        """The background's share of some entries of each frame, (T, n). A subclass may differ."""
        return PrincipalComponentPursuit(iterations=_ITERATIONS)(sample, observed).low_rank

    @torch.no_grad()
    def fit(self, frames: Tensor, ignore: Tensor | None = None) -> "Foreground":
        """Learn the background from frames in their order, and return this module.

        Where ``ignore``, a boolean (H, W), is true, the frames do not count and the maps are 0.
        """
        frames = _as_frames(frames)
        if len(frames) < 2:
            raise ValueError(f"a background needs at least two frames, got {len(frames)}")
        times = torch.linspace(0, len(frames) - 1, min(self.frames, len(frames))).round().long()
        device = self.background.device if frames.is_cpu else frames.device
        chosen = [frames[at : at + 1].to(device) for at in times.tolist()]
        size = size_within(frames, self.pixels)
        watched = _watched(ignore, frames).to(device)
        with without_autocast(device):
            small = torch.cat([shrunk(frame, size).float() for frame in chosen])
            _require_finite(small, times)
            levels = levels_of(small, to_float(chosen[0]).float())
            normal = normalised(small, levels)
            shifts = shifts_from(stabilised_reference(normal), normal)
            normal = shifted(normal, shifts)
            seen = in_view(shifts, size) & _wholly(watched, size)
            learned = learn_background(normal, seen, self._picked(normal), self.rank, self.low_rank)
            whole = _sharp_mean(chosen, shifts, learned.likeness(normal) * (seen + 1e-6))
        with torch.inference_mode(False):
            self.judge = FrameJudge(*(each.clone() for each in (*learned, levels)))
            self.background = whole.clone()
            self.watched = watched.clone()
        return self

    def forward(self, frames: Tensor) -> Tensor:
        if is_fx_proxy(frames):
            return as_fx_leaf(self, frames)
        if not self.background.numel():
            raise ValueError("this Foreground has no background yet: call fit(frames) first")
        frames = _as_frames(frames)
        fitted = tuple(self.background.shape[1:])
        if frames.shape[1:] != fitted:
            raise ValueError(
                f"expected frames of shape {fitted} as in fit, got {tuple(frames.shape[1:])}"
            )
        maps = self.background.new_empty(len(frames), 1, *fitted[1:])
        size = size_of(self.judge.reference)
        picked = self._picked(self.judge.reference)
        count = min(max(_PIXELS_AT_ONCE // math.prod(fitted[1:]), 1), _FRAMES_AT_ONCE)
        with without_autocast(maps.device):
            watched = _wholly(self.watched, size)
            for start in range(0, len(frames), count):
                small = shrunk(frames[start : start + count].to(maps.device), size)
                if frames.is_floating_point() and can_look(small):
                    _require_finite(small, torch.arange(start, start + len(small)))
                probabilities = self.judge(small.to(maps), watched, picked, self.threshold)
                maps[start : start + count] = resize(probabilities, fitted[1:])
        return maps if surely_all(self.watched) else maps.mul_(self.watched)

    def _picked(self, frames: Tensor) -> Tensor:
        return _entries(frames.device, frames.dtype, self.seed, frames[0].numel())[0]

    def upgrade(self, state_dict: dict[str, Any], prefix: str, version: int) -> None:
        self.judge = FrameJudge().to(self.background)
        super().upgrade(state_dict, prefix, version)
        resize_buffers(self, state_dict, prefix)
        resize_buffers(self.judge, state_dict, prefix + "judge.")

    def extra_repr(self) -> str:
        return f"frames={self.frames}, rank={self.rank}, threshold={self.threshold}"


def _require_finite(small: Tensor, times: Tensor) -> None:
    non_finite = times[~column_peaks(small).amax((1, 2)).isfinite().cpu()]
    if len(non_finite):
        raise ValueError(f"NaN or infinity in frame {int(non_finite[0])}: remove those values")


@device_constants
def _entries(seed: int, total: int) -> tuple[np.ndarray]:
    return (random_subset(random_stream(seed, "rows"), min(_SAMPLED_ENTRIES, total), total),)


def _as_frames(value: object) -> Tensor:
    frames = as_tensor("frames", value)
    if frames.ndim == 3 and len(frames) > 3 and frames.shape[2] > 4:
        raise ValueError(
            f"expected frames of shape (T, 1 or 3, H, W), got {tuple(frames.shape)}: give grey "
            "frames their channel, as in frames[:, None]"
        )
    return as_images(frames)


def _watched(ignore: Tensor | None, frames: Tensor) -> Tensor:
    size = size_of(frames)
    if ignore is None:
        return torch.ones(1, 1, *size, device=frames.device)
    ignore = as_tensor("ignore", ignore)
    if ignore.shape[-2:] != size or ignore.numel() != math.prod(size):
        raise ValueError(f"ignore must have the frames' shape {size}, got {tuple(ignore.shape)}")
    if ignore.all():
        raise ValueError("ignore covers the whole frame: it is true where frames do not count")
    return (ignore == 0).float().view(1, 1, *size)


def _wholly(watched: Tensor, size: tuple[int, int]) -> Tensor:
    return resize(watched.float(), size) > 0.99


def _sharp_mean(frames: list[Tensor], shifts: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean at full size, of the few frames that are best for most places."""
    size = size_of(frames[0])
    shifts = shifts * shifts.new_tensor(
        [a / b for a, b in zip(size, size_of(weights), strict=True)]
    )
    quality = (weights / weights.amax(0)).flatten(1)[:, ::7]
    covered = torch.zeros_like(quality[0])
    best = []
    for _ in range(min(_AVERAGED_FRAMES, len(frames))):
        best.append(int((quality / (covered + 0.03) ** 2).sum(1).argmax()))
        covered = covered + quality[best[-1]]
    total = weights.new_zeros(1, frames[0].shape[1], *size)
    for at, share in zip(best, weights[best] / weights[best].sum(0), strict=True):
        frame = shifted(to_float(frames[at]).float(), shifts[at, None])
        total.addcmul_(frame, resize(share[None], size))
    return total

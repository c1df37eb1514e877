"""Foreground in video, as the scattered errors of a low-rank background."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._core.checks import check_count, check_positive
from ..._core.draws import random_stream
from ..._core.numerics import column_peaks, ones_for_zeros, without_autocast
from ..._operators.sketches import random_subset
from ..._operators.statistics import median, quantile
from ..._runtime.naming import public
from ..._solvers.component_pursuit import PrincipalComponentPursuit
from ..._storage.stored import Stored, resize_buffers
from .._images import as_images, blur, resize, shrunk, size_of, to_float
from ._background import Background, learn_background, residual_size, without_shadows
from ._stabilise import in_view, shifted, shifts_from, stabilised_reference

_FITTED = (*Background._fields, "levels", "background")
_SAMPLED_ENTRIES, _LAYERS, _SMOOTHING = 2000, 12, 1.3
_PIXELS_AT_ONCE, _FRAMES_AT_ONCE, _AVERAGED_FRAMES = 2**22, 48, 12


@public("torchacos.vision")
class Foreground(Stored):
    """Map frames (T, 1 or 3, H, W), uint8 or float, to (T, 1, H, W): foreground from 0.5 to 1.

    ``fit`` steadies some frames, and Principal Component Pursuit on some of their pixels finds the
    few ways in which the background changes. Each frame is then judged by itself: by its residual,
    over the residual that is usual at each place.

    Args:
        frames: how many frames ``fit`` samples, at even steps.
        rank: the most ways in which the background may change, besides gain and offset.
        threshold: the multiple of the usual residual that is foreground.
        pixels: the work is done on copies of about this size. Raise it for very small objects.
        seed: of the pixels sampled.

    Attributes:
        background: after ``fit``, the empty scene as a float frame, (1, C, H, W).

    Example:
        >>> frames = torch.rand(1, 3, 48, 64).repeat(40, 1, 1, 1) / 2
        >>> for time in range(40):
        ...     frames[time, :, 20:32, time : time + 10] = 1
        >>> found = Foreground().fit(frames)(frames) > 0.5
        >>> bool(found[5, 0, 25, 10]), bool(found[5, 0, 25, 40])
        (True, False)
    """

    reference: Tensor
    basis: Tensor
    usual: Tensor
    levels: Tensor  # black, and the span from there to white
    background: Tensor

    def __init__(
        self,
        *,
        frames: int = 64,
        rank: int = 6,
        threshold: float = 3.3,
        pixels: int = 9000,
        seed: int = 0,
    ) -> None:
        super().__init__(seed)
        self.frames, self.rank = check_count("frames", frames, 2), check_count("rank", rank, 0)
        self.threshold = check_positive("threshold", threshold)
        self.pixels = check_count("pixels", pixels, 256)
        for name in _FITTED:
            self.register_buffer(name, torch.empty(0))

    def low_rank(self, sample: Tensor, observed: Tensor) -> Tensor:
        """The background's share of some entries of each frame, (T, n). A subclass may differ."""
        return PrincipalComponentPursuit(iterations=_LAYERS)(sample, observed).low_rank

    @torch.no_grad()
    def fit(self, frames: Tensor) -> "Foreground":
        """Learn the background from frames in their order, and return this module."""
        if len(frames) < 2:
            raise ValueError(f"a background needs at least two frames, got {len(frames)}")
        times = torch.linspace(0, len(frames) - 1, min(self.frames, len(frames))).round().long()
        device = (
            frames.device
            if isinstance(frames, Tensor) and not frames.is_cpu
            else self.levels.device
        )
        chosen = [as_images(frames[at : at + 1]).to(device) for at in times.tolist()]
        height, width = size_of(chosen[0])
        factor = max(math.sqrt(height * width / self.pixels), 1)
        size = max(round(height / factor), 1), max(round(width / factor), 1)
        with without_autocast(device):
            small = torch.cat([shrunk(frame, size).float() for frame in chosen])
            _require_finite(small, times)
            black, span = levels = _levels(small)
            small = (small - black) / span
            shifts = shifts_from(stabilised_reference(small), small)
            small, seen = shifted(small, shifts), in_view(shifts, size)
            found = learn_background(small, seen, self._picked(small), self.rank, self.low_rank)
            likeness = (
                seen / (1 + (residual_size(small - found.reference) / found.usual) ** 4) + 1e-9
            )
            whole = _sharp_mean(chosen, shifts, likeness, found.reference * span + black)
        for name, value in zip(_FITTED, (*found, levels, whole), strict=True):
            with torch.inference_mode(False):
                setattr(self, name, value.clone())
        return self

    def forward(self, frames: Tensor) -> Tensor:
        if not self.levels.numel():
            raise ValueError("this Foreground has no background yet: call fit(frames) first")
        frames, fitted = as_images(frames), tuple(self.background.shape[1:])
        if frames.shape[1:] != fitted:
            raise ValueError(
                f"expected frames of shape {fitted} as in fit, got {tuple(frames.shape[1:])}"
            )
        maps, picked = (
            self.levels.new_empty(len(frames), 1, *fitted[1:]),
            self._picked(self.reference),
        )
        count = min(max(_PIXELS_AT_ONCE // math.prod(fitted[1:]), 1), _FRAMES_AT_ONCE)
        with without_autocast(maps.device):
            for start in range(0, len(frames), count):
                small = shrunk(frames[start : start + count].to(maps.device), size_of(self.usual))
                if frames.is_floating_point():
                    _require_finite(small, torch.arange(start, start + len(small)))
                maps[start : start + count] = resize(
                    self._judge(small.to(maps), picked), fitted[1:]
                )
        return maps

    def _judge(self, small: Tensor, picked: Tensor) -> Tensor:
        black, span = self.levels
        small = (small - black).div_(span)
        shifts = shifts_from(self.reference, small.detach())
        small, seen = shifted(small, shifts), in_view(shifts, size_of(small))
        background = Background(self.reference, self.basis, self.usual).explain(small, seen, picked)
        size = residual_size(
            without_shadows(small - background, background + black / span, self.reference)
        )
        size = size * seen / self.usual
        # In a gust or a jolt the whole frame fits worse.
        odds = (
            size / (self.threshold + median(size.flatten(1)[:, ::13])[..., None, None])
        ).square()
        return shifted(blur(odds / (1 + odds), _SMOOTHING), -shifts).clamp(0, 1)

    def _picked(self, frames: Tensor) -> Tensor:
        total = frames[0].numel()
        drawn = random_subset(random_stream(self.seed, "rows"), min(_SAMPLED_ENTRIES, total), total)
        return torch.from_numpy(drawn).to(frames.device)

    def upgrade(self, state_dict: dict[str, Any], prefix: str, version: int) -> None:
        resize_buffers(self, state_dict, prefix)

    def extra_repr(self) -> str:
        return f"frames={self.frames}, rank={self.rank}, threshold={self.threshold}"


def _require_finite(small: Tensor, times: Tensor) -> None:
    spoilt = times[~column_peaks(small).amax((1, 2)).isfinite().cpu()]
    if len(spoilt):
        raise ValueError(f"NaN or infinity in frame {int(spoilt[0])}: remove those values")


def _levels(frames: Tensor) -> Tensor:
    """Black and the span to white. A dull scene's is widened, or its noise would be magnified."""
    some = frames.flatten()[None, ::97]
    black, white = quantile(some, 0.001)[0], quantile(some, 0.999)[0]
    span = (white - black).maximum(white.abs().minimum(10 * (white - black)) / 2)
    return torch.cat([black, span.where(span > 1e-6 * white.abs(), ones_for_zeros(white.abs()))])


def _sharp_mean(frames: list[Tensor], shifts: Tensor, weights: Tensor, reference: Tensor) -> Tensor:
    """The reference at full size, with the detail of the frames that are most like it there."""
    size, step = size_of(frames[0]), max(len(frames) // _AVERAGED_FRAMES, 1)
    shifts = shifts * shifts.new_tensor(
        [a / b for a, b in zip(size, size_of(reference), strict=True)]
    )
    shares = weights[::step] / weights[::step].sum(0)
    total = resize(reference, size).new_zeros(1, reference.shape[1], *size)
    for frame, shift, share in zip(frames[::step], shifts[::step], shares, strict=True):
        total.addcmul_(shifted(to_float(frame).float(), shift[None]), resize(share[None], size))
    return total + resize(reference - resize(total, size_of(reference)), size)

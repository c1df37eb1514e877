"""Undoing a camera's shake, as a shift of the whole frame."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..._base.runtime import surely_none
from ..._operators.images import resize, size_of
from ..._operators.statistics import median

_FURTHEST = 0.12  # of a side
# A camera's shift improves cells all over the frame, and an animal's only its own.
_CELLS = 6  # along each side
_MAX_MISMATCH_LEFT = 0.8  # in a cell that counts as improved
_MIN_IMPROVED_SHARE = 0.3  # of the cells
_BAND = 0.18  # in cycles a pixel: finer detail is mostly blur and noise


def outline(frames: Tensor) -> Tensor:
    grey = functional.avg_pool2d(frames[:, frames.shape[1] // 2, None], 2, ceil_mode=True)
    return grey / (grey.mean((2, 3), keepdim=True).abs() + 1e-6) - 1


def shifts_from(reference: Tensor, frames: Tensor) -> Tensor:
    """How far down and across each of (T, C, h, w) lies from (1, C, h, w)."""
    own = outline(frames)
    known = outline(reference)
    shifts = phase_correlation(own, known)
    # The opposite shift smooths the noise as much, so it is the control.
    still, moved, opposite = (
        resize((each - known).abs().clamp_max(0.15), (_CELLS, _CELLS))
        for each in (own, shifted(own, shifts), shifted(own, -shifts))
    )
    votes = (moved < _MAX_MISMATCH_LEFT * still.minimum(opposite)).float() - (
        still < _MAX_MISMATCH_LEFT * moved
    ).float()
    return 2 * shifts * (votes.mean((1, 2, 3)) > _MIN_IMPROVED_SHARE)[:, None]


def phase_correlation(own: Tensor, known: Tensor) -> Tensor:
    """The shifts (T, 2) of grey images (T, 1, h, w) from (1, 1, h, w)."""
    height, width = size = size_of(own)
    if min(size) < 8:
        return own.new_zeros(len(own), 2)
    like: dict[str, Any] = {"dtype": own.dtype, "device": own.device}
    down, across = (
        (torch.arange(1, side + 1, **like) * (torch.pi / (side + 1))).sin() for side in size
    )
    spectra = [torch.fft.rfft2(each[:, 0] * (down[:, None] * across)) for each in (own, known)]
    cross = spectra[0] * spectra[1].conj()
    y = torch.fft.fftfreq(height, **like)[:, None]
    x = torch.fft.fftfreq(width, **like)
    band = (-(y.square() + x[: width // 2 + 1].square()) / (2 * _BAND**2)).exp()
    power = cross.real.square() + cross.imag.square()
    match = torch.fft.irfft2(cross * (band * (power + 1e-3).rsqrt()), size)
    best = match.where((y.abs() <= _FURTHEST) & (x.abs() <= _FURTHEST), -1).flatten(1).argmax(1)
    row = best // width
    column = best % width
    each = torch.arange(len(own), device=own.device)

    def between(dy: int, dx: int) -> Tensor:
        """The top of a parabola through the peak and its neighbours."""
        before, peak, after = (
            match[each, (row + k * dy) % height, (column + k * dx) % width] for k in (-1, 0, 1)
        )
        return ((after - before) / (2 * (2 * peak - before - after)).clamp_min(1e-12)).clamp(
            -0.5, 0.5
        )

    return torch.stack([y[row, 0] * height + between(1, 0), x[column] * width + between(0, 1)], 1)


def stabilised_reference(frames: Tensor) -> Tensor:
    """The median of some of the frames, each moved onto the median before."""
    some = frames[:: max(len(frames) // 12, 1)]
    reference = median(some, dim=0)
    for _ in range(2):
        reference = median(shifted(some, shifts_from(reference, some)), dim=0)
    return reference


def shifted(frames: Tensor, shifts: Tensor) -> Tensor:
    """Each frame as seen from its shift, (T, 2), with the edges repeated."""
    if surely_none(shifts != 0):
        return frames
    for axis, shift in zip((2, 3), shifts.T[..., None, None, None], strict=True):
        side = frames.shape[axis]
        steps = torch.arange(side, device=frames.device).view(-1, *[1] * (3 - axis))
        before, after = (
            frames.gather(
                axis, (steps + shift.floor().long() + k).clamp(0, side - 1).expand_as(frames)
            )
            for k in (0, 1)
        )
        frames = before.lerp(after, shift % 1)
    return frames


def in_view(shifts: Tensor, size: tuple[int, int]) -> Tensor:
    """Where :func:`shifted` has pixels of its own, (T, 1, h, w)."""
    down, across = (
        (torch.arange(side, device=shifts.device) + shifts[:, at, None] - (side - 1) / 2).abs()
        <= side / 2
        for at, side in enumerate(size)
    )
    return (down[:, :, None] * across[:, None])[:, None]

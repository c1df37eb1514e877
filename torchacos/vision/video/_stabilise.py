"""Undoing a camera's shake, as a shift of the whole frame."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._operators.statistics import median
from .._images import size_of

_FURTHEST = 0.12  # of a side
# A shift must lower the mismatch to this share, or a large object could carry the frame along.
_BETTER = 0.93
_BAND = 0.18  # in cycles a pixel: finer detail is mostly blur and noise


def _outline(frames: Tensor) -> Tensor:
    grey = functional.avg_pool2d(frames[:, frames.shape[1] // 2, None], 2, ceil_mode=True)
    return grey / (grey.mean((2, 3), keepdim=True).abs() + 1e-6) - 1


def shifts_from(reference: Tensor, frames: Tensor) -> Tensor:
    """How far down and across each of (T, C, h, w) lies from (1, C, h, w), by phase correlation."""
    own, known = _outline(frames), _outline(reference)
    height, width = size = size_of(own)
    if min(size) < 8:
        return frames.new_zeros(len(frames), 2)
    down, across = (torch.hann_window(side + 2, False).to(own)[1:-1].sqrt() for side in size)
    spectra = [torch.fft.rfft2(each[:, 0] * (down[:, None] * across)) for each in (own, known)]
    cross = spectra[0] * spectra[1].conj()
    y, x = torch.fft.fftfreq(height).to(own)[:, None], torch.fft.fftfreq(width).to(own)
    band = (-(y.square() + x[: width // 2 + 1].square()) / (2 * _BAND**2)).exp()
    power = cross.real.square() + cross.imag.square()
    match = torch.fft.irfft2(cross * (band * (power + 1e-3).rsqrt()), size)
    best = match.where((y.abs() <= _FURTHEST) & (x.abs() <= _FURTHEST), -1).flatten(1).argmax(1)
    row, column, each = best // width, best % width, torch.arange(len(own), device=own.device)

    def between(dy: int, dx: int) -> Tensor:
        """The top of a parabola through the peak and its neighbours."""
        before, peak, after = (
            match[each, (row + k * dy) % height, (column + k * dx) % width] for k in (-1, 0, 1)
        )
        return ((after - before) / (2 * (2 * peak - before - after)).clamp_min(1e-12)).clamp(
            -0.5, 0.5
        )

    found = torch.stack([y[row, 0] * height + between(1, 0), x[column] * width + between(0, 1)], 1)
    still, moved = (
        (each - known).abs().clamp_max(0.15).mean((1, 2, 3)) for each in (own, shifted(own, found))
    )
    return 2 * found * (moved < _BETTER * still)[:, None]


def stabilised_reference(frames: Tensor) -> Tensor:
    """The median of some of the frames, each moved onto the median before."""
    some = frames[:: max(len(frames) // 12, 1)]
    reference = median(some, dim=0)
    for _ in range(2):
        reference = median(shifted(some, shifts_from(reference, some)), dim=0)
    return reference


def shifted(frames: Tensor, shifts: Tensor) -> Tensor:
    """Each frame as seen from its shift, (T, 2), with the edges repeated."""
    if not shifts.any():
        return frames
    reach, (height, width) = int(shifts.abs().max()) + 1, size_of(frames)
    padded = functional.pad(frames, (reach,) * 4, "replicate")
    corners, shares = (shifts.floor().long() + reach).tolist(), (shifts % 1)[..., None, None, None]
    parts = [
        each[:, y : y + height + 1, x : x + width + 1]
        for each, (y, x) in zip(padded, corners, strict=True)
    ]
    moved = torch.stack(parts)
    moved = moved[:, :, :-1].lerp(moved[:, :, 1:], shares[:, 0])
    return moved[..., :-1].lerp(moved[..., 1:], shares[:, 1])


def in_view(shifts: Tensor, size: tuple[int, int]) -> Tensor:
    """Where :func:`shifted` has pixels of its own, (T, 1, h, w)."""
    down, across = (
        (torch.arange(side).to(shifts) + shifts[:, at, None] - (side - 1) / 2).abs() <= side / 2
        for at, side in enumerate(size)
    )
    return (down[:, :, None] & across[:, None])[:, None]

"""Step schedules for the unrolled solvers: a classic schedule, moved by offsets that may learn.

Offsets start at zero, so a new learned module is exactly the classic one. Stored offsets are
relative to these schedules, so changing a schedule needs a new format and a migration.
"""

import math

import torch
from torch import Tensor, nn

from .._runtime.naming import public

_RELAXATION = 1.6


def _factor(offset: Tensor, reach: float) -> Tensor:
    """A factor between 1/reach and reach, which is 1 at zero."""
    bound = math.log(reach)
    return (bound * (offset / bound).tanh()).exp()


def _share(classic: Tensor, offset: Tensor) -> Tensor:
    """A value between 0 and 1, which is ``classic`` at zero."""
    return ((classic / (1 - classic)).log() + 8 * (offset / 8).tanh()).sigmoid()


class _Steps(nn.Module):
    names: tuple[str, ...]

    def __init__(self, depth: int, learn: bool) -> None:
        super().__init__()
        self.depth = depth
        for name in self.names:
            self.register_parameter(name, nn.Parameter(torch.zeros(depth)) if learn else None)

    def offsets(self, like: Tensor) -> list[Tensor]:
        learned = [getattr(self, name) for name in self.names]
        return [like.new_zeros(self.depth) if each is None else each.to(like) for each in learned]

    def indices(self, like: Tensor) -> Tensor:
        return torch.arange(self.depth, dtype=like.dtype, device=like.device)

    def extra_repr(self) -> str:
        return f"depth={self.depth}"


@public("torchacos.parts")
class AdmmSteps(_Steps):
    """Each layer's threshold τ (the inverse of its penalty), factor on λ, and relaxation."""

    names = ("threshold", "lam", "relaxation")
    # The classic τ/‖Y‖ starts at the first, and falls by the second down to the third.
    classic = 0.08, 0.8, 0.025

    def forward(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        threshold, lam, relaxation = self.offsets(like)
        first, decay, least = self.classic
        classic = (first * decay ** self.indices(like)).clamp_min(least)
        half = torch.full_like(relaxation, _RELAXATION / 2)
        return classic * _factor(threshold, 1e3), _factor(lam, 1e2), 2 * _share(half, relaxation)


@public("torchacos.parts")
class EntrySteps(AdmmSteps):
    """The same for scattered errors, where L starts at zero and τ must fall much further."""

    classic = 0.2, 0.7, 1e-3


@public("torchacos.parts")
class CompressiveSteps(AdmmSteps):
    """The same for measurements of a matrix."""

    classic = 0.08, 0.98, 0.03


@public("torchacos.parts")
class IstaSteps(_Steps):
    """Each layer's step, penalty as a share of the largest useful one, and momentum."""

    names = ("step", "threshold", "momentum")

    def forward(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        step, threshold, momentum = self.offsets(like)
        index = self.indices(like)
        # The penalty falls to 1e-5 in three quarters of the layers, unless that is too fast.
        decay = max(1e-5 ** (1 / (0.75 * self.depth)), 0.9)
        fista = ((index + 1) / (index + 4)).clamp_max(0.9)
        classic = 0.5 * decay**index
        return _factor(step, 30), classic * _factor(threshold, 1e3), _share(fista, momentum)

"""The judge that a ``Foreground`` of format 2 keeps. Its numbers are frozen with those files."""

import torch
from torch import Tensor, nn

from ..._base.naming import public
from ..._operators.images import blur, size_of
from ..._operators.linear import product
from ..._operators.polynomials import identity_like
from ..._operators.spectral import solve_definite
from ..._operators.statistics import median
from ._stabilise import in_view, outline, phase_correlation, shifted

FORMAT_TWO_BUFFERS = "reference", "basis", "usual", "levels"


@public("torchacos.vision")
class FormatTwoJudge(nn.Module):
    """Takes the place of ``FrameJudge`` until the model is fitted again."""

    reference: Tensor
    basis: Tensor
    usual: Tensor
    levels: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in FORMAT_TWO_BUFFERS:
            self.register_buffer(name, torch.empty(0))

    def forward(self, small: Tensor, watched: Tensor, picked: Tensor, threshold: float) -> Tensor:
        black, span = self.levels
        small = (small - black) / span
        shifts = self._shifts(small.detach())
        small, seen = shifted(small, shifts), in_view(shifts, size_of(small))
        background = self._background(small, seen, picked)
        residual = small - background
        lit = background + black / span
        coloured = (self.reference.amax(1) - self.reference.amin(1)).mean() >= 0.006
        change = (residual * lit).sum(1, True) / (lit.square().sum(1, True) + 1e-4)
        residual = residual - 0.55 * lit * change.clamp_max(0) * ((change > -0.7) & coloured)
        size = residual.mean(1, True).lerp(residual, 2.5).abs().amax(1, True) * seen / self.usual
        odds = (size / (threshold + median(size.flatten(1)[:, ::13])[..., None, None])).square()
        return shifted(blur(odds / (1 + odds), 1.3), -shifts).clamp(0, 1)

    def _shifts(self, frames: Tensor) -> Tensor:
        own = outline(frames)
        known = outline(self.reference)
        shifts = phase_correlation(own, known)
        still, moved = (
            (each - known).abs().clamp_max(0.15).mean((1, 2, 3))
            for each in (own, shifted(own, shifts))
        )
        return 2 * shifts * (moved < 0.93 * still)[:, None]

    def _background(self, frames: Tensor, seen: Tensor, picked: Tensor) -> Tensor:
        places = picked % self.usual.numel()
        scale = self.usual.flatten()[places]
        present = seen.flatten(1)[:, places]
        residual = targets = (frames - self.reference).flatten(1)[:, picked] / scale
        rows = self.basis[:, picked] / scale
        for _ in range(3):
            width = 1.5 * median(residual.detach()[:, ::5].abs()) + 0.3
            weighted = (present / (1 + (residual.detach() / width).square()).square())[
                :, None
            ] * rows
            systems = product(weighted, rows.T)
            right_hand_side = product(weighted, targets[..., None])
            weights = solve_definite(systems + 30 * identity_like(systems), right_hand_side)[..., 0]
            residual = targets - product(weights, rows)
        return product(weights, self.basis).view_as(frames) + self.reference

"""A fitted basis, by which new columns are cleaned of scattered errors."""

from __future__ import annotations  # torch 2.9 cannot compile a union in an inner function

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.checks import as_observed
from .._base.diagnostics import diagnostics, require_finite
from .._base.naming import public
from .._base.numerics import column_norms, result_dtype, to_working, without_autocast
from .._base.results import EntryDecomposition
from .._base.runtime import as_fx_leaf, can_look, is_fx_proxy, readable, surely_none
from .._base.stored import Stored, resize_buffers
from .._operators.linear import sample_peak
from .._operators.regression import WRONG, is_live, robust_weights
from .refit import REWEIGHTINGS

_SYSTEM_ENTRIES = 2**23  # of the columns' normal equations, at a time
_FURTHEST = 1e12  # deviations: an entry that is further off is as wrong, and would overflow
_STRONG = 1e3  # times the fit's spread, as a prior that holds no column back
_FEW_FLAGGED = 0.25  # of a column's entries, which errors alone may account for
_WITHIN_BASIS_ERROR = 20  # times the fit's spread, beyond which the basis's own error shows


@public()
class Cleaner(Stored):
    """Cleans each column by itself, by robust regression on the basis of a pursuit's ``fit``.

    Everything is in the ``state_dict``, which loads into any cleaner, such as ``Cleaner()``.

    Attributes:
        basis: (n1, rank). From a pursuit, its columns are orthonormal.
        centre, noise: each row's offset, and the deviation of its noise, (n1, 1).
        spread: the deviation of the columns' weights along each direction, (rank,).

    Example:
        >>> from torchacos import PrincipalComponentPursuit, planted_matrix
        >>> planted = planted_matrix(60, 300, 3, 0, noise=0.05, errors=0.05)
        >>> cleaner = PrincipalComponentPursuit(noise="auto").fit(planted.matrix)
        >>> column = planted.low_rank[:, :1].clone()
        >>> column[7] += 5
        >>> tuple(cleaner.basis.shape), cleaner(column).flagged[:, 0].nonzero().tolist()
        ((60, 3), [[7]])
    """

    basis: Tensor
    centre: Tensor
    noise: Tensor
    spread: Tensor

    def __init__(self, **fitted: Tensor) -> None:
        super().__init__()
        with torch.inference_mode(False):
            for name in ("basis", "centre", "noise", "spread"):
                value = fitted.get(name, torch.zeros(0, 0)).detach()
                self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))

    def forward(self, matrix: Tensor, mask: Tensor | None = None) -> EntryDecomposition:
        """Split columns (..., n1, n), of which the boolean ``mask`` marks what is observed."""
        if is_fx_proxy(matrix):
            return as_fx_leaf(self, matrix, mask)
        if self.basis.shape[0] == 0:
            raise ValueError("this cleaner is empty: load a state_dict, or call a pursuit's fit")
        matrix, mask = as_observed(matrix, mask, self.basis.shape[0])
        with without_autocast(matrix.device), diagnostics(can_look(matrix)):
            data = to_working(matrix)
            require_finite(non_finite := sample_peak(data).isnan())
            low_rank, noise = self._regress(data, mask)
            residual = data - low_rank if mask is None else (data - low_rank) * mask
            flagged = residual.abs() > WRONG * noise
            sparse = (residual * flagged).to(result_dtype(matrix))
            dtype = result_dtype(matrix)
            loss = (residual / self.noise.to(data)).square().clamp_max(WRONG**2).sum((-2, -1)) / 2
        rank = torch.full_like(non_finite, self.basis.shape[1], dtype=torch.int64)
        return EntryDecomposition(
            low_rank.to(dtype),
            sparse,
            column_norms(sparse),
            ~non_finite,
            loss.to(dtype),
            rank,
            flagged,
        )

    def _regress(self, data: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """The fit, and the deviation that its residuals should have."""
        basis, centre, noise, spread = (
            each.to(data) for each in (self.basis, self.centre, self.noise, self.spread)
        )
        if basis.shape[1] == 0:
            return centre + 0 * data, noise
        width = max(_SYSTEM_ENTRIES // basis.shape[1] ** 2, 1) if readable(data) else None
        targets = ((data - centre) / noise).clamp(-_FURTHEST, _FURTHEST)
        blocks = targets.split(width, -1) if width else [targets]
        masks: Sequence[Tensor | None] = [None] * len(blocks)
        if mask is not None:
            masks = mask.split(width, -1) if width else [mask]
        weights = torch.cat(
            [_weights(basis / noise, *block, spread) for block in zip(blocks, masks, strict=True)],
            -1,
        )
        return centre + basis @ weights, noise * _slack(weights, spread)

    def upgrade(self, state_dict: dict[str, Any], prefix: str, version: int) -> None:
        resize_buffers(self, state_dict, prefix)

    def extra_repr(self) -> str:
        return f"{self.basis.shape[0]}, rank={self.basis.shape[1]}"


def _slack(weights: Tensor, spread: Tensor) -> Tensor:
    """How many times the noise each column's residuals may be, (..., 1, n)."""
    strength = (weights.detach() / spread[:, None]).square().mean(-2, keepdim=True).sqrt()
    return (strength / _WITHIN_BASIS_ERROR).clamp(1, _STRONG / _WITHIN_BASIS_ERROR)


def _weights(basis: Tensor, targets: Tensor, mask: Tensor | None, spread: Tensor) -> Tensor:
    """Each column's weights, for a basis and targets in units of the noise.

    The fit's spread is their prior. It holds back a column that is far stronger than the fit's
    were, many of whose entries then look wrong. If the basis explains that column, it is let off.
    """

    def solved(columns: Tensor | slice, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The weights, and how many entries they leave wrong."""
        some = targets[..., columns]
        seen = None if mask is None else mask[..., columns]
        weights = robust_weights(basis, some, seen, REWEIGHTINGS, prior)
        wrong = (some - basis @ weights).abs() > WRONG * _slack(weights, spread)
        return weights, (wrong if seen is None else wrong & seen).sum(-2, keepdim=True)

    columns: Tensor | slice = slice(None)
    weights, wrong = solved(columns, spread)
    live = is_live(basis, spread)[:, None]
    entries = (live.expand_as(targets) if mask is None else live & mask).sum(-2, keepdim=True)
    doubted = wrong > _FEW_FLAGGED * entries
    if surely_none(doubted):
        return weights
    if can_look(doubted):
        columns = doubted.flatten(0, -2).any(0).nonzero()[:, 0]
    strong, still_wrong = solved(columns, _STRONG * spread)
    # Free weights can pass through as many entries as they number, whatever those hold.
    explained = still_wrong <= _FEW_FLAGGED * (entries[..., columns] - len(spread))
    is_strong = (
        doubted[..., columns] & explained & (still_wrong + len(spread) < wrong[..., columns])
    )
    chosen = strong.where(is_strong, weights[..., columns])
    return weights.index_copy(-1, columns, chosen) if isinstance(columns, Tensor) else chosen

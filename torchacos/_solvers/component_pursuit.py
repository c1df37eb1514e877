"""Principal Component Pursuit (Candès, Li, Ma and Wright), whole or from a sample."""

import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.draws import device_constants, random_stream
from .._core.numerics import ROUNDING
from .._operators.linear import product, take_columns
from .._operators.rank import rank_above_noise
from .._operators.regression import robust_weights
from .._operators.sketches import random_subset
from .._operators.spectral import complement_projector, decompose
from .._operators.statistics import quantile
from .._runtime.devices import can_look
from .._runtime.diagnostics import RankWarning, warn_where
from .._runtime.naming import public
from .admm import Solution
from .penalties import ByEntry
from .pursuit import Pursuit
from .steps import EntrySteps

_REWEIGHTINGS = 10
# Sampled rows and columns must each number this many times the rank.
_OVERSAMPLING = 5


@device_constants
def _draw(purpose: str, count: int, total: int, seed: int) -> tuple[np.ndarray]:
    return (random_subset(random_stream(seed, purpose), count, total),)


@public()
class PrincipalComponentPursuit(Pursuit):
    """Split Y into low-rank L and scattered errors C: minimise ‖L‖* + λ‖C‖₁ with Y = L + C.

    With ``columns`` or ``rows`` it is sketched. The pursuit finds L's basis from sampled columns
    alone, and a robust regression on sampled rows finds each column's weights in it. Then
    ``converged`` is that of the sample.

    Args:
        lam: λ. ``None`` takes 1/√max(n1, n2), of the matrix that the pursuit sees.
        columns, rows: how many of each to sample; five times the rank at least. ``None`` is all.
        seed: of the samples.
        iterations, learn, tolerance, max_iterations, spectral, checkpoint: as in
            :class:`OutlierPursuit`.

    Example:
        >>> low_rank = torch.randn(200, 3) @ torch.randn(3, 300)
        >>> errors = 50 * torch.randn(200, 300) * (torch.rand(200, 300) < 0.05)
        >>> split = PrincipalComponentPursuit(columns=60, rows=60)(low_rank + errors)
        >>> bool((split.low_rank - low_rank).norm() < 1e-3 * low_rank.norm())
        True
    """

    title, penalty, schedule = "Principal Component Pursuit", ByEntry, EntrySteps

    def __init__(
        self,
        *,
        lam: float | None = None,
        columns: int | None = None,
        rows: int | None = None,
        iterations: int | None = None,
        learn: Sequence[str] = (),
        seed: int = 0,
        tolerance: float = 1e-4,
        max_iterations: int = 2000,
        spectral: str = "eigh",
        checkpoint: bool = False,
    ) -> None:
        super().__init__(
            lam=lam,
            iterations=iterations,
            learn=learn,
            tolerance=tolerance,
            max_iterations=max_iterations,
            spectral=spectral,
            checkpoint=checkpoint,
        )
        self.columns = None if columns is None else check_count("columns", columns)
        self.rows = None if rows is None else check_count("rows", rows)
        self.seed = seed

    def default_lam(self, rows: int, columns: Tensor) -> Tensor:
        return columns.clamp_min(rows).rsqrt()

    def split(self, data: Tensor, mask: Tensor | None) -> Solution:
        n1, n2 = map(operator.index, data.shape[-2:])
        height, width = min(self.rows or n1, n1), min(self.columns or n2, n2)
        if (height, width) == (n1, n2):
            return self.solve(data, mask)
        (rows,) = _draw(data.device, torch.int64, "rows", height, n1, self.seed)
        (columns,) = _draw(data.device, torch.int64, "columns", width, n2, self.seed)
        sample = take_columns(data, columns)
        found = self.solve(sample, None if mask is None else take_columns(mask, columns))
        basis = self._basis(found.low_rank, sample, min(height, width))
        seen = None if mask is None else mask.index_select(-2, rows)
        weights = robust_weights(
            basis.index_select(-2, rows), data.index_select(-2, rows), seen, _REWEIGHTINGS
        )
        low_rank = basis @ weights
        errors = data - low_rank if mask is None else (data - low_rank) * mask
        inside = basis.detach().mT @ basis @ weights
        lam = self.lam or max(n1, n2) ** -0.5
        return Solution(
            low_rank, _nuclear_norm(inside) + lam * ByEntry.norm(errors), found.converged
        )

    def _basis(self, low_rank: Tensor, sample: Tensor, sampled: int) -> Tensor:
        """Orthonormal columns that span L, and then columns of zeros."""
        tall = low_rank.shape[-2] > low_rank.shape[-1]
        spectrum = decompose(low_rank.mT if tall else low_rank, self.spectral)
        usual = quantile((sample - low_rank).detach().abs().flatten(-2), 0.7)
        noise = usual.square() * max(map(operator.index, sample.shape[-2:]))
        rank = rank_above_noise(spectrum, noise, 10 * self.tolerance)
        size = min(max(sampled // 2, 1), spectrum.values.shape[-1])
        warn_where(_OVERSAMPLING * rank > sampled, RankWarning, _TOO_FEW)
        if self.adaptive and can_look(rank) and rank.numel():
            size = min(max(int(rank.max()), 1), size)
        rank = rank.clamp_max(size)
        # Eigenvectors have no gradient of their own, but their span has.
        vectors = spectrum.vectors[..., -size:]
        vectors = vectors - complement_projector(spectrum, rank) @ vectors
        if not tall:
            return vectors.to(low_rank.dtype)
        values = spectrum.values[..., None, -size:]
        values = values.clamp_min(ROUNDING**2 * values[..., -1:] + 1e-30)
        return product(low_rank, (vectors * values.rsqrt()).to(low_rank.dtype))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, columns={self.columns}, rows={self.rows}"


def _nuclear_norm(matrix: Tensor) -> Tensor:
    _, values, vectors = decompose(matrix)
    gains = (values > ROUNDING**2 * values[..., -1:]) * values.clamp_min(1e-30).rsqrt()
    polar = product(vectors * gains.unsqueeze(-2) @ vectors.mT, matrix.detach())
    return (polar * matrix).sum((-2, -1))


_TOO_FEW = (
    "the sample is too small for the rank of {}, so L may be wrong: raise columns and rows to at "
    "least five times the rank"
)

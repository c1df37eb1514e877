"""From a pursuit's low-rank part to the projector off its span."""

from typing import NamedTuple

from torch import Tensor

from .._core.numerics import column_dots, ones_for_zeros, widen
from .._kernels import accelerated
from .._operators.polynomials import trace
from .._operators.rank import numerical_rank, rank_above_noise, rank_by_energy
from .._operators.spectral import complement_projector, decompose, resolvent
from .._operators.statistics import quantile


class Cut(NamedTuple):
    """Which directions count: by ``energy``, ``ridge`` or ``rank``, or all above the noise."""

    energy: float | None
    ridge: float | None
    tolerance: float
    spectral: str
    rank: int | None = None


@accelerated
def span_of(low_rank: Tensor, data: Tensor, kept: Tensor | None, cut: Cut) -> tuple[Tensor, Tensor]:
    """P⊥, (..., m, m), and the rank."""
    if cut.ridge is not None:
        energy = widen(ones_for_zeros(data.square().sum((-2, -1), keepdim=True)))
        projector = resolvent(low_rank, cut.ridge * energy, cut.spectral)
        return projector, (data.shape[-2] - trace(projector.detach())).round().long()
    spectrum = decompose(low_rank, cut.spectral)
    if cut.rank is not None:
        rank = numerical_rank(spectrum).clamp_max(cut.rank)
    elif cut.energy is None:
        rank = rank_above_noise(spectrum, _noise(data - low_rank, kept), cut.tolerance)
    else:
        rank = rank_by_energy(spectrum, cut.energy)
    return complement_projector(spectrum, rank), rank


def _noise(sparse: Tensor, kept: Tensor | None) -> Tensor:
    """The squared singular value that the inliers' share of C would have."""
    rows, columns = sparse.shape[-2:]
    typical = quantile(column_dots(sparse, sparse).detach(), 0.25, kept).nan_to_num(0)
    return typical * (columns if kept is None else kept.sum(-1, keepdim=True)) / rows

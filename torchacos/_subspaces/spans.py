"""From a pursuit's low-rank part to the projector off its span."""

from torch import Tensor

from .._core import tuning
from .._core.numerics import column_dots, ones_for_zeros, widen
from .._kernels import accelerated, cuda
from .._operators.polynomials import trace
from .._operators.rank import numerical_rank, rank_above_noise, rank_by_energy
from .._operators.spectral import complement_projector, decompose, resolvent
from .._operators.statistics import quantile


@accelerated(cuda=cuda.solvers.span_of)
def span_of(
    low_rank: Tensor,
    data: Tensor,
    kept: Tensor | None,
    energy: float | None,
    ridge: float | None,
    rank: int | None,
    tolerance: float,
    spectral: str,
) -> tuple[Tensor, Tensor]:
    """P⊥, (..., m, m), and its rank: by ``energy``, ``ridge`` or ``rank``, or above the noise."""
    if ridge is not None:
        squared_norm = widen(ones_for_zeros(data.square().sum((-2, -1), keepdim=True)))
        projector = resolvent(low_rank, ridge * squared_norm, spectral)
        return projector, (data.shape[-2] - trace(projector.detach())).round().long()
    spectrum = decompose(low_rank, spectral)
    if rank is not None:
        ranks = numerical_rank(spectrum).clamp_max(rank)
    elif energy is not None:
        ranks = rank_by_energy(spectrum, energy)
    else:
        ranks = rank_above_noise(spectrum, _noise(data - low_rank, kept), tolerance)
    return complement_projector(spectrum, ranks), ranks


def _noise(sparse: Tensor, kept: Tensor | None) -> Tensor:
    """The squared singular value that the inliers' share of C would have."""
    rows, columns = sparse.shape[-2:]
    typical = quantile(
        column_dots(sparse, sparse).detach(), tuning.NOISE_QUANTILE, kept
    ).nan_to_num(0)
    return typical * (columns if kept is None else kept.sum(-1, keepdim=True)) / rows

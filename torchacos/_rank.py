"""How many of the low-rank part's directions make up the subspace."""

import torch
from torch import Tensor

from ._numerics import column_dots, column_norms, divisor, quantile
from ._spectral import Spectrum, decompose

# Singular values this far apart belong to different things, such as signal and noise.
_GAP = 2.0
# Below this share of the largest, a singular value or residual is float32 rounding.
ROUNDING = 1e-5


def rank_by_energy(spectrum: Spectrum, energy: float) -> Tensor:
    """The fewest directions that hold a share ``energy`` of the nuclear norm."""
    singular = spectrum.values.flip(-1).relu().sqrt()
    singular = singular * (singular > ROUNDING * singular[..., :1])
    totals = singular.cumsum(-1)
    return ((totals - singular < energy * totals[..., -1:]) & (singular > 0)).sum(-1)


def rank_above_noise(spectrum: Spectrum, sparse: Tensor, tolerance: float) -> Tensor:
    """The whole span, less what is noise or the solver's error.

    Outlier Pursuit splits noise between L and C. With C's share added back, noise makes a level
    tail of singular values, and the span ends at the last gap before it.
    """
    values = spectrum.values.flip(-1).relu()
    rows, columns = sparse.shape[-2:]
    error = max(tolerance, ROUNDING) ** 2 * values[..., :1]
    noise = quantile(column_dots(sparse, sparse).detach(), 0.25) * columns / rows
    padded = values + error + noise
    gaps = padded[..., :-1] > _GAP**2 * padded[..., 1:]
    before = torch.nn.functional.pad(gaps * torch.arange(1, rows, device=gaps.device), (1, 0))
    last = before.amax(-1)
    return torch.where(last > 0, last, (values > error).sum(-1))


def exact_span(
    sample: Tensor, projector: Tensor, tolerance: float, route: str
) -> tuple[Spectrum, Tensor, Tensor] | None:
    """Refit the subspace to the columns near it, where these are low rank to rounding error.

    Returns their spectrum, their rank and for which samples it holds; ``None`` if for none.
    """
    norms = column_norms(sample)
    units = sample / divisor(norms)[..., None, :]
    sines = column_norms(projector.to(units) @ units).detach()
    cut = torch.minimum(quantile(sines, 0.5), 4 * quantile(sines, 0.1)).clamp_min(5 * tolerance)
    promising = cut[..., 0] <= max(0.1, 5 * tolerance)
    if not promising.any():
        return None
    near = (sines <= cut)[..., None, :]

    # A column that holds a direction all alone is an outlier that happens to lie near.
    _, values, vectors = decompose(units.detach() * near, route)
    real = values > ROUNDING**2 * values[..., -1:]
    coordinates = vectors.mT @ units.detach().double()
    leverages = (real / divisor(values))[..., None, :] @ coordinates.square()
    near = near & (leverages < 0.9999)

    spectrum = decompose(units * near, route)
    floor = ROUNDING**2 * spectrum.values[..., -1:]
    rank = (spectrum.values > floor).sum(-1)
    clear = rank == (spectrum.values > 100 * floor).sum(-1)
    supported = near.sum((-2, -1)) > rank
    return spectrum, rank, promising & clear & supported & (rank < sample.shape[-2])

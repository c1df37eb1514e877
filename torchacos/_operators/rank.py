"""How many of a low-rank part's directions make up the subspace."""

import torch
from torch import Tensor

from .._core import tuning
from .._core.numerics import flatten_batch, ones_for_zeros
from .._core.tuning import ROUNDING
from .._runtime.devices import can_look, lacks_linalg
from .polynomials import identity_like, matrix_sign, trace
from .spectral import Spectrum, gram_matrix


def rank_by_energy(spectrum: Spectrum, energy: float) -> Tensor:
    """The fewest directions that hold a share ``energy`` of the nuclear norm."""
    singular = spectrum.values.flip(-1).relu().sqrt()
    singular = singular * (singular > ROUNDING * singular[..., :1])
    totals = singular.cumsum(-1)
    return ((totals - singular < energy * totals[..., -1:]) & (singular > 0)).sum(-1)


def numerical_rank(spectrum: Spectrum) -> Tensor:
    """How many directions are more than rounding."""
    return (spectrum.values > ROUNDING**2 * spectrum.values[..., -1:].relu()).sum(-1)


def rank_above_noise(spectrum: Spectrum, noise: Tensor, tolerance: float) -> Tensor:
    """The whole span, less what is noise or the solver's error.

    A pursuit splits noise between L and C. With C's share added back, as the squared singular
    value ``noise``, (..., 1), it makes a level tail, and the span ends at the last gap before it.
    """
    values = spectrum.values.flip(-1).relu()
    rounding = max(ROUNDING**2, 4 * torch.finfo(values.dtype).eps)
    error = max(tolerance**2, rounding) * values[..., :1]
    padded = values + error + noise
    gaps = padded[..., :-1] > tuning.MIN_SINGULAR_GAP**2 * padded[..., 1:]
    places = torch.arange(1, values.shape[-1], device=gaps.device)
    last = torch.nn.functional.pad(gaps * places, (1, 0)).amax(-1)
    return torch.where(last > 0, last, (values > error).sum(-1))


def count_above(matrix: Tensor, share: float) -> Tensor:
    """How many singular values of (..., n1, n2) are above this share of its Frobenius norm."""
    wide = matrix.detach().mT if matrix.shape[-2] > matrix.shape[-1] else matrix.detach()
    gram = gram_matrix(flatten_batch(wide))
    gram = gram - share**2 * ones_for_zeros(trace(gram))[:, None, None] * identity_like(gram)
    if can_look(gram) and not lacks_linalg(gram):
        counts = (torch.linalg.eigvalsh(gram) > 0).sum(-1)
    else:
        counts = ((trace(matrix_sign(gram)) + gram.shape[-1]) / 2).round().long()
    return counts.reshape(matrix.shape[:-2])

"""Functions of symmetric (B, m, m) matrices by products alone, for where there is no ``eigh``."""

import math

import torch
from torch import Tensor


def identity_like(square: Tensor) -> Tensor:
    index = torch.arange(square.shape[-1], device=square.device)
    return (index[:, None] == index).to(square.dtype)


def trace(square: Tensor) -> Tensor:
    return (square * identity_like(square)).sum((-2, -1))


def _newton_schulz_gains(smallest: float, safety: float = 0.0) -> tuple[float, ...]:
    """Scalings with which x ← gx(3 − g²x²)/2 carries all of [smallest, 1] to 1 soonest.

    With ``safety`` no step folds a large value back to near zero, where rounding would swamp it.
    """
    gains = []
    while smallest < 1 - 1e-14:
        aimed = max(smallest, safety)
        gains.append(math.sqrt(3 / (1 + aimed + aimed**2)))
        smallest *= gains[-1] * (3 - (gains[-1] * smallest) ** 2) / 2
    return tuple(gains)


_SIGN_GAINS = {
    torch.float64: _newton_schulz_gains(1e-8),
    torch.float32: _newton_schulz_gains(1e-6, 0.2),
}
_ROOT_GAINS = {
    torch.float64: _newton_schulz_gains(1e-5),
    torch.float32: _newton_schulz_gains(1e-4, 0.2),
}
_SQUARINGS = 15  # of a matrix, which leave its leading eigenvector
_SQUARINGS_PER_SCALING = 3  # more would underflow


def _frobenius(square: Tensor) -> Tensor:
    return square.detach().square().sum((-2, -1), keepdim=True).sqrt().clamp_min(1e-30)


def matrix_sign(symmetric: Tensor) -> Tensor:
    """The sign; smooth within 1e-8 of the matrix's norm."""
    sign = symmetric / _frobenius(symmetric)
    for gain in _SIGN_GAINS[sign.dtype]:
        sign = torch.baddbmm(sign, sign @ sign.mT, sign, beta=1.5 * gain, alpha=-0.5 * gain**3)
    return sign


def inverse_root(definite: Tensor) -> Tensor:
    norm = _frobenius(definite)
    identity = identity_like(definite)
    root = definite / norm
    inverse = identity.expand_as(definite)
    for gain in _ROOT_GAINS[root.dtype]:
        update = torch.baddbmm(identity, inverse, root, beta=1.5 * gain, alpha=-0.5 * gain**3)
        root = root @ update
        inverse = update @ inverse
    return inverse / norm.sqrt()


def eigenpairs(gram: Tensor) -> tuple[Tensor, Tensor]:
    """As ``eigh`` of semidefinite matrices. Repeated squaring finds each vector, largest first."""
    free = identity_like(gram).expand_as(gram)  # the projector onto what is left
    normalised = gram / _frobenius(gram)
    vectors = []
    # Keeps what is left above the rounding of what is gone.
    normalised = normalised + 16 * torch.finfo(gram.dtype).eps * free
    for _ in range(gram.shape[-1]):
        power = free @ normalised @ free
        for count in range(_SQUARINGS):
            if count % _SQUARINGS_PER_SCALING == 0:
                power = power / _frobenius(power)
            power = power @ power
        longest = (power * power).sum(1, keepdim=True).argmax(2, keepdim=True)
        vector = free @ power.gather(2, longest.expand(-1, gram.shape[-1], -1))
        vectors.append(vector / _frobenius(vector))
        free = free - vectors[-1] @ vectors[-1].mT
    basis = torch.cat(vectors[::-1], 2)
    return (basis * (gram @ basis)).sum(1), basis

"""Functions of a Gram matrix, with gradients that stay finite at repeated eigenvalues.

Everything here is float64: a Gram matrix squares the condition number, and these are small.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

ROUTES = ("eigh", "svd", "matmul")


class Spectrum(NamedTuple):
    """The Gram matrix X Xᵀ, and its detached eigenvalues (ascending) and eigenvectors.

    Eigenvalues that should be zero may be negative by a rounding error.
    """

    gram: Tensor
    values: Tensor
    vectors: Tensor


def _times(left: Tensor, right: Tensor) -> Tensor:
    # On one small matrix, matmul's broadcasting costs as much as the product.
    return left.bmm(right) if left.ndim == 3 else left @ right


def gram_matrix(matrix: Tensor) -> Tensor:
    # A CPU multiplies three times as fast with the long side outermost.
    tall = matrix.mT.to(torch.float64, memory_format=torch.contiguous_format)
    return _times(tall.mT, tall)


def identity_like(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def trace(square: Tensor) -> Tensor:
    return (square * identity_like(square)).sum((-2, -1))


def decompose(matrix: Tensor, route: str) -> Spectrum:
    gram = gram_matrix(matrix)
    if route == "eigh":
        return Spectrum(gram, *torch.linalg.eigh(gram.detach()))
    missing = max(matrix.shape[-2] - matrix.shape[-1], 0)
    padded = torch.nn.functional.pad(matrix.detach().double(), (0, missing))
    vectors, singular, _ = torch.linalg.svd(padded, full_matrices=False)
    return Spectrum(gram, singular.flip(-1).square(), vectors.flip(-1))


class _FirstOrderOnly(torch.autograd.Function):
    """An identity that makes a second derivative an error instead of a wrong number."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tangent: Tensor) -> Tensor:
        return tangent.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Undifferentiable.apply(gradient)


class _Undifferentiable(_FirstOrderOnly):
    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise RuntimeError("second derivatives need spectral='matmul'; this route has only first")


def apply_function(spectrum: Spectrum, outputs: Tensor, slopes: Callable[[], Tensor]) -> Tensor:
    """Return U diag(outputs) Uᵀ, differentiable in the Gram matrix by Daleckii–Krein.

    ``slopes()`` gives the divided differences (f(a) − f(b)) / (a − b) of each pair of eigenvalues.
    The derivative enters as a term of value zero, which unlike a custom backward survives export.
    """
    gram, _, vectors = spectrum
    result = _times(vectors * outputs.unsqueeze(-2), vectors.mT)
    if not (gram.requires_grad or torch.compiler.is_exporting()):
        return result
    tangent = gram - gram.detach()
    if not torch.compiler.is_compiling():
        tangent = _FirstOrderOnly.apply(tangent)
    return result + vectors @ (slopes() * (vectors.mT @ tangent @ vectors)) @ vectors.mT


def clipping_operator(matrix: Tensor, route: str) -> Tensor:
    """The (B, m, m) matrix T for which T X is X with its singular values lowered to at most 1."""
    if route == "matmul":
        gram = gram_matrix(matrix)
        identity = identity_like(gram)
        excess = gram - identity
        return _inverse_root(identity + (excess + matrix_sign(excess) @ excess) / 2)
    spectrum = decompose(matrix, route)
    factors = spectrum.values.clamp_min(1).rsqrt_()

    def slopes() -> Tensor:
        # f(a) = 1/√max(a, 1), with the difference a − b cancelled by hand.
        excess = spectrum.values - 1
        above = _pair_sums(excess.relu()) / _pair_sums(excess.abs()).clamp_min(1e-300)
        return -above * (factors[..., None] * factors[..., None, :]).square() / _pair_sums(factors)

    return apply_function(spectrum, factors, slopes)


def complement_projector(spectrum: Spectrum, rank: Tensor) -> Tensor:
    """The projector off the ``rank`` leading eigenvectors."""
    values = spectrum.values
    position = torch.arange(values.shape[-1], 0, -1, device=values.device)
    dropped = (position > rank[..., None]).double()

    def slopes() -> Tensor:
        gaps = values[..., None] - values[..., None, :]
        # A cut between equal eigenvalues has no derivative; zero is the symmetric choice.
        distinct = gaps.abs() > 1e-13 * values[..., -1:, None]
        return distinct * (dropped[..., None] - dropped[..., None, :]) / gaps.where(distinct, 1.0)

    return apply_function(spectrum, dropped, slopes)


def _pair_sums(values: Tensor) -> Tensor:
    return values[..., None] + values[..., None, :]


def _newton_schulz_gains(smallest: float) -> tuple[float, ...]:
    """Scalings with which x ← gx(3 − g²x²)/2 carries all of [smallest, 1] to 1 soonest."""
    gains = []
    while smallest < 1 - 1e-14:
        gains.append(math.sqrt(3 / (1 + smallest + smallest**2)))
        smallest *= gains[-1] * (3 - (gains[-1] * smallest) ** 2) / 2
    return tuple(gains)


_SIGN_GAINS = _newton_schulz_gains(1e-8)
_ROOT_GAINS = _newton_schulz_gains(1e-5)


def _frobenius(square: Tensor) -> Tensor:
    return square.detach().square().sum((-2, -1), keepdim=True).sqrt().clamp_min(1e-100)


def matrix_sign(symmetric: Tensor) -> Tensor:
    """The sign of (B, m, m) matrices by products alone; smooth within 1e-8 of their norm."""
    sign = symmetric / _frobenius(symmetric)
    for gain in _SIGN_GAINS:
        sign = torch.baddbmm(sign, sign @ sign.mT, sign, beta=1.5 * gain, alpha=-0.5 * gain**3)
    return sign


def _inverse_root(definite: Tensor) -> Tensor:
    norm, identity = _frobenius(definite), identity_like(definite)
    root, inverse = definite / norm, identity.expand_as(definite)
    for gain in _ROOT_GAINS:
        update = torch.baddbmm(identity, inverse, root, beta=1.5 * gain, alpha=-0.5 * gain**3)
        root, inverse = root @ update, update @ inverse
    return inverse / norm.sqrt()

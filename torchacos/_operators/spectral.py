"""Functions of a Gram matrix, with gradients that stay finite at repeated eigenvalues.

Everything here is float64 if the device has it: a Gram matrix squares the condition number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import tuning
from .._base.internals import in_forward_mode
from .._base.numerics import flatten_batch, ones_for_zeros
from .._base.runtime import (
    can_look,
    is_for_onnx,
    is_recorded,
    is_remote,
    lacks_linalg,
    load_linalg,
    needs_gradient,
    widest_float,
)
from .._base.tuning import ROUNDING
from .._kernels import accelerated, cpu, cuda
from .._kernels.registry import SECOND_DERIVATIVE
from .polynomials import eigenpairs, identity_like, inverse_root, matrix_sign, trace

ROUTES = ("eigh", "svd", "matmul")
LARGEST_GPU_EIGH = 64  # rows, beyond which only torch has an eigensolver, and the host waits for it
_CUT_RESOLUTION = 1e-7  # of the largest eigenvalue, for a cut by products


class Spectrum(NamedTuple):
    """A matrix X, and the detached eigenvalues (ascending) and eigenvectors of X Xᵀ.

    Eigenvalues that should be zero may be negative by a rounding error.
    """

    matrix: Tensor
    values: Tensor
    vectors: Tensor


def _times(left: Tensor, right: Tensor) -> Tensor:
    # On one small matrix, matmul's broadcasting costs as much as the product.
    return left.bmm(right) if left.ndim == 3 else left @ right


@accelerated(cpu=cpu.matrices.gram_matrix)
def gram_matrix(matrix: Tensor) -> Tensor:
    # A CPU multiplies three times as fast with the long side outermost.
    tall = matrix.mT.to(widest_float(matrix.device), memory_format=torch.contiguous_format)
    return _times(tall.mT, tall)


@accelerated(cpu=cpu.matrices.gram_eigh, cuda=cuda.solvers.gram_eigh)
def gram_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues (B, m) and eigenvectors (B, m, m) of X Xᵀ, for a detached X."""
    load_linalg(matrix)
    values, vectors = torch.linalg.eigh(gram_matrix(matrix))
    return values, vectors


def decompose(matrix: Tensor, route: str = "eigh") -> Spectrum:
    flat = flatten_batch(matrix.detach())
    rows, columns = matrix.shape[-2:]
    if lacks_linalg(matrix):
        values, vectors = eigenpairs(gram_matrix(flat))
    elif route == "svd":
        load_linalg(matrix)
        padded = torch.nn.functional.pad(flat.double(), (0, max(rows - columns, 0)))
        vectors, singular, _ = torch.linalg.svd(padded, full_matrices=False)
        values = singular.flip(-1).square()
        vectors = vectors.flip(-1)
    else:
        values, vectors = gram_eigh(flat)
    if matrix.ndim == 3:
        return Spectrum(matrix, values, vectors)
    return Spectrum(
        matrix, values.reshape(matrix.shape[:-1]), vectors.reshape(*matrix.shape[:-1], rows)
    )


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
        return Undifferentiable.apply(gradient)


class Undifferentiable(_FirstOrderOnly):
    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise RuntimeError(SECOND_DERIVATIVE)


def first_order_only(tangent: Tensor) -> Tensor:
    if torch.compiler.is_compiling() or is_recorded() or in_forward_mode():
        return tangent
    return _FirstOrderOnly.apply(tangent)


def apply_function(spectrum: Spectrum, outputs: Tensor, slopes: Callable[[], Tensor]) -> Tensor:
    """Return U diag(outputs) Uᵀ, differentiable in the Gram matrix by Daleckii–Krein.

    ``slopes()`` gives the divided differences (f(a) − f(b)) / (a − b) of each pair of eigenvalues.
    The derivative enters as a term of value zero, which unlike a custom backward survives export.
    """
    matrix, _, vectors = spectrum
    result = _times(vectors * outputs.unsqueeze(-2), vectors.mT)
    if is_for_onnx() or not (is_recorded() or needs_gradient(matrix)):
        return result
    gram = gram_matrix(matrix)
    tangent = first_order_only(gram - gram.detach())
    return result + vectors @ (slopes() * (vectors.mT @ tangent @ vectors)) @ vectors.mT


def clipping_operator(matrix: Tensor, route: str) -> Tensor:
    """The (B, m, m) matrix T for which T X is X with its singular values lowered to at most 1."""
    if route == "matmul" or lacks_linalg(matrix):
        gram = gram_matrix(matrix)
        identity = identity_like(gram)
        excess = gram - identity
        return inverse_root(identity + (excess + matrix_sign(excess) @ excess) / 2)
    spectrum = decompose(matrix, route)
    factors = spectrum.values.clamp_min(1).rsqrt()
    return apply_function(spectrum, factors, lambda: clipping_slopes(spectrum.values))


def clipping_slopes(values: Tensor) -> Tensor:
    """The divided differences of f(a) = 1/√max(a, 1), with the difference cancelled by hand."""
    factors = values.clamp_min(1).rsqrt()
    return -_shares_above_one(values) * _pair_products(factors).square() / _pair_sums(factors)


def _shares_above_one(values: Tensor) -> Tensor:
    """How much of the way between each pair of values lies above 1."""
    excess = values - 1
    return _pair_sums(excess.relu()) / _pair_sums(excess.abs()).clamp_min(_tiny(values))


def _tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny


def power_clipping(matrix: Tensor, power: Tensor, route: str) -> Tensor:
    """As :func:`clipping_operator`, but σ above 1 becomes σ^(1 − power)."""
    spectrum = decompose(matrix, route)
    logs = spectrum.values.clamp_min(1).log()
    exponent = -power.to(logs) / 2

    def slopes() -> Tensor:
        # (aᵉ − bᵉ)/(a − b) is bᵉ⁻¹(rᵉ − 1)/(r − 1) for r = a/b, which is exact at ties too.
        smaller = torch.minimum(logs[..., None], logs[..., None, :])
        apart = (logs[..., None] - logs[..., None, :]).abs().clamp_min(1e-20)
        fixed = exponent.detach()
        quotients = ((fixed - 1) * smaller).exp() * (fixed * apart).expm1() / apart.expm1()
        return _shares_above_one(spectrum.values) * quotients

    return apply_function(spectrum, (exponent * logs).exp(), slopes)


def resolvent(matrix: Tensor, shift: Tensor, route: str) -> Tensor:
    """ε(X Xᵀ + εI)⁻¹ for ε = ``shift``, (..., 1, 1)."""
    if lacks_linalg(matrix) or (is_remote(matrix) and matrix.shape[-2] > LARGEST_GPU_EIGH):
        return _times(*[resolvent_root(matrix, shift, "matmul")] * 2)
    if route != "matmul" and is_remote(matrix) and not is_recorded():
        # CUDA's batched inverse may go through MAGMA, which a graph cannot capture.
        spectrum = decompose(matrix / shift.sqrt())
        factors = 1 / (1 + spectrum.values.relu())
        return apply_function(spectrum, factors, lambda: -_pair_products(factors))
    load_linalg(matrix)
    gram = gram_matrix(matrix) / shift
    # The eigenvalues are at least 1, so the inverse exists and there is no status to check.
    return torch.linalg.inv_ex(gram + identity_like(gram)).inverse


def resolvent_root(matrix: Tensor, shift: Tensor, route: str = "eigh") -> Tensor:
    """The square root of :func:`resolvent`, under which a length is a Mahalanobis distance."""
    if route == "matmul" or lacks_linalg(matrix):
        gram = gram_matrix(matrix) / shift
        return inverse_root(flatten_batch(gram + identity_like(gram))).view_as(gram)
    spectrum = decompose(matrix / shift.sqrt().to(matrix.dtype))
    factors = (1 + spectrum.values.relu()).rsqrt()
    return apply_function(
        spectrum, factors, lambda: -_pair_products(factors).square() / _pair_sums(factors)
    )


def complement_projector(spectrum: Spectrum, rank: Tensor) -> Tensor:
    """The projector off the ``rank`` leading eigenvectors."""
    values = spectrum.values
    position = torch.arange(values.shape[-1], 0, -1, device=values.device)
    dropped = (position > rank[..., None]).to(values.dtype)

    def slopes() -> Tensor:
        gaps = values[..., None] - values[..., None, :]
        # A cut between equal eigenvalues has no derivative; zero is the symmetric choice.
        apart = tuning.DISTINCT_EIGENVALUES if values.dtype == torch.float64 else 1e-6
        distinct = gaps.abs() > apart * values[..., -1:, None]
        return distinct * (dropped[..., None] - dropped[..., None, :]) / gaps.where(distinct, 1.0)

    return apply_function(spectrum, dropped, slopes)


def leading_projector(matrix: Tensor, rank: int, route: str) -> Tensor:
    """The projector onto the ``rank`` leading left singular vectors of (B, m, n), for rank < m."""
    spectrum = decompose(matrix)
    if route != "matmul":
        ranks = matrix.new_full(matrix.shape[:1], rank, dtype=torch.int64)
        dropped = complement_projector(spectrum, ranks)
        return identity_like(dropped) - dropped
    values = spectrum.values[..., None, None]
    middle = (values[:, -rank] + values[:, -rank - 1]) / 2
    gram = gram_matrix(matrix)
    identity = identity_like(gram)
    cut = middle.maximum(_CUT_RESOLUTION * values[:, -1])
    return (identity + matrix_sign(gram - cut * identity)) / 2


def solve_definite(systems: Tensor, targets: Tensor) -> Tensor:
    """Solve positive definite systems (..., m, m) for (..., m, k)."""
    if lacks_linalg(systems):
        root = inverse_root(flatten_batch(systems)).view_as(systems)
        return root @ (root @ targets)
    load_linalg(systems)
    return torch.linalg.solve_ex(systems, targets).result


def _pair_sums(values: Tensor) -> Tensor:
    return values[..., None] + values[..., None, :]


def _pair_products(values: Tensor) -> Tensor:
    return values[..., None] * values[..., None, :]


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

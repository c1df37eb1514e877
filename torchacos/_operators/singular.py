"""U f(σ) Vᴴ for any f, real or complex, with a gradient that is finite at ties and zeros.

With X Xᴴ = U σ² Uᴴ and W = UᴴX, the result is U h W for the gains h = f(σ)/σ. U is held fixed. Its
derivative enters by Daleckii–Krein, through the change of W Wᴴ, which is a term of value zero.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.internals import in_forward_mode, under_transform
from .._base.numerics import (
    flatten_batch,
    largest_sizes,
    ones_for_zeros,
    products_are_lossy,
    result_dtype,
)
from .._base.runtime import (
    is_for_onnx,
    is_recorded,
    load_linalg,
    needs_gradient,
    readable,
    surely_none,
    widest_float,
)
from .linear import product
from .spectral import Undifferentiable, decompose, first_order_only

Function = Callable[[Tensor], Tensor]
_GRAM_ROUNDING = 4  # times the root of ε, as a share of σ₁, in the smallest singular values
_THIN = 2  # the ratio of sides from which products with the long side are to be saved
_STEEPEST = 30  # of a function at a tie, as a multiple of its gains: anything more is a jump


def map_singular_values(matrix: Tensor, function: Function, dtype: torch.dtype) -> Tensor:
    """``function`` gets the singular values of (..., n1, n2) in this dtype, and descending."""
    if matrix.numel() == 0:
        return matrix.clone()
    if matrix.shape[-2] > matrix.shape[-1]:
        return map_singular_values(matrix.mT, function, dtype).mT
    squares, vectors, peak = _spectrum(matrix.detach())
    rounding = max(torch.finfo(peak.dtype).eps, _GRAM_ROUNDING * _root_eps(squares.dtype))
    is_zero = squares <= rounding**2
    squares = squares.clamp_min(rounding**2)

    def gains_at(singular: Tensor) -> Tensor:
        given = (singular * peak).to(dtype)
        return _without_jump_at_zero(function(given).to(singular) / given, is_zero, rounding)

    if is_for_onnx() or not (is_recorded() or needs_gradient(matrix)):
        scaled = vectors * gains_at(squares.sqrt()).to(peak).unsqueeze(-2)
        return _times(_times(scaled, vectors.mH), matrix)
    is_thin = matrix.shape[-1] >= _THIN * matrix.shape[-2]
    rows = matrix if is_thin else _times(vectors.mH, matrix)
    change = _change_of_gram(rows, peak[..., None])
    change = _times(_times(vectors.mH, change), vectors) if is_thin else change
    gains = gains_at((squares + change.diagonal(0, -2, -1).real * ~is_zero).sqrt())
    with torch.no_grad():
        slopes = _divided_differences(squares, gains.detach(), is_zero, gains_at, _root_eps(dtype))
    turned = torch.diag_embed(gains.to(peak)) + slopes.detach().to(peak) * change
    turned = _times(vectors, turned)
    return _times(_times(turned, vectors.mH) if is_thin else turned, rows)


def _root_eps(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps ** 0.5


def _times(left: Tensor, right: Tensor) -> Tensor:
    """In the layout of ``right``."""
    if not right.is_complex() and products_are_lossy(right.device.type):
        return product(left, right)
    return (right.mT @ left.mT).mT if right.stride(-2) == 1 else left @ right


def _spectrum(wide: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(σ/σ₁)², descending; U; and σ₁, (..., 1), which is NaN for a matrix that is not finite."""
    scale: Tensor | float = 1
    if result_dtype(wide) == widest_float(wide.device):  # so that squares may overflow
        scale = ones_for_zeros(largest_sizes(wide.abs(), (-2, -1)))[..., None]
        wide = wide / scale[..., None]
    if wide.is_complex():
        load_linalg(wide)
        exact = wide.to(torch.promote_types(widest_float(wide.device), wide.dtype))
        gram = flatten_batch(exact @ exact.mH)
        is_finite = gram.diagonal(0, 1, 2).sum(1, keepdim=True).isfinite()
        values, vectors = torch.linalg.eigh(gram.where(is_finite[..., None], 0))
        values = values.where(is_finite, torch.nan).reshape(wide.shape[:-1])
        vectors = vectors.reshape(*wide.shape[:-1], -1)
    else:
        _, values, vectors = decompose(wide)
    largest = ones_for_zeros(values[..., -1:])
    peak = (largest.sqrt() * scale).to(result_dtype(wide))
    return values.flip(-1) / largest, vectors.to(wide.dtype).flip(-1), peak


def _without_jump_at_zero(gains: Tensor, is_zero: Tensor, rounding: float) -> Tensor:
    """A zero singular value has no direction to be raised in. Its gain is f's slope there."""
    fixed = gains.detach()
    is_jump = fixed.abs() * rounding**0.5 > 1 + fixed[..., :1].abs()
    return torch.where(is_zero, fixed.masked_fill(is_jump, 0), gains)


def _divided_differences(
    squares: Tensor, gains: Tensor, is_zero: Tensor, gains_at: Function, spread: float
) -> Tensor:
    """(hᵢ − hⱼ)/(σᵢ² − σⱼ²). For tied values it is taken where they are moved a little apart."""
    gaps = _differences(squares)
    neighbours = squares[..., :-1], squares[..., 1:]
    if surely_none(torch.sub(*neighbours) <= spread * torch.add(*neighbours)):
        return _differences(gains).div_(gaps).nan_to_num_(0)
    is_apart = gaps.abs() > spread * (squares[..., None] + squares[..., None, :])
    slopes = _differences(gains) / gaps.where(is_apart, 1) * is_apart
    is_tied = ~(is_apart | is_zero[..., None] | is_zero[..., None, :])
    followers = is_tied.triu(1).sum(-1)
    if surely_none(followers):
        return slopes
    moved = squares * (1 + 2 * spread * followers.to(squares))
    gaps = _differences(moved)
    tied = _differences(gains_at(moved.sqrt())) / gaps.where(gaps != 0, 1)
    # As a rank cut between equal values has: there is no derivative, and zero is the even choice.
    sizes = gains.abs().amax(-1, keepdim=True) / squares
    is_smooth = tied.abs() <= _STEEPEST * (sizes + 1 / squares)[..., None]
    return torch.where(is_tied & is_smooth, tied, slopes)


def _differences(values: Tensor) -> Tensor:
    return values[..., None] - values[..., None, :]


def _change_of_gram(rows: Tensor, unit: Tensor) -> Tensor:
    if readable(rows) and not (is_recorded() or under_transform() or in_forward_mode()):
        return _GramChange.apply(rows, unit)
    gram = _times(rows / unit, (rows / unit).mH)
    return first_order_only(gram - gram.detach())


class _GramChange(torch.autograd.Function):
    """Zero, with the gradient of W Wᴴ / unit², in one product where autograd would take three."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, unit: Tensor) -> Tensor:
        ctx.save_for_backward(rows, unit)
        return rows.new_zeros(*rows.shape[:-1], rows.shape[-2])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        rows, unit = ctx.saved_tensors
        symmetric = Undifferentiable.apply((gradient + gradient.mH) / unit / unit)
        return _times(symmetric, rows), None


def in_own_precision(function: Function, like: Tensor) -> tuple[Function, torch.dtype]:
    """A user's function, whose result is checked, and the dtype that it is to get."""

    def checked(values: Tensor) -> Tensor:
        result = function(values)
        if not isinstance(result, Tensor) or result.shape != values.shape or result.is_complex():
            got = (
                f"{result.dtype} {tuple(result.shape)}"
                if isinstance(result, Tensor)
                else type(result).__name__
            )
            raise ValueError(
                f"function must return real singular values of shape {tuple(values.shape)}, got "
                f"{got}: set those to zero that it drops"
            )
        return result

    return checked, result_dtype(like)

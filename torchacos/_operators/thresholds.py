"""The proximal maps of `prox.py` for any input: complex, of any scale, and at a threshold of 0."""

from collections.abc import Callable

from torch import Tensor

from .._base.checks import as_tensor
from .._base.numerics import (
    column_lengths,
    in_result_precision,
    ones_for_zeros,
    result_dtype,
    without_autocast,
)
from .._base.runtime import can_look, lacks_linalg, widest_float
from .embedding import embedded, extracted
from .prox import shrink_entries
from .singular import map_singular_values


def as_threshold(value: object, like: Tensor, shape: tuple[int, ...], *, by_matrix: bool) -> Tensor:
    """Check that it broadcasts to ``shape``. With ``by_matrix``, it may have the batch's shape."""
    if isinstance(value, (int, float)):
        is_valid = value >= 0
        threshold = like.new_full((), value, dtype=result_dtype(like))
    else:
        threshold = as_tensor("threshold", value).to(like.device, result_dtype(like))
        is_valid = not can_look(threshold) or bool((threshold >= 0).all())
    if not is_valid:
        raise ValueError(
            "threshold must not be negative or NaN: learn it through a softplus or exp"
        )
    given = tuple(threshold.shape)
    if by_matrix and threshold.ndim <= len(shape) - 2:
        threshold = threshold[..., None, None]
    sizes = zip(threshold.shape[::-1], shape[::-1], strict=False)
    if threshold.ndim > len(shape) or any(own not in (1, full) for own, full in sizes):
        raise ValueError(f"expected a threshold that broadcasts to {shape}, got {given}")
    return threshold


def in_full_precision(change: Callable[..., Tensor], values: Tensor, *settings: object) -> Tensor:
    """Half precision is widened for the work, and given back."""
    with without_autocast(values.device):
        result = change(in_result_precision(values), *settings)
    return result.to(values.dtype) if values.is_floating_point() or values.is_complex() else result


def shrink_singular_values(matrix: Tensor, threshold: Tensor) -> Tensor:
    if matrix.is_complex() and lacks_linalg(matrix):
        return extracted(shrink_singular_values(embedded(matrix), threshold))
    dtype = widest_float(matrix.device)
    return map_singular_values(matrix, lambda values: (values - threshold[..., 0]).relu(), dtype)


def shrink_columns(matrix: Tensor, threshold: Tensor) -> Tensor:
    return matrix * _share_left(column_lengths(matrix).unsqueeze(-2), threshold)


def shrink_moduli(values: Tensor, threshold: Tensor) -> Tensor:
    if values.is_complex():
        return values * _share_left(values.abs(), threshold)
    return shrink_entries(values, threshold)


def _share_left(lengths: Tensor, threshold: Tensor) -> Tensor:
    return (lengths - threshold).relu() / ones_for_zeros(lengths)

"""The proximal maps of robust PCA, for unrolling networks of your own.

Each takes real or complex tensors with any batch dimensions, and has finite gradients in both of
its arguments: at zero, and at repeated singular values, where those of an SVD are NaN.
"""

from collections.abc import Callable as _Callable

from torch import Tensor as _Tensor

from ._base import checks as _checks
from ._operators import singular as _singular
from ._operators import thresholds as _thresholds

__all__ = ["column_threshold", "singular_value_threshold", "soft_threshold", "spectral_map"]


def spectral_map(matrix: _Tensor, function: _Callable[[_Tensor], _Tensor]) -> _Tensor:
    """U f(σ) Vᴴ for ``matrix`` = U σ Vᴴ, (..., n1, n2).

    ``function`` takes the singular values, (..., k) and descending, and returns that shape. It may
    hold parameters and couple the values. For the gradient at tied values it is called once more,
    so it should not be random. A singular value of zero has no direction, and stays zero.

    Example:
        >>> import torch
        >>> from torchacos.functional import spectral_map
        >>> matrix = torch.diag(torch.tensor([4.0, 2.0, 1.0]))
        >>> kept = spectral_map(matrix, lambda values: values * (torch.arange(3) < 2))
        >>> kept.diagonal().round(decimals=4).abs().tolist()
        [4.0, 2.0, 0.0]
    """
    matrix = _checks.as_matrix(matrix, complex_too=True)
    if not callable(function):
        raise ValueError(f"function must take the singular values, got {type(function).__name__}")
    checked = _singular.in_own_precision(function, matrix)
    return _thresholds.in_full_precision(_singular.map_singular_values, matrix, *checked)


def singular_value_threshold(matrix: _Tensor, threshold: _Tensor | float) -> _Tensor:
    """Lower each singular value of ``matrix``, (..., n1, n2), by ``threshold``, but not below zero.

    This is the proximal map of threshold·‖·‖*. ``threshold`` is a number, or one for each matrix,
    (...,) or (..., 1, 1).

    Example:
        >>> import torch
        >>> from torchacos.functional import singular_value_threshold
        >>> matrix = torch.diag(torch.tensor([3.0, 3.0, 0.5]))
        >>> singular_value_threshold(matrix, 1.0).diagonal().round(decimals=4).abs().tolist()
        [2.0, 2.0, 0.0]
    """
    matrix = _checks.as_matrix(matrix, complex_too=True)
    levels = _thresholds.as_threshold(threshold, matrix, (*matrix.shape[:-2], 1, 1), by_matrix=True)
    return _thresholds.in_full_precision(_thresholds.shrink_singular_values, matrix, levels)


def column_threshold(matrix: _Tensor, threshold: _Tensor | float) -> _Tensor:
    """Shorten each column of ``matrix``, (..., n1, n2), by ``threshold``, but not below zero.

    This is the proximal map of threshold·‖·‖₁,₂. ``threshold`` is a number, one for each matrix,
    (...,), or one for each column, (..., 1, n2).

    Example:
        >>> import torch
        >>> from torchacos.functional import column_threshold
        >>> column_threshold(torch.tensor([[3.0, 1.0], [4.0, 0.0]]), 2.5).tolist()
        [[1.5, 0.0], [2.0, 0.0]]
    """
    matrix = _checks.as_matrix(matrix, complex_too=True)
    shape = (*matrix.shape[:-2], 1, matrix.shape[-1])
    levels = _thresholds.as_threshold(threshold, matrix, shape, by_matrix=True)
    return _thresholds.in_full_precision(_thresholds.shrink_columns, matrix, levels)


def soft_threshold(values: _Tensor, threshold: _Tensor | float) -> _Tensor:
    """Lower the modulus of each of ``values`` by ``threshold``, but not below zero.

    This is the proximal map of threshold·‖·‖₁. ``threshold`` is a number, or broadcasts to the
    values.

    Example:
        >>> import torch
        >>> from torchacos.functional import soft_threshold
        >>> soft_threshold(torch.tensor([-3.0, 0.5]), 1.0).tolist()
        [-2.0, 0.0]
    """
    values = _checks.as_tensor("values", values, complex_too=True)
    levels = _thresholds.as_threshold(threshold, values, tuple(values.shape), by_matrix=False)
    return _thresholds.in_full_precision(_thresholds.shrink_moduli, values, levels)

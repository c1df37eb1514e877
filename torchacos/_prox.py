"""Proximal maps of the nuclear, column and (group) ℓ1 norms."""

import torch
from torch import Tensor

from ._numerics import column_dots, root
from ._spectral import shrinkage_operator


def shrink_singular_values(matrix: Tensor, threshold: Tensor, route: str = "eigh") -> Tensor:
    """The proximal map of threshold·‖·‖* on (B, n1, n2), through the smaller Gram matrix."""
    if matrix.shape[-2] > matrix.shape[-1]:
        return matrix @ shrinkage_operator(matrix.mT, threshold, route).to(matrix.dtype)
    return shrinkage_operator(matrix, threshold, route).to(matrix.dtype) @ matrix


def clip_factors(matrix: Tensor, radius: Tensor) -> Tensor:
    """The factors (B, 1, n2) that shorten each column to at most ``radius``.

    What is cut off, ``matrix * (1 - factors)``, is the proximal map of radius·‖·‖₁,₂.
    """
    squares = column_dots(matrix, matrix)[..., None, :]
    return (squares / radius.square()).clamp_min(1).rsqrt()


def magnitudes(values: Tensor, groups: Tensor | None) -> Tensor:
    """Each entry's absolute value, or its group's root mean square, along the last dimension."""
    if groups is None:
        return values.abs()
    totals = torch.zeros_like(values).index_add(-1, groups, values.square())
    ones = values.new_ones(groups.shape)
    sizes = torch.zeros_like(ones).index_add(0, groups, ones)
    return root((totals / sizes.clamp_min(1)).index_select(-1, groups))


def shrink_entries(values: Tensor, threshold: Tensor, groups: Tensor | None = None) -> Tensor:
    """The proximal map of threshold·‖·‖₁, or of threshold·Σ √|g|·‖values[g]‖₂ over groups g."""
    if groups is None:
        return values - values.clamp(-threshold, threshold)
    return values * (1 - threshold / torch.maximum(magnitudes(values, groups), threshold))

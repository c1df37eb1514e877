"""Proximal maps of the nuclear, column and (group) ℓ1 norms."""

import torch
from torch import Tensor

from .._base.numerics import root
from .spectral import clipping_operator, power_clipping


def clip_singular_values(
    matrix: Tensor, route: str = "eigh", power: Tensor | None = None
) -> Tensor:
    """Lower the singular values of (B, n1, n2) to at most 1, through the smaller Gram matrix.

    What is cut off is the proximal map of ‖·‖*. With a ``power``, σ above 1 becomes σ^(1 − power),
    so that what is cut off is Chartrand's p-shrinkage.
    """
    is_tall = matrix.shape[-2] > matrix.shape[-1]
    wide = matrix.mT if is_tall else matrix
    operator = (
        clipping_operator(wide, route) if power is None else power_clipping(wide, power, route)
    )
    return (
        matrix.bmm(operator.to(matrix.dtype)) if is_tall else operator.to(matrix.dtype).bmm(matrix)
    )


def clip_factors(matrix: Tensor, radius: Tensor | float) -> Tensor:
    """The factors (..., 1, n2) that shorten each column to at most ``radius``, a float or tensor.

    What is cut off, ``matrix * (1 - factors)``, is the proximal map of radius·‖·‖₁,₂.
    """
    return ((matrix * matrix).sum(-2, keepdim=True) / (radius * radius)).clamp_min(1).rsqrt()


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

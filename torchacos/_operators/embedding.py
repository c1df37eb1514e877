"""Complex matrices as real ones of twice the size, which the real solvers and kernels take.

A + iB becomes [[A, −B], [B, A]]. That has each singular value twice, and two columns of each
column's length. So a pursuit's objective is exactly doubled, and its iterates keep the form.
"""

import torch
from torch import Tensor


def embedded(matrix: Tensor) -> Tensor:
    """Complex (..., n1, n2) to real (..., 2·n1, 2·n2)."""
    real = matrix.real
    imaginary = matrix.imag
    return torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2)


def embedded_mask(mask: Tensor | None) -> Tensor | None:
    return None if mask is None else mask.tile(2, 2)


def extracted(embedding: Tensor) -> Tensor:
    """The inverse of :func:`embedded`. It takes both copies, so a gradient has that form too."""
    left, right = embedding.chunk(2, -1)
    real, imaginary = left.chunk(2, -2)
    negated_imaginary, real_again = right.chunk(2, -2)
    return torch.complex(real + real_again, imaginary - negated_imaginary) / 2


def with_partners(embedding: Tensor) -> Tensor:
    """At each entry, its sum with the other part of the same complex number."""
    return embedding + embedding.roll(embedding.shape[-2] // 2, -2)


def squared_moduli(embedding: Tensor) -> Tensor:
    """At each entry, the squared modulus of the complex number that it is a part of."""
    return with_partners(embedding.square())

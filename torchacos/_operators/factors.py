"""A low-rank L as two thin factors, and passes over a large Y that never form all of it."""

from __future__ import annotations  # torch 2.9 cannot compile a union in an inner function

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import masked
from .._base.runtime import can_look, needs_gradient, readable
from .._kernels import accelerated, cpu
from .blocks import by_rows, new_like, row_blocks


class Factors(NamedTuple):
    """L is ``weights @ basis.mT``."""

    weights: Tensor  # (B, n, r)
    basis: Tensor  # (B, m, r)

    def dense(self, like: Tensor) -> Tensor:
        """L, laid out in memory as ``like`` is, so that the two combine quickly."""
        if readable(like) and like.stride(-1) != 1 and like.stride(-2) == 1:
            return Factors(self.basis, self.weights).dense(like.mT).mT
        if can_look(like) and like.is_contiguous() and not needs_gradient(*self):
            return torch.bmm(self.weights, self.basis.mT, out=new_like(like))
        return self.weights @ self.basis.mT


@accelerated(cpu=cpu.factors.misfit)
def misfit(
    data: Tensor, observed: Tensor | None, weights: Tensor, basis: Tensor, knee: Tensor | None
) -> Tensor:
    """‖Y − L‖₁ where observed, (B,). Under a ``knee``, (B, 1, 1), it is Huber's parabola."""
    sums = []
    for rows, seen, own in row_blocks(data, observed, weights):
        sizes = masked(rows - Factors(own, basis).dense(rows), seen).abs()
        if knee is not None:
            near = sizes.clamp_max(knee)
            sizes = torch.addcmul(sizes - near, near.square(), 1 / (2 * knee))
        sums.append(sizes.sum((1, 2)))
    return torch.stack(sums).sum(0)


@accelerated(cpu=cpu.factors.cleaned)
def cleaned(
    data: Tensor, observed: Tensor | None, weights: Tensor, basis: Tensor, limit: Tensor
) -> Tensor:
    """Y, with L where it is missing or further off than ``limit``. The change is smooth."""

    def of_block(rows: Tensor, seen: Tensor | None, own: Tensor) -> Tensor:
        low_rank = Factors(own, basis).dense(rows)
        residual = masked(rows - low_rank, seen)
        excess = (residual / limit).pow_(2).pow_(2).clamp_max_(1e15).pow_(2)
        return torch.addcdiv(low_rank, residual, excess.add_(1))

    return by_rows(of_block, data, observed, weights)

"""Launching a Triton program, and deciding whether one can take a call."""

import operator
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import cast

import torch
from torch import Tensor

from ..._core.draws import fixed_float
from ..._runtime.devices import needs_gradient
from .. import route
from ..registry import is_ordinary

WIDTH, PIXELS = 64, 512  # as in `programs`
# One program takes a whole sample, which must be small for that to pay.
MOST_ROWS = 32
MOST_COLUMNS = 2**17  # the paper's sample of a photograph of 65 megapixels
_MOST_ENTRIES = 2**31 - 2**20  # offsets are 32-bit integers


def block_size(rows: int, least: int = 16) -> int:
    """A power of two. 16 is the least side of Triton's products."""
    return max(1 << (operator.index(rows) - 1).bit_length(), least)


def takes(
    first: Tensor,
    *rest: Tensor | None,
    dtypes: Collection[torch.dtype] = (torch.float32,),
    differentiable: bool = False,
) -> bool:
    if not (first.dtype in dtypes and route.uses_triton(first.device)):
        return False
    return 0 < first.numel() < _MOST_ENTRIES and is_ordinary(
        first, *rest, differentiable=differentiable
    )


def takes_samples(
    name: str, matrix: Tensor, *rest: Tensor | None, differentiable: bool = False
) -> bool:
    """Whether this kernel, which has a program for each small (m, n), can be used."""
    if not takes(matrix, *rest, differentiable=differentiable):
        return False
    small = matrix.shape[-2] <= MOST_ROWS and matrix.shape[-1] <= MOST_COLUMNS
    return small and route.passes_check(
        with_gradient(name, matrix, *rest), matrix.device, block_size(matrix.shape[-2])
    )


def with_gradient(name: str, *inputs: Tensor | None) -> str:
    """The name of the check that this call needs. Inference compiles no backward kernel."""
    return f"{name}_backward" if needs_gradient(*inputs) else name


def launch(
    name: str, programs: int, *arguments: Tensor | float, warps: int = 4, strided: bool = False
) -> None:
    """Run ``module.program``. The outputs among its arguments are contiguous already."""
    module, function = name.split(".")
    kernel = vars(import_module(f".programs.{module}", __package__))[function]
    given = [
        each.contiguous() if isinstance(each, Tensor) and not strided else each
        for each in arguments
    ]
    device = cast(Tensor, given[0]).device
    # Triton launches on the current device, whichever holds the tensors.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(programs,)](*given, num_warps=warps)


def unflattened(batch: Sequence[int], *outputs: Tensor) -> tuple[Tensor, ...]:
    return tuple(each.view((*batch, *each.shape[1:])) for each in outputs)


def flags(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.bool)


def as_floats(*numbers: float | None) -> list[float]:
    return [fixed_float(float(number or 0)) for number in numbers]

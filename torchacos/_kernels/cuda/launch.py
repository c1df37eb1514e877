"""Declaring a Triton kernel, deciding whether it can take a call, and launching its programs."""

import operator
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import Any, cast

import torch
from torch import Tensor

from ..._base.draws import fixed_float
from ..._base.internals import is_fake
from ..._base.runtime import needs_gradient
from .. import first_use
from ..first_use import Arguments, GpuKernel
from ..registry import is_ordinary, is_plain_backward

STRIP_COLUMNS = 64
RUN_PIXELS = 512
MOST_ROWS = 32  # of a sample that one program takes whole
MOST_COLUMNS = 2**17  # the paper's sample of a photograph of 65 megapixels
BLOCK_SIZES = (16, 32)  # 16 is the least side of Triton's products
ONE_BINARY = (0,)
_MOST_ENTRIES = 2**31 - 2**20  # offsets are 32-bit integers


def gpu_kernel(
    variant_for: Callable[..., Any],
    examples: Callable[[Any], list[Arguments]],
    *,
    variants: Sequence[Any] = BLOCK_SIZES,
    differentiated: Sequence[int] = (),
    invariants: Callable[..., Sequence[Tensor]] | None = None,
) -> Callable[[Callable[..., Any]], GpuKernel]:
    """Declare the decorated function, with the fields of :class:`GpuKernel`."""

    def declare(run: Callable[..., Any]) -> GpuKernel:
        name = run.__name__
        return GpuKernel(name, run, variant_for, variants, examples, differentiated, invariants)

    return declare


def block_size(rows: int, least: int = BLOCK_SIZES[0]) -> int:
    """The power of two that holds them."""
    return max(1 << (operator.index(rows) - 1).bit_length(), least)


def takes(
    first: Tensor,
    *rest: Tensor | None,
    dtypes: Collection[torch.dtype] = (torch.float32,),
    differentiable: bool = False,
) -> bool:
    if not (first.dtype in dtypes and first_use.uses_triton(first.device)):
        return False
    fits = 0 < first.numel() < _MOST_ENTRIES
    gradients_fit = (differentiable and is_plain_backward()) or not needs_gradient(first, *rest)
    return fits and gradients_fit and is_ordinary(first, *rest)


def block_for(matrix: Tensor, *rest: Tensor | None, differentiable: bool = False) -> int | None:
    """The variant of a kernel that has a program for each small (m, n), if it can be used."""
    if not takes(matrix, *rest, differentiable=differentiable):
        return None
    rows, columns = matrix.shape[-2:]
    return block_size(rows) if rows <= MOST_ROWS and columns <= MOST_COLUMNS else None


def new_square_scratch(matrix: Tensor, size: int | None = None) -> Tensor:
    """The memory through which the eigensolver's threads exchange rows, for each sample."""
    size = size or block_size(matrix.shape[1])
    return matrix.new_empty(matrix.shape[0], 2, size, size)


def launch(
    name: str, programs: int, *arguments: Tensor | float, warps: int = 4, strided: bool = False
) -> None:
    """Run ``module.program``. The outputs among its arguments are contiguous already."""
    first = cast(Tensor, arguments[0])
    if first.is_meta or is_fake(first) or programs == 0:
        return
    module, function = name.split(".")
    kernel = vars(import_module(f".programs.{module}", __package__))[function]
    if not strided:
        arguments = tuple(x.contiguous() if isinstance(x, Tensor) else x for x in arguments)
    # Triton launches on the current device, whichever holds the tensors.
    with torch.cuda.device(first.device) if first.device.type == "cuda" else nullcontext():
        kernel[(programs,)](*arguments, num_warps=warps)


def as_float(number: float | None) -> float:
    """Kernels take 0 for ``None``."""
    return fixed_float(float(number or 0))

"""The GPU's operators. Triton is imported when the first of them runs."""

from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from .._core.numerics import ones_for_zeros
from .cpu import new_solution, new_spectrum
from .registry import operator

STRIP = 16  # columns at a time, and the least side of Triton's products


def block_size(rows: int) -> int:
    return max(1 << (rows - 1).bit_length(), 2)


def warps(size: int) -> int:
    return min(max(size * size // 128, 1), 16)


def _kernels() -> Any:
    return import_module(".triton_kernels", __package__)


def _on_device(tensor: Tensor) -> AbstractContextManager[Any]:
    """Triton launches on the current device, whichever holds the tensors."""
    return torch.cuda.device(tensor.device) if tensor.is_cuda else nullcontext()


@operator("gpu_eigh(Tensor gram) -> (Tensor, Tensor)", new_spectrum)
def eigh(gram: Tensor, values: Tensor, vectors: Tensor) -> None:
    found, basis = torch.empty_like(values), torch.empty_like(vectors)
    size = block_size(gram.shape[1])
    with _on_device(gram):
        _kernels().eigh[(len(gram),)](
            gram.contiguous(), found, basis, gram.shape[1], size, num_warps=warps(size)
        )
    found, order = found.sort(stable=True)
    values.copy_(found)
    vectors.copy_(basis.mT.gather(2, order[:, None].expand_as(basis)))


@operator(
    "gpu_pursue(Tensor data, Tensor lam, Tensor? schedule, float[] settings)"
    " -> (Tensor, Tensor, Tensor)",
    new_solution,
    shared=[2],
)
def pursue(
    data: Tensor, lam: Tensor, schedule: Tensor | None, settings: list[float], *outputs: Tensor
) -> None:
    """The CPU's ``pursue``, by column and with no mask, in float32."""
    _, tolerance, limit, first_threshold, relaxation, jump, fade, low, high = settings
    threshold: Tensor | float = first_threshold
    if schedule is None:
        jumps = jump ** (1 / (1 + torch.arange(1, int(limit) + 1, device=data.device) / fade))
        steps = torch.stack([jumps, torch.ones_like(jumps), torch.full_like(jumps, relaxation)], 1)
    else:
        threshold, steps = schedule[0, 0], schedule.clone(memory_format=torch.contiguous_format)
        steps[:, 0] = torch.cat([schedule[:1, 0], schedule[:-1, 0]]) / schedule[:, 0]
    unit = threshold * ones_for_zeros(data.square().sum((1, 2), keepdim=True).sqrt())
    scaled, results = (data / unit).contiguous(), data.new_empty(len(data), 3)
    low_rank, size = scaled.clone(), max(block_size(data.shape[1]), STRIP)
    with _on_device(data):
        _kernels().pursue[(len(data),)](
            scaled, low_rank, torch.zeros_like(scaled), lam.contiguous(), steps.float(), results,
            *data.shape[1:], len(steps), tolerance / (1 + tolerance), low, high,
            schedule is None, size, STRIP, num_warps=warps(size),
        )  # fmt: skip
    unit = unit / results[:, :1, None]
    present = ~(low_rank.square().sum((1, 2), keepdim=True) <= 1e-10)
    found = low_rank * (unit * present), results[:, 1] * unit[:, 0, 0], results[:, 2]
    for output, value in zip(outputs, found, strict=True):
        output.copy_(value)

"""The CPU's operators on matrices. Their callers hold the plain torch that each must match."""

from typing import Any

import torch
from torch import Tensor

from .native import run
from .registry import LIBRARY, operator

_ROW_MULTIPLE = 16  # PAD of simd.h
SECOND_DERIVATIVE = "second derivatives need spectral='matmul'; this route has only first"


def fresh(like: Tensor) -> Tensor:
    return like.new_empty(like.shape)


def new_spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    batch, size = matrix.shape[:2]
    values = matrix.new_empty(batch, size, dtype=torch.float64)
    return values, values.new_empty(batch, size, size)


def new_solution(data: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    batch = data.shape[0]
    return fresh(data), data.new_empty(batch), data.new_empty(batch, dtype=torch.bool)


@operator("gram_eigh(Tensor matrix) -> (Tensor, Tensor)", new_spectrum)
def gram_eigh(*tensors: Tensor) -> None:
    run("eigh", list(tensors))


@operator(
    "pursue(Tensor data, Tensor? observed, Tensor lam, Tensor? schedule, float[] settings)"
    " -> (Tensor, Tensor, Tensor)",
    new_solution,
    shared=[3],
)
def pursue(*arguments: Any) -> None:
    run("pursue", [*arguments[:4], *arguments[5:]], *arguments[4])


@operator(
    "unroll(Tensor data, Tensor? observed, Tensor schedule, bool by_entry) -> (Tensor, Tensor)",
    lambda data, *_: (fresh(data), fresh(data)),
)
def unroll(*arguments: Any) -> None:
    run("unroll", [*arguments[:3], *arguments[4:]], arguments[3])


@operator(
    "unroll_backward(Tensor data, Tensor? observed, Tensor schedule, Tensor of_low_rank,"
    " Tensor of_multiplier, bool by_entry) -> (Tensor, Tensor)",
    lambda data, _, schedule, *rest: (fresh(data), fresh(schedule)),
)
def unroll_backward(*arguments: Any) -> None:
    run("unroll_backward", [*arguments[:5], *arguments[6:]], arguments[5])


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.by_entry = inputs[3]


def _pull_back(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
    of_data, of_schedule = unroll_backward(*ctx.saved_tensors, *gradients, ctx.by_entry)
    return of_data, None, of_schedule, None


def _refuse(*_: Any) -> None:
    raise RuntimeError(SECOND_DERIVATIVE)


torch.library.register_autograd(unroll, _pull_back, setup_context=_keep_inputs, lib=LIBRARY)
torch.library.register_autograd(unroll_backward, _refuse, lib=LIBRARY)


@operator(
    "product(Tensor left, Tensor right) -> Tensor",
    lambda left, right: right.new_empty(right.shape[0], left.shape[1], right.shape[2]),
)
def product(*tensors: Tensor) -> None:
    run("product", list(tensors))


@operator(
    "distances(Tensor projector, Tensor sketch) -> (Tensor, Tensor)",
    lambda _, sketch: tuple(sketch.new_empty(sketch.shape[0], sketch.shape[2]) for _ in range(2)),
)
def distances(*tensors: Tensor) -> None:
    run("distances", list(tensors))


@operator(
    "quantile(Tensor values, float share) -> Tensor",
    lambda values, _: values.new_empty(values.shape[:2]),
)
def quantile(values: Tensor, share: float, out: Tensor) -> None:
    run("quantile", [values, out], share)


@operator(
    "distinct(Tensor keys) -> Tensor",
    lambda keys: keys.new_empty(keys.shape[0], keys.shape[2], dtype=torch.bool),
)
def distinct(*tensors: Tensor) -> None:
    run("distinct", list(tensors))


@operator(
    "row_lengths(Tensor table, Tensor centre, Tensor gain, Tensor factor) -> Tensor",
    lambda table, centre, *_: centre.new_empty(table.shape[0]),
    shared=[1, 2, 3],
)
def row_lengths(table: Tensor, centre: Tensor, gain: Tensor, factor: Tensor, out: Tensor) -> None:
    padded = torch.nn.functional.pad(factor.float(), (0, -factor.shape[1] % _ROW_MULTIPLE))
    run("row_lengths", [table, centre.contiguous(), gain.contiguous(), padded.contiguous(), out])


def _new_detection(matrix: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    scores = matrix.new_empty(matrix.shape[0], matrix.shape[2])
    return scores, torch.empty_like(scores, dtype=torch.bool), matrix.new_empty(matrix.shape[0], 5)


@operator(
    "sacos(Tensor matrix, Tensor? phi, Tensor sampled, Tensor weights, Tensor? schedule,"
    " float[] settings) -> (Tensor, Tensor, Tensor)",
    _new_detection,
    shared=[1, 2, 3, 4],
)
def sacos(*arguments: Any) -> None:
    run("sacos", [*arguments[:5], *arguments[6:]], *arguments[5])

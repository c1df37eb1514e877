"""Registering a kernel as a torch operator, so that the compiler and vmap can see through it."""

from collections.abc import Callable, Collection, Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime.devices import needs_gradient
from .._runtime.internals import in_forward_mode, under_transform

# torch.library.custom_op would import the whole compiler on the first call.
LIBRARY = torch.library.Library("torchacos", "DEF")
Fill = Callable[..., None]
SECOND_DERIVATIVE = "second derivatives need spectral='matmul'; this route has only first"


def is_ordinary(first: Tensor, *rest: Tensor | None, differentiable: bool = False) -> bool:
    """Whether these are plain tensors on one device, whose gradients a kernel can give."""
    compiling = torch.compiler.is_compiling()
    for tensor in (first, *rest):
        if tensor is not None and not (
            tensor.layout == torch.strided
            and tensor.device == first.device
            and (compiling or type(tensor) in (Tensor, nn.Parameter))
        ):
            return False
    differentiable &= compiling or not (under_transform() or in_forward_mode())
    return differentiable or not needs_gradient(first, *rest)


def fresh(like: Tensor) -> Tensor:
    return like.new_empty(like.shape)


def new_spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    batch, size = matrix.shape[:2]
    values = matrix.new_empty(batch, size, dtype=torch.float64)
    return values, values.new_empty(batch, size, size)


def new_solution(data: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    batch = data.shape[0]
    return fresh(data), data.new_empty(batch), data.new_empty(batch, dtype=torch.bool)


def register_backward(
    forward: Any,
    backward: Any,
    differentiated: Sequence[int],
    arrange: Callable[..., tuple[object, ...]] | None = None,
) -> None:
    """``backward`` gives the gradients of the inputs at the places ``differentiated``.

    It takes the outputs' gradients and the inputs, or ``arrange(gradients, inputs, outputs)``.
    """

    def keep(ctx: Any, inputs: tuple[object, ...], output: tuple[Tensor, ...]) -> None:
        kept = (*inputs, *output) if arrange else inputs
        ctx.save_for_backward(*(each if isinstance(each, Tensor) else None for each in kept))
        ctx.others = [None if isinstance(each, Tensor) else each for each in kept]
        ctx.count = len(inputs)

    def pull_back(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        kept = [b if a is None else a for a, b in zip(ctx.saved_tensors, ctx.others, strict=True)]
        inputs, outputs = kept[: ctx.count], kept[ctx.count :]
        given = arrange(gradients, inputs, outputs) if arrange else (*gradients, *inputs)
        found = dict(zip(differentiated, backward(*given), strict=True))
        return tuple(
            found[place].sum_to_size(each.shape) if place in found else None
            for place, each in enumerate(inputs)
        )

    def refuse(*_: object) -> None:
        raise RuntimeError(SECOND_DERIVATIVE)

    torch.library.register_autograd(forward, pull_back, setup_context=keep, lib=LIBRARY)
    torch.library.register_autograd(backward, refuse, lib=LIBRARY)


def operator(
    schema: str, allocate: Callable[..., Any], *, shared: Collection[int] = ()
) -> Callable[[Fill], Any]:
    """Make an operator of ``fill(*arguments, *outputs)``, with ``allocate(*arguments)``'s outputs.

    Tensors have the batch first, but for the arguments at the places in ``shared``.
    """
    name = schema.partition("(")[0]

    def register(fill: Fill) -> Any:
        def compute(*arguments: Any) -> Any:
            outputs = allocate(*arguments)
            parts = outputs if isinstance(outputs, tuple) else (outputs,)
            if parts[0].numel():
                fill(*arguments, *parts)
            return outputs

        LIBRARY.define(schema)
        LIBRARY.impl(name, compute, "CompositeExplicitAutograd")
        registered = getattr(torch.ops.torchacos, name).default
        torch.library.register_fake(registered, allocate, lib=LIBRARY)
        torch.library.register_vmap(registered, _vmap_rule(registered, shared), lib=LIBRARY)
        return registered

    return register


def _vmap_rule(call: Any, shared: Collection[int]) -> Callable[..., Any]:
    def rule(info: Any, dimensions: tuple[Any, ...], *arguments: Any) -> Any:
        def stacked(value: Tensor, dimension: int | None) -> Tensor:
            if dimension is None:
                return value.expand(info.batch_size, *value.shape)
            return value.movedim(dimension, 0)

        mapped = {
            place: stacked(value, dimensions[place])
            for place, value in enumerate(arguments)
            if isinstance(value, Tensor) and (place not in shared or dimensions[place] is not None)
        }

        def run(take: Callable[[Tensor], Tensor]) -> tuple[Tensor, ...]:
            found = call(
                *(take(mapped[at]) if at in mapped else x for at, x in enumerate(arguments))
            )
            return found if isinstance(found, tuple) else (found,)

        if mapped.keys().isdisjoint(shared):
            merged = run(lambda value: value.flatten(0, 1))
            outputs = tuple(each.unflatten(0, (info.batch_size, -1)) for each in merged)
        else:
            runs = [run(itemgetter(index)) for index in range(info.batch_size)]
            outputs = tuple(map(torch.stack, zip(*runs, strict=True)))
        return (outputs, (0,) * len(outputs)) if len(outputs) > 1 else (outputs[0], 0)

    return rule


def new_grid(images: Tensor, channels: int, side: int) -> Tensor:
    down, across = (-(-size // side) for size in images.shape[2:])
    return images.new_empty(images.shape[0], channels, down, across, dtype=torch.float32)

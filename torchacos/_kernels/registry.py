"""Registering a kernel as a torch operator, so that the compiler and vmap can see through it."""

from collections.abc import Callable, Collection
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

# torch.library.custom_op would import the whole compiler on the first call.
LIBRARY = torch.library.Library("torchacos", "DEF")
Fill = Callable[..., None]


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

"""Binding kernels to plain torch, and registering them as operators for the compiler and vmap."""

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from operator import itemgetter
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from .._base.internals import in_forward_mode, under_transform
from .._base.numerics import parts_of, unit_columns
from .._base.runtime import is_remote
from . import first_use
from .first_use import GpuKernel

_Function = TypeVar("_Function", bound=Callable[..., Any])

# torch.library.custom_op would import the whole compiler on the first call.
LIBRARY = torch.library.Library("torchacos", "DEF")
SECOND_DERIVATIVE = "second derivatives need spectral='matmul'; this route has only first"
_ARGUMENT_NAMES: dict[Any, list[str]] = {}  # by operator


def accelerated(
    *, cpu: Callable[..., Any] | None = None, cuda: GpuKernel | None = None
) -> Callable[[_Function], _Function]:
    """Call the kernel that supports the arguments, or else the decorated plain torch.

    Kernels take the same arguments, by position. ``cpu`` returns ``None`` for those it refuses.
    """

    def bind(plain: _Function) -> _Function:
        if cuda is not None:
            first_use.KERNELS[cuda.name] = cuda, plain

        @functools.wraps(plain)
        def choose(*arguments: Any) -> Any:
            result = None if cpu is None else cpu(*arguments)
            if result is not None:
                return result
            if cuda is not None and is_remote(arguments[0]) and cuda.takes(arguments):
                return cuda.run(*arguments)
            return plain(*arguments)

        return cast(_Function, choose)

    return bind


def is_ordinary(first: Tensor, *rest: Tensor | None) -> bool:
    """Whether these are plain tensors on one device."""
    is_compiling = torch.compiler.is_compiling()
    for tensor in (first, *rest):
        if tensor is None:
            continue
        is_plain = is_compiling or type(tensor) in (Tensor, nn.Parameter)
        if not (is_plain and tensor.layout == torch.strided and tensor.device == first.device):
            return False
    return True


def is_plain_backward() -> bool:
    """Whether gradients would come by a backward pass, the only way that kernels have."""
    return torch.compiler.is_compiling() or not (under_transform() or in_forward_mode())


def operator(name: str, *, shared: Collection[str] = ()) -> Callable[[_Function], _Function]:
    """Make a function that allocates its outputs, and has a kernel fill them, a torch operator.

    Its annotations give the schema. The compiler runs it on tensors without values, for which no
    kernel starts. Tensors have the batch first, except those named in ``shared``.
    """

    def register(function: _Function) -> _Function:
        LIBRARY.define(torch.library.infer_schema(function, mutates_args=(), op_name=name))
        LIBRARY.impl(name, function, "CompositeExplicitAutograd")
        registered = getattr(torch.ops.torchacos, name).default
        names = _ARGUMENT_NAMES[registered] = list(inspect.signature(function).parameters)
        rule = _vmap_rule(registered, [names.index(each) for each in shared])
        torch.library.register_fake(registered, function, lib=LIBRARY)
        torch.library.register_vmap(registered, rule, lib=LIBRARY)
        return registered

    return register


def register_backward(
    forward: Any,
    backward: Any,
    *,
    outputs: Sequence[str],
    differentiated: Sequence[str],
    twice: Callable[..., Sequence[Tensor]] | None = None,
) -> None:
    """``backward`` returns the gradients of the inputs named in ``differentiated``.

    It asks by name for any of the inputs, of the ``outputs``, and of those outputs' gradients,
    whose names start with ``of_``. ``twice`` is the same in plain torch, for second derivatives.
    """
    input_names = _ARGUMENT_NAMES[forward]
    wanted = _ARGUMENT_NAMES[backward]

    def keep(ctx: Any, inputs: tuple[object, ...], output: tuple[Tensor, ...]) -> None:
        named = zip([*input_names, *outputs], [*inputs, *output], strict=True)
        kept = {name: value for name, value in named if name in wanted}
        ctx.tensor_names = [name for name, value in kept.items() if isinstance(value, Tensor)]
        ctx.numbers = {name: kept[name] for name in kept if name not in ctx.tensor_names}
        ctx.save_for_backward(*(kept[name] for name in ctx.tensor_names))

    def pull_back(ctx: Any, *of_outputs: Tensor) -> tuple[Tensor | None, ...]:
        known = ctx.numbers | dict(zip(ctx.tensor_names, ctx.saved_tensors, strict=True))
        known |= {f"of_{name}": each for name, each in zip(outputs, of_outputs, strict=True)}
        pull = twice if twice is not None and torch.is_grad_enabled() else backward
        gradients = pull(*(known[name] for name in wanted))
        of_inputs = {
            name: gradient.sum_to_size(known[name].shape)
            for name, gradient in zip(differentiated, gradients, strict=True)
        }
        return tuple(of_inputs.get(name) for name in input_names)

    def refuse(*_: object) -> None:
        raise RuntimeError(SECOND_DERIVATIVE)

    torch.library.register_autograd(forward, pull_back, setup_context=keep, lib=LIBRARY)
    torch.library.register_autograd(backward, refuse, lib=LIBRARY)


def _vmap_rule(call: Any, shared: Collection[int]) -> Callable[..., Any]:
    """The mapped dimension joins the batch, unless a shared argument has it too."""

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
            taken = [take(mapped[at]) if at in mapped else x for at, x in enumerate(arguments)]
            result = call(*taken)
            return result if isinstance(result, tuple) else (result,)

        if mapped.keys().isdisjoint(shared):
            merged = run(lambda value: value.flatten(0, 1))
            outputs = tuple(each.unflatten(0, (info.batch_size, -1)) for each in merged)
        else:
            runs = [run(itemgetter(index)) for index in range(info.batch_size)]
            outputs = tuple(map(torch.stack, zip(*runs, strict=True)))
        return (outputs, (0,) * len(outputs)) if len(outputs) > 1 else (outputs[0], 0)

    return rule


# What both back ends have


def distance_gradients(projector: Tensor, sketch: Tensor, of_lengths: Tensor) -> list[Tensor]:
    """Of the lengths of the columns of ``projector @ sketch``."""
    of_residuals = unit_columns(projector @ sketch) * of_lengths.unsqueeze(-2)
    return [of_residuals @ sketch.mT, projector.mT @ of_residuals]


def fresh(like: Tensor) -> Tensor:
    return like.new_empty(like.shape)


def new_flags(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.bool)


def new_row(matrix: Tensor) -> Tensor:
    """A number for each column of (B, m, n)."""
    return matrix.new_empty(matrix.shape[0], matrix.shape[2])


def new_spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    batch, size = matrix.shape[:2]
    values = matrix.new_empty(batch, size, dtype=torch.float64)
    return values, values.new_empty(batch, size, size)


def new_solution(data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L, the objective, and who converged."""
    return fresh(data), data.new_empty(data.shape[0]), new_flags(data, data.shape[0])


def new_grid(images: Tensor, channels: int, side: int) -> Tensor:
    down, across = (parts_of(size, side) for size in images.shape[2:])
    return images.new_empty(images.shape[0], channels, down, across, dtype=torch.float32)


def unflattened(batch: Sequence[int], *outputs: Tensor) -> tuple[Tensor, ...]:
    return tuple([each.view((*batch, *each.shape[1:])) for each in outputs])

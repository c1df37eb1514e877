"""Sizes and calls, as the compiler, the exporters and torch.fx need them."""

import operator
from typing import Any, TypeVar

import torch
from torch import nn
from torch.fx import Proxy

from .devices import is_recorded

_Value = TypeVar("_Value")


def may_vary() -> bool:
    """Whether sizes may be symbols, of a graph that will run with torchacos at hand."""
    return torch.compiler.is_compiling() and not is_recorded()


def size(length: int) -> int:
    """A tensor's length as a number for arithmetic. Under the compiler it may stay a symbol."""
    return length if may_vary() else operator.index(length)


def varies(*lengths: int) -> bool:
    if not may_vary():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not all([has_static_value(length) for length in lengths])  # noqa: C419


def fixed(value: _Value) -> _Value:
    """A number as a constant. The compiler then makes another graph for another value."""
    if not torch.compiler.is_compiling() or not isinstance(value, int | float):
        return value
    from torch.fx.experimental.symbolic_shapes import guard_scalar

    return guard_scalar(value)  # type: ignore[return-value]


def is_fx_proxy(value: object) -> bool:
    return isinstance(value, Proxy)


def as_fx_leaf(module: nn.Module, first: Any, *rest: Any, **options: Any) -> Any:
    """Record the call as one node, as torch.fx does for torch's own layers."""
    path = first.tracer.path_of_module(module)
    if not path:
        raise ValueError(
            f"{type(module).__name__} is a leaf for torch.fx, so it cannot be the root: trace a "
            "module that holds it, such as nn.Sequential"
        )
    given = {
        name: value for name, value in options.items() if value is not None and value is not False
    }
    return first.tracer.create_proxy("call_module", path, (first, *rest), given)

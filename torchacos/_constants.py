"""Seeded draws, and their cache as tensors that eager, compiled and exported code can share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])

# Stored models depend on this order: only ever append to it.
_STREAMS = ("sketch", "columns", "probe", "compression", "synthetic")


def random_stream(seed: int, purpose: str) -> np.random.RandomState:
    """NumPy has frozen RandomState's streams for good, which neither torch nor Generator has."""
    return np.random.RandomState([seed, _STREAMS.index(purpose)])


def traced_as_constant(function: F) -> F:
    """torch.compiler.assume_constant_result, without its import of the whole compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def fixed_float(value: float) -> float:
    """Undo the compiler's making a float symbolic once two modules differ in it."""
    if not torch.compiler.is_compiling():
        return value
    from torch.fx.experimental.symbolic_shapes import guard_scalar

    return float(guard_scalar(value))


def device_constants(draw: Callable[..., tuple[np.ndarray, ...]]) -> Callable[..., Any]:
    """Turn ``draw(*args)`` into a cached ``tensors(device, dtype, *args)``.

    After the first call nothing is copied from the host, which a CUDA graph requires.
    """

    def convert(device: torch.device, dtype: torch.dtype, *args: Any) -> tuple[Tensor, ...]:
        # An inference tensor in the cache would break a later backward pass.
        with torch.inference_mode(False):
            return tuple(
                torch.as_tensor(array).to(device, dtype if array.dtype.kind == "f" else None)
                for array in draw(*args)
            )

    cached = functools.lru_cache(maxsize=16)(convert)

    @traced_as_constant
    def tensors(device: torch.device, dtype: torch.dtype, *args: Any) -> tuple[Tensor, ...]:
        is_fake = isinstance(torch.empty(0), torch._subclasses.FakeTensor)
        return (convert if is_fake else cached)(device, dtype, *args)

    return tensors

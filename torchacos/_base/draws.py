"""Stored draws, and their cache as tensors that eager, compiled and exported code can share."""

import ast
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .internals import is_fake, traced_as_constant
from .runtime import fixed, is_recorded, varies

# Stored models depend on this order: only ever append to it.
_STREAMS = ("sketch", "columns", "probe", "compression", "synthetic", "keys", "rows", "start")
_CACHED_DRAWS = 64


def random_stream(seed: int, purpose: str) -> np.random.RandomState:
    """NumPy has frozen RandomState's streams for good, which neither torch nor Generator has."""
    return np.random.RandomState([seed, _STREAMS.index(purpose)])


def fixed_float(value: float) -> float:
    """Undo the compiler's making a float symbolic once two modules differ in it."""
    # A float's text cannot be symbolic, so asking for it makes the compiler specialise.
    return float.fromhex(value.hex()) if torch.compiler.is_compiling() else value


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def device_constants(draw: Callable[..., tuple[Any, ...]]) -> Callable[..., Any]:
    """Turn ``draw(*args)``, which gives arrays, into a cached ``tensors(device, dtype, *args)``.

    After the first call nothing is copied from the host, which a CUDA graph requires.
    """

    def convert(device: torch.device, dtype: torch.dtype, *args: Any) -> tuple[Tensor, ...]:
        # An inference tensor in the cache would break a later backward pass.
        with torch.inference_mode(False):
            return tuple(_on_device(array, device, dtype) for array in draw(*args))

    cached = functools.lru_cache(maxsize=_CACHED_DRAWS)(convert)
    captured: dict[tuple[Any, ...], tuple[Tensor, ...]] = {}

    @traced_as_constant
    def tensors(device: torch.device, dtype: torch.dtype, *args: Any) -> tuple[Tensor, ...]:
        if is_recorded() or is_fake(torch.empty(0)):
            return convert(device, dtype, *args)
        key = device, dtype, *args
        drawn = captured.get(key) or cached(*key)
        if is_capturing(device):  # the graph reads their memory for as long as it lives
            captured[key] = drawn
        elif device.type == "cuda":  # nor may it be reused while another stream reads it
            for tensor in drawn:
                tensor.record_stream(torch.cuda.current_stream(device))
        return drawn

    def traceable(device: torch.device, dtype: torch.dtype, *args: Any) -> tuple[Tensor, ...]:
        drawn = tensors(device, dtype, *map(fixed, args))
        # The compiler cannot read the attributes of a constant, but those of its copy.
        return tuple([each.clone() for each in drawn]) if torch.compiler.is_compiling() else drawn

    return traceable


Form = tuple[Sequence[int], torch.dtype | None]  # a shape, and a dtype unless it is the caller's
_BY_NAME: dict[str, Callable[..., Any]] = {}
_LIBRARY = torch.library.Library("torchacos", "FRAGMENT")
_LIBRARY.define(
    "constant(str call, int index, SymInt[] sizes, SymInt[] shape, ScalarType dtype, Device device)"
    " -> Tensor",
    tags=torch.Tag.cudagraph_unsafe,  # it keeps what it draws, which a CUDA graph must not own
)


def sized_constants(
    forms: Callable[..., Sequence[Form]], sizes: int
) -> Callable[[Callable[..., tuple[Any, ...]]], Callable[..., Any]]:
    """:func:`device_constants` whose first ``sizes`` arguments may vary in a compiled graph.

    The graph then asks for them as it runs. ``forms`` takes those arguments, and gives the shape
    and dtype of each array.
    """

    def decorate(draw: Callable[..., tuple[Any, ...]]) -> Callable[..., Any]:
        name = f"{draw.__module__}.{draw.__name__}"
        constants = _BY_NAME[name] = device_constants(draw)

        def traceable(device: torch.device, dtype: torch.dtype, *args: Any) -> tuple[Tensor, ...]:
            lengths = list(args[:sizes])
            if not varies(*lengths):
                return constants(device, dtype, *args)
            call = _as_text(name, str(dtype), *map(fixed, args[sizes:]))
            return tuple(
                torch.ops.torchacos.constant(call, index, lengths, shape, own or dtype, device)
                for index, (shape, own) in enumerate(forms(*lengths))
            )

        return traceable

    return decorate


@traced_as_constant
def _as_text(*values: Any) -> str:
    return repr(values)


def _constant(call: str, index: int, sizes: list[int], *form: Any) -> Tensor:
    name, dtype, *rest = ast.literal_eval(call)
    wanted = getattr(torch, dtype.removeprefix("torch."))
    return _BY_NAME[name](form[-1], wanted, *sizes, *rest)[index].to(form[-2], copy=True)


def _empty_constant(*arguments: Any) -> Tensor:
    shape, dtype, device = arguments[-3:]
    return torch.empty(shape, dtype=dtype, device=device)


_LIBRARY.impl("constant", _constant, "CompositeExplicitAutograd")
torch.library.register_fake("torchacos::constant", _empty_constant, lib=_LIBRARY)


def _on_device(array: np.ndarray | Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    if isinstance(array, Tensor):  # computed there; other streams will read it
        result = array.to(device, dtype)
        if result.is_cuda:
            torch.cuda.current_stream(device).synchronize()
        return result
    if array.dtype.kind == "f":
        array = array.astype(np.float64 if dtype == torch.float64 else np.float32, copy=False)
    return torch.from_numpy(np.ascontiguousarray(array)).to(device)

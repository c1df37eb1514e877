"""Loading and calling the compiled library. ctypes releases Python's lock for each call."""

import ctypes
import functools
import struct
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.devices import kernel_setting

_DIMENSIONS = 4
_MISSING = (0,) * (1 + 2 * _DIMENSIONS)


class Library(NamedTuple):
    run: Any  # None if it did not load
    bits: int
    problem: str = ""


@functools.cache
def library() -> Library:
    spec = find_spec(f"{__package__}.compiled")
    if spec is None or spec.origin is None:
        return Library(None, 0, "they were not built: install a C++17 compiler, and reinstall")
    try:
        loaded = ctypes.CDLL(spec.origin)
    except OSError as error:
        return Library(None, 0, f"they do not load: {error}")
    text, integer = ctypes.c_char_p, ctypes.c_int
    loaded.torchacos_run.argtypes = text, integer, text, text, integer
    return Library(loaded.torchacos_run, loaded.torchacos_vector_bits())


def vector_bits() -> int:
    return 128 if kernel_setting() == "narrow" else library().bits


def run(name: str, tensors: list[Tensor | None], *numbers: float) -> None:
    """Run the kernel of this name for the first tensor's dtype. Outputs come last."""
    fields: list[int] = []
    for tensor in tensors:
        if tensor is None:
            fields += _MISSING
        else:
            rest = _DIMENSIONS - tensor.ndim
            fields += tensor.data_ptr(), *tensor.shape, *(1,) * rest, *tensor.stride(), *(0,) * rest
    kernel = f"{name}.{str(getattr(tensors[0], 'dtype', '')).removeprefix('torch.')}"
    status = library().run(
        kernel.encode(),
        vector_bits(),
        struct.pack(f"{len(fields)}q", *fields),
        struct.pack(f"{len(numbers)}d", *numbers),
        torch.get_num_threads(),
    )
    if status == 1:
        raise MemoryError(f"the kernel {name} ran out of memory: pass a smaller batch")
    if status:
        raise RuntimeError(f"there is no kernel {kernel}: reinstall torchacos")

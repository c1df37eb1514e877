"""Loading and calling the compiled library. It releases Python's lock itself, and hears Ctrl-C."""

import ctypes
import functools
import struct
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import SWITCH, is_recorded, kernel_setting, widest_float
from ..._runtime.internals import traced_as_constant
from ..registry import is_ordinary

_MOST_BITS = {"narrow": 128, "256": 256}  # by setting
_DIMENSIONS = 4
_MISSING = (0,) * (1 + 2 * _DIMENSIONS)
_FLOATS = (torch.float32, torch.float64)
_DTYPES = {
    "bool": torch.bool,
    "byte": torch.uint8,
    "long": torch.int64,
    "float": torch.float32,
    "double": torch.float64,
}


class Library(NamedTuple):
    run: Any  # None if it did not load
    bits: int
    problem: str = ""


@functools.cache
def library() -> Library:
    spec = find_spec(f"{__package__}.compiled")
    if spec is None or spec.origin is None:
        remedy = "install a C++17 compiler (GCC or Clang; MSVC cannot build them), and reinstall"
        return Library(None, 0, f"they were not built: {remedy}")
    try:
        loaded = ctypes.PyDLL(spec.origin)
    except OSError as error:
        return Library(None, 0, f"they do not load: {error}")
    text, integer = ctypes.c_char_p, ctypes.c_int
    loaded.torchacos_run.argtypes = text, integer, text, text, integer, text
    return Library(loaded.torchacos_run, loaded.torchacos_vector_bits())


@functools.cache
def _host() -> bytes:
    """``Host`` of runtime.h."""
    names = "PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals"
    return struct.pack(
        "3P", *(ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value for name in names)
    )


def vector_bits() -> int:
    return min(library().bits, _MOST_BITS.get(kernel_setting(), library().bits))


def describe() -> str:
    if kernel_setting() in ("off", "triton"):
        return f"plain torch, because {SWITCH}={kernel_setting()}"
    if library().run is None:
        return f"plain torch in place of the native kernels, because {library().problem}"
    return f"native kernels, {vector_bits()}-bit vectors, {torch.get_num_threads()} threads"


@traced_as_constant
def _is_on() -> bool:
    usable = kernel_setting() in ("on", *_MOST_BITS) and library().run is not None
    return usable and not is_recorded() and widest_float(torch.device("cpu")) == torch.float64


def supports(
    first: Tensor,
    *rest: Tensor | None,
    dtypes: tuple[torch.dtype, ...] = _FLOATS,
    differentiable: bool = False,
) -> bool:
    """Whether a native kernel can take these tensors. Most have no backward pass."""
    if first.dtype not in dtypes or not first.is_cpu:
        return False
    return is_ordinary(first, *rest, differentiable=differentiable) and _is_on()


_Layout = tuple[torch.Size, torch.dtype, bool] | None


@functools.lru_cache(maxsize=1024)
def _check_layouts(name: str, signature: str, layouts: tuple[_Layout, ...]) -> None:
    first = layouts[0]
    assert first is not None
    sizes: dict[str, int] = {}
    for wanted, layout in zip(signature.split(), layouts, strict=True):
        if layout is None and wanted.endswith("?"):
            continue
        names, _, kind = wanted.rstrip("?!").partition(":")
        shape, dtype, contiguous = layout or ((), None, False)
        fits = len(shape) == len(names.split(",")) and dtype == _DTYPES.get(kind, first[1])
        for letter, size in zip(names.split(","), shape, strict=False):
            expected = int(letter) if letter.isdigit() else sizes.setdefault(letter, size)
            fits &= size == expected > 0 and (letter != "rgb" or size in (1, 3))
        if not fits or (wanted.endswith("!") and not contiguous):
            raise ValueError(
                f"the kernel {name} takes tensors of the forms {signature}, and got {dtype} of "
                f"shape {tuple(shape)} for {wanted}: check the shapes of the input"
            )


def run(name: str, signature: str, tensors: Sequence[Tensor | None], *numbers: float) -> None:
    """Run the kernel of this name for the first tensor's dtype. Outputs come last.

    Here tensors become pointers, so each is checked against its word of the ``signature``:
    sizes such as ``b,m,3``, where equal letters are equal sizes and ``rgb`` is 1 or 3; then
    ``:double`` or the like if its dtype is not the first's, ``!`` if it must be contiguous, and
    ``?`` if it may be ``None``.
    """
    fields: list[int] = []
    layouts: list[_Layout] = []
    for tensor in tensors:
        if tensor is None:
            fields += _MISSING
            layouts.append(None)
            continue
        if not tensor.is_cpu:
            raise ValueError(f"the kernel {name} got a tensor on {tensor.device}: use one device")
        shape, rest = tensor.shape, _DIMENSIONS - tensor.ndim
        fields += tensor.data_ptr(), *shape, *(1,) * rest, *tensor.stride(), *(0,) * rest
        layouts.append((shape, tensor.dtype, tensor.is_contiguous()))
    _check_layouts(name, signature, tuple(layouts))
    kernel = f"{name}.{str(getattr(tensors[0], 'dtype', '')).removeprefix('torch.')}"
    status = library().run(
        kernel.encode(),
        vector_bits(),
        struct.pack(f"{len(fields)}q", *fields),
        struct.pack(f"{len(numbers)}d", *numbers),
        torch.get_num_threads(),
        _host(),
    )
    if status == 1:
        raise MemoryError(f"the kernel {name} ran out of memory: pass a smaller batch")
    if status:
        raise RuntimeError(f"there is no kernel {kernel}: reinstall torchacos")

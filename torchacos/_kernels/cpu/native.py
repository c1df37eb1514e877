"""Loading and calling the compiled library. It releases Python's lock itself, and hears Ctrl-C."""

import ctypes
import functools
import struct
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..._base import tuning
from ..._base.internals import is_fake, traced_as_constant
from ..._base.runtime import SWITCH, is_recorded, kernel_setting, needs_gradient, widest_float
from ..registry import is_ordinary, is_plain_backward

_MOST_BITS = {"narrow": 128, "256": 256}  # by setting
_DIMENSIONS = 4
_MISSING = (0,) * (1 + 2 * _DIMENSIONS)
_FLOATS = (torch.float32, torch.float64)
_NAMED_NUMBER = struct.Struct("32sd")  # as in runtime.h
_OUT_OF_MEMORY = 1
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
        remedy = "install a C++17 compiler (GCC, Clang or MinGW, but not MSVC), and reinstall"
        return Library(None, 0, f"they were not built: {remedy}")
    try:
        loaded = ctypes.PyDLL(spec.origin)
    except OSError as error:
        return Library(None, 0, f"they do not load: {error}")
    if not hasattr(loaded, "torchacos_vector_bits"):  # the mark of today's way of calling them
        return Library(None, 0, "they were built from older source: reinstall")
    text = ctypes.c_char_p
    integer = ctypes.c_int
    loaded.torchacos_run.argtypes = text, integer, text, text, text, integer, text
    return Library(loaded.torchacos_run, loaded.torchacos_vector_bits())


@functools.cache
def _host() -> bytes:
    """``Host`` of runtime.h."""
    names = "PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals"
    return struct.pack(
        "3P", *(ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value for name in names)
    )


def _packed(numbers: Mapping[str, float]) -> bytes:
    entries = [_NAMED_NUMBER.pack(name.encode(), value) for name, value in numbers.items()]
    return b"".join(entries) + _NAMED_NUMBER.pack(b"", 0)


@functools.cache
def tuned_constants() -> bytes:
    numbers = vars(tuning).items()
    return _packed({name: value for name, value in numbers if isinstance(value, (int, float))})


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
    return usable and not is_recorded()


def supports(
    first: Tensor,
    *rest: Tensor | None,
    dtypes: tuple[torch.dtype, ...] = _FLOATS,
    differentiable: bool = False,
) -> bool:
    """Whether a native kernel can take these tensors. Most have no backward pass."""
    if first.dtype not in dtypes or not first.is_cpu:
        return False
    gradients_fit = (differentiable and is_plain_backward()) or not needs_gradient(first, *rest)
    return (
        gradients_fit
        and is_ordinary(first, *rest)
        and _is_on()
        and widest_float(first.device) == torch.float64
    )


_Layout = tuple[torch.Size, torch.dtype, bool] | None


@functools.lru_cache(maxsize=1024)
def _check_layouts(name: str, forms: str, layouts: tuple[_Layout, ...]) -> None:
    first = layouts[0]
    assert first is not None
    _, first_dtype, _ = first
    sizes: dict[str, int] = {}
    for form, layout in zip(forms.replace("->", "").split(), layouts, strict=True):
        if layout is None and form.endswith("?"):
            continue
        letters, _, dtype_name = form.rstrip("?!").partition(":")
        shape, dtype, is_contiguous = layout or ((), None, False)
        fits = dtype == _DTYPES.get(dtype_name, first_dtype)
        fits &= len(shape) == len(letters.split(","))
        fits &= is_contiguous or "!" not in form
        for letter, size in zip(letters.split(","), shape, strict=False):
            expected = int(letter) if letter.isdigit() else sizes.setdefault(letter, size)
            fits &= size == expected > 0 and (letter != "rgb" or size in (1, 3))
        if not fits:
            raise ValueError(
                f"the kernel {name} takes tensors of the forms {forms}, and got {dtype} of "
                f"shape {tuple(shape)} for {form}: check the shapes of the input"
            )


def run(
    name: str,
    forms: str,
    inputs: Sequence[Tensor | None],
    outputs: Sequence[Tensor | None],
    **numbers: float,
) -> None:
    """Run the kernel of this name for the first input's dtype, unless there is nothing to fill.

    Here tensors become pointers, so each is checked against its word of ``forms``: sizes such as
    ``b,m,3``, where equal letters are equal sizes and ``rgb`` is 1 or 3; then ``:double`` or the
    like if its dtype is not the first's, ``!`` if it must be contiguous, and ``?`` if it may be
    ``None``. The kernel asks for the ``numbers`` by name, as for the constants of ``tuning``.
    """
    first = cast(Tensor, inputs[0])
    if first.is_meta or is_fake(first) or cast(Tensor, outputs[0]).numel() == 0:
        return
    fields: list[int] = []
    layouts: list[_Layout] = []
    for tensor in (*inputs, *outputs):
        if tensor is None:
            fields += _MISSING
            layouts.append(None)
            continue
        if not tensor.is_cpu:
            raise ValueError(f"the kernel {name} got a tensor on {tensor.device}: use one device")
        shape = tensor.shape
        unused = _DIMENSIONS - len(shape)
        fields += tensor.data_ptr(), *shape, *(1,) * unused, *tensor.stride(), *(0,) * unused
        layouts.append((shape, tensor.dtype, tensor.is_contiguous()))
    _check_layouts(name, forms, tuple(layouts))
    kernel = f"{name}.{str(first.dtype).removeprefix('torch.')}"
    status = library().run(
        kernel.encode(),
        vector_bits(),
        struct.pack(f"{len(fields)}q", *fields),
        _packed(numbers),
        tuned_constants(),
        torch.get_num_threads(),
        _host(),
    )
    if status == _OUT_OF_MEMORY:
        raise MemoryError(f"the kernel {name} ran out of memory: pass a smaller batch")
    if status:
        raise RuntimeError(f"there is no kernel {kernel}: reinstall torchacos")

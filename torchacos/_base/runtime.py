"""What a tensor's device can do, and what the compiler, the exporters and torch.fx need."""

import operator
import os
import sys
import threading
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from .internals import (
    cpu_has_bfloat16,
    in_forward_mode,
    is_fake,
    traced_as_constant,
    under_transform,
)

SWITCH = "TORCHACOS_KERNELS"
_BFLOAT16_SWITCH = "TORCHACOS_BFLOAT16"
_FIRST_WITH_TENSOR_CORES = 7  # compute capability
_FIRST_WITH_BFLOAT16 = 8
_SETTINGS = {"": "on", "1": "on", "0": "off"} | {
    name: name for name in ("on", "off", "narrow", "256", "triton")
}
_linalg_lock = threading.Lock()
_linalg_loaded = threading.Event()
_Value = TypeVar("_Value")


@traced_as_constant
def kernel_setting() -> str:
    """``on`` or ``off``; for the tests, ``narrow`` or ``256``-bit vectors, or ``triton``."""
    value = os.environ.get(SWITCH, "").strip().lower()
    if value not in _SETTINGS:
        raise ValueError(f"{SWITCH} must be on or off, got {value!r}")
    return _SETTINGS[value]


@traced_as_constant
def half_precision_of(device: torch.device) -> torch.dtype | None:
    """The half type in which the device multiplies fastest, unless the user asks for float32."""
    value = os.environ.get(_BFLOAT16_SWITCH, "").strip().lower()
    if _SETTINGS.get(value) not in ("on", "off"):
        raise ValueError(f"{_BFLOAT16_SWITCH} must be on or off, got {value!r}")
    if _SETTINGS[value] == "off":
        return None
    if device.type == "cuda":
        generation, _ = torch.cuda.get_device_capability(device)
        if generation >= _FIRST_WITH_BFLOAT16:
            return torch.bfloat16
        return torch.float16 if generation >= _FIRST_WITH_TENSOR_CORES else None
    return torch.bfloat16 if device.type == "cpu" and cpu_has_bfloat16() else None


def is_remote(tensor: Tensor) -> bool:
    """Whether reading a value would make the host wait for a device."""
    return not tensor.is_cpu or kernel_setting() == "triton"


def readable(tensor: Tensor) -> bool:
    """Whether the tensor has values: not so while tracing, nor on fake or meta tensors."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not tensor.is_meta and not is_fake(tensor)


def can_look(tensor: Tensor) -> bool:
    """Whether its values can be read at no cost."""
    return readable(tensor) and not (is_remote(tensor) or under_transform())


def surely_none(flags: Tensor) -> bool:
    """Whether no flag is set, if looking is free. It may only ever skip work that does nothing."""
    return can_look(flags) and not flags.any()


def surely_all(flags: Tensor) -> bool:
    return can_look(flags) and bool(flags.all())


@traced_as_constant
def is_recorded() -> bool:
    """Whether a graph is being made that must run without torchacos, for any batch."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


@traced_as_constant
def is_for_onnx() -> bool:
    return "torch.onnx" in sys.modules and is_recorded() and torch.onnx.is_in_onnx_export()


def needs_gradient(*tensors: Tensor | None) -> bool:
    if not torch.compiler.is_compiling():
        # A trace must not depend on the mode: torch checks it by a second one, without gradients.
        if in_forward_mode() or torch.jit.is_tracing():
            return True
        if under_transform():
            return torch.is_grad_enabled()
    return torch.is_grad_enabled() and any(
        each is not None and each.requires_grad for each in tensors
    )


@traced_as_constant
def widest_float(device: torch.device) -> torch.dtype:
    """float64, unless the device refuses it, as Apple's do."""
    if device.type in ("cuda", "meta") or is_recorded():
        return torch.float64
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def lacks_linalg(tensor: Tensor) -> bool:
    """Whether decompositions are missing: in ONNX, and on the devices that lack float64."""
    return is_for_onnx() or widest_float(tensor.device) != torch.float64


def load_linalg(tensor: Tensor) -> None:
    """torch loads CUDA's linear algebra on first use, and fails if two threads race to it."""
    if not tensor.is_cuda or not readable(tensor) or _linalg_loaded.is_set():
        return
    with _linalg_lock:
        if not _linalg_loaded.is_set():
            torch.linalg.cholesky_ex(torch.ones(1, 1, device=tensor.device))
            _linalg_loaded.set()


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
    if not torch.compiler.is_compiling() or not isinstance(value, (int, float)):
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


def as_count(count: int) -> Any:
    """``count``, or for ONNX, whose outputs are all tensors, a tensor of it."""
    return torch.full((), count) if is_for_onnx() else count


def if_given(**options: Any) -> dict[str, Any]:
    """Keywords that a subclass's method from before their time can do without."""
    return {name: value for name, value in options.items() if value is not None}


def sent_to(values: Tensor, device: torch.device) -> Tensor:
    """Without a wait on CUDA, which alone keeps a copy of the source until it has arrived."""
    return values.to(device, non_blocking=device.type == "cuda")

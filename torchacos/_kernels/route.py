"""The choice between a kernel and plain torch."""

import functools
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import torch
from torch import Tensor, nn

from .._core.devices import SWITCH, is_recorded, kernel_setting, needs_gradient, widest_float
from .._core.draws import is_capturing
from .._core.internals import in_forward_mode, is_fake, traced_as_constant, under_transform
from .native import library, vector_bits

# Past these sizes torch's own routines are faster, or a sample outgrows a GPU's registers.
MOST_CPU_ROWS, MOST_GPU_ROWS, MOST_FUSED_GPU_ROWS, MOST_FUSED_GPU_COLUMNS = 160, 128, 32, 8192
_FLOATS = (torch.float32, torch.float64)
_verdicts: dict[tuple[object, ...], bool] = {}
_checking, _thread = threading.Lock(), threading.local()


@traced_as_constant
def _native_is_on() -> bool:
    usable = kernel_setting() in ("on", "narrow") and library().run is not None
    return usable and not is_recorded() and widest_float(torch.device("cpu")) == torch.float64


def on_cpu(
    first: Tensor,
    *rest: Tensor | None,
    dtypes: tuple[torch.dtype, ...] = _FLOATS,
    differentiable: bool = False,
) -> bool:
    """Whether a native kernel serves these tensors. Most have no backward pass."""
    if first.dtype not in dtypes or first.layout != torch.strided:
        return False
    compiling = torch.compiler.is_compiling()
    for tensor in (first, *rest):
        if tensor is not None and not (
            tensor.is_cpu and (compiling or type(tensor) in (Tensor, nn.Parameter))
        ):
            return False
    differentiable &= compiling or not (under_transform() or in_forward_mode())
    return (differentiable or not needs_gradient(first, *rest)) and _native_is_on()


@functools.cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


@traced_as_constant
def triton_serves(device: torch.device) -> bool:
    setting = kernel_setting()
    suited = device.type in ("cuda", "meta") or setting == "triton"
    return suited and setting != "off" and not is_recorded() and _has_triton()


def passes_check(name: str, device: torch.device, size: int, agrees: Callable[[], bool]) -> bool:
    """Whether a GPU kernel agreed with plain torch when it was first used at this block size."""
    if device.type == "meta" or is_fake(torch.empty(0)):
        return True
    if getattr(_thread, "is_checking", False):  # its reference is plain torch
        return False
    key = name, device, size
    with _checking:
        if key not in _verdicts:
            if is_capturing(device):
                raise RuntimeError("call the model once before you capture it in a CUDA graph")
            # A thread of its own is outside the caller's autocast, vmap and gradient modes.
            with ThreadPoolExecutor(1) as pool:
                problem = pool.submit(_find_problem, agrees).result()
            if problem and all(_verdicts.values()):
                warnings.warn(
                    f"torchacos's GPU kernel {name} {problem}, so plain torch takes its place. "
                    f"The results are right, but slower. Set {SWITCH}=off to skip this check",
                    RuntimeWarning,
                    stacklevel=2,
                )
            _verdicts[key] = not problem
        return _verdicts[key]


def _find_problem(agrees: Callable[[], bool]) -> str:
    _thread.is_checking = True
    try:
        return "" if agrees() else "disagrees with plain torch"
    except Exception as error:  # compilers and drivers raise many kinds
        return f"fails with {type(error).__name__}: {' '.join(str(error).split())[:200]}"


def describe_cpu() -> str:
    if kernel_setting() in ("off", "triton"):
        return f"plain torch, because {SWITCH}={kernel_setting()}"
    if library().run is None:
        return f"plain torch in place of the native kernels, because {library().problem}"
    return f"native kernels, {vector_bits()}-bit vectors, {torch.get_num_threads()} threads"


def describe_gpu(works: Callable[[torch.device], bool]) -> str:
    if not torch.cuda.is_available():
        return "none, because torch finds no CUDA device"
    name = torch.cuda.get_device_name()
    if not triton_serves(device := torch.device("cuda", torch.cuda.current_device())):
        reason = f"{SWITCH}=off" if _has_triton() else "Triton is not installed"
        return f"plain torch on {name}, because {reason}"
    if not works(device):
        return f"plain torch on {name}, because a kernel failed its check"
    return f"Triton kernels on {name}, checked against plain torch"

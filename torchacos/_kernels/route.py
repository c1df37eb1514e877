"""Whether Triton's kernels are used, and the check of each against plain torch at first use."""

import functools
import threading
import warnings
from importlib import import_module
from importlib.util import find_spec

import torch

from .._core.draws import is_capturing
from .._core.numerics import without_autocast
from .._runtime.devices import SWITCH, is_recorded, kernel_setting
from .._runtime.internals import is_fake, traced_as_constant

# A kernel's name, a device, and the number that selects its binary.
_verdicts: dict[tuple[str, torch.device, int], bool] = {}
_checking, _thread = threading.Lock(), threading.local()


@functools.cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


@traced_as_constant
def uses_triton(device: torch.device) -> bool:
    setting = kernel_setting()
    suited = device.type in ("cuda", "meta") or setting == "triton"
    return suited and setting != "off" and not is_recorded() and _has_triton()


@traced_as_constant
def passes_check(name: str, device: torch.device, variant: int) -> bool:
    """Whether this binary agreed with plain torch when it was first needed."""
    if device.type == "meta" or is_fake(torch.empty(0)):
        return True
    if hasattr(_thread, "only"):  # within a check, all else is plain torch
        return _thread.only == name
    key = name, device, variant
    with _checking:
        if key not in _verdicts:
            if is_capturing(device):
                raise RuntimeError("call the model once before you capture it in a CUDA graph")
            # A thread of its own is outside the caller's autocast, vmap and gradient modes.
            problems: list[str] = []
            thread = threading.Thread(target=lambda: problems.append(_find_problem(*key)))
            try:
                thread.start()
                thread.join()
            except RuntimeError:  # some Pythons start no thread once the main one has ended
                problems.append(_find_problem(*key))
            if problems[0] and all(_verdicts.values()):
                warnings.warn(
                    f"torchacos's GPU kernel {name} {problems[0]}, so plain torch takes its place. "
                    f"The results are right, but slower. Triton needs a C compiler; set "
                    f"{SWITCH}=off to do without it",
                    RuntimeWarning,
                    stacklevel=2,
                )
            _verdicts[key] = not problems[0]
        return _verdicts[key]


def _find_problem(name: str, device: torch.device, variant: int) -> str:
    try:
        # The examples call operators, which are layers above this one.
        example = import_module("torchacos._examples").EXAMPLES[name]
        # The caller may be a backward hook, on the very thread that autograd would hand this to.
        on_this_thread = torch.autograd.set_multithreading_enabled(False)
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            without_autocast(device),
            on_this_thread,
        ):
            _thread.only = ""
            expected = example(variant, torch.device("cpu"))
            _thread.only = name
            found = example(variant, device)
        for got, wanted in zip(found, expected, strict=True):
            got, wanted = got.detach().cpu().double(), wanted.detach().double()
            allowance = 2e-3 * wanted.nan_to_num(0).abs().max().item()
            if got.shape != wanted.shape or not got.allclose(wanted, 0, allowance, equal_nan=True):
                return "disagrees with plain torch"
    except Exception as error:  # compilers and drivers raise many kinds
        return f"fails with {type(error).__name__}: {' '.join(str(error).split())[:200]}"
    finally:
        vars(_thread).clear()
    return ""


def describe() -> str:
    if not torch.cuda.is_available():
        return "none, because torch finds no CUDA device"
    name = torch.cuda.get_device_name()
    if not uses_triton(device := torch.device("cuda", torch.cuda.current_device())):
        reason = f"{SWITCH}=off" if _has_triton() else "Triton is not installed"
        return f"plain torch on {name}, because {reason}"
    if not passes_check("pursue", device, 32):
        return f"plain torch on {name}, because the solver's kernel failed its check"
    return f"Triton kernels on {name}, each checked against plain torch at its first use"

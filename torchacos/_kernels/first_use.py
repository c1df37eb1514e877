"""Whether Triton's kernels are used, and the check of each against plain torch at first use."""

import functools
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from .._base.draws import is_capturing, random_stream
from .._base.internals import is_fake, traced_as_constant
from .._base.numerics import without_autocast
from .._base.runtime import SWITCH, is_recorded, kernel_setting, needs_gradient

Arguments = tuple[Any, ...]
_ALLOWED_DIFFERENCE = 2e-3  # as a share of an output's largest entry
_LONGEST_QUOTED_ERROR = 200  # characters
_COMPILING = (
    "torchacos: checking its GPU kernels. On a new machine Triton compiles them first, which takes "
    "about half a minute."
)


@dataclass(frozen=True)
class GpuKernel:
    """A kernel, when it applies, and how it is checked.

    Attributes:
        variant_for: from a call's arguments, what selects its binary, usually the block size;
            ``None`` if the kernel does not support the call.
        variants: all that there are.
        examples: for a variant, the arguments of small calls whose results rounding cannot decide.
        differentiated: the places of the arguments that have gradients.
        invariants: what is compared, of outputs that are not unique.
    """

    name: str
    run: Callable[..., Any]
    variant_for: Callable[..., Any]
    variants: Sequence[Any]
    examples: Callable[[Any], list[Arguments]]
    differentiated: Sequence[int]
    invariants: Callable[..., Sequence[Tensor]] | None

    def takes(self, arguments: Arguments) -> bool:
        variant = self.variant_for(*arguments)
        if variant is None:
            return False
        # Inference compiles no backward kernel.
        with_backward = needs_gradient(*[arguments[place] for place in self.differentiated])
        with_backward = with_backward and len(self.differentiated) > 0
        return passes_check(self.name, arguments[0].device, variant, with_backward)


KERNELS: dict[str, tuple[GpuKernel, Callable[..., Any]]] = {}  # each with its plain torch
_verdicts: dict[tuple[str, torch.device, Any, bool], bool] = {}
_checking = threading.Lock()
_thread = threading.local()


@functools.cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


@traced_as_constant
def uses_triton(device: torch.device) -> bool:
    setting = kernel_setting()
    is_suited = device.type in ("cuda", "meta") or setting == "triton"
    return is_suited and setting != "off" and not is_recorded() and _has_triton()


@traced_as_constant
def passes_check(name: str, device: torch.device, variant: Any, with_backward: bool) -> bool:
    """Whether this binary agreed with plain torch when it was first needed."""
    if device.type == "meta" or is_fake(torch.empty(0)):
        return True
    if getattr(_thread, "is_checking", False):  # what the reference calls is plain torch too
        return False
    key = name, device, variant, with_backward
    with _checking:
        if key not in _verdicts:
            if is_capturing(device):
                raise RuntimeError("call the model once before you capture it in a CUDA graph")
            if device.type == "cuda" and not _verdicts:
                print(_COMPILING, file=sys.stderr, flush=True)
            problem = _on_own_thread(lambda: find_problem(*key))
            is_first_failure = problem and all(_verdicts.values())
            if is_first_failure:
                warnings.warn(
                    f"torchacos's GPU kernel {name} {problem}, so plain torch takes its place. "
                    f"The results are right, but slower. Triton needs a C compiler; set "
                    f"{SWITCH}=off to do without it",
                    RuntimeWarning,
                    stacklevel=2,
                )
            _verdicts[key] = not problem
        return _verdicts[key]


def _on_own_thread(work: Callable[[], str]) -> str:
    """Which is outside the caller's autocast, vmap and gradient modes."""
    results: list[str] = []
    thread = threading.Thread(target=lambda: results.append(work()))
    try:
        thread.start()
    except RuntimeError:  # some Pythons start no thread once the main one has ended
        return work()
    thread.join()
    return results[0]


def find_problem(name: str, device: torch.device, variant: Any, with_backward: bool) -> str:
    """What is wrong with the kernel on its examples, or an empty string."""
    kernel, plain = KERNELS[name]
    differentiated = kernel.differentiated if with_backward else ()
    _thread.is_checking = True
    try:
        # The caller may be a backward hook, on the very thread that autograd would hand this to.
        on_this_thread = torch.autograd.set_multithreading_enabled(False)
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            without_autocast(device),
            on_this_thread,
        ):
            with torch.device("cpu"):
                examples = kernel.examples(variant)
            for example in examples:
                if any(example[place] is None for place in differentiated):
                    continue
                expected = outputs_of(kernel, plain, example, torch.device("cpu"), differentiated)
                actual = outputs_of(kernel, kernel.run, example, device, differentiated)
                if not all(_agree(*pair) for pair in zip(actual, expected, strict=True)):
                    return "disagrees with plain torch"
    except Exception as error:  # compilers and drivers raise many kinds
        message = " ".join(str(error).split())[:_LONGEST_QUOTED_ERROR]
        return f"fails with {type(error).__name__}: {message}"
    finally:
        _thread.is_checking = False
    return ""


def outputs_of(
    kernel: GpuKernel,
    function: Callable[..., Any],
    example: Arguments,
    device: torch.device,
    differentiated: Sequence[int],
) -> Sequence[Tensor]:
    """What is compared of one call, followed by any gradients."""
    arguments = [
        each.to(device, copy=True) if isinstance(each, Tensor) else each for each in example
    ]
    inputs = [arguments[place].requires_grad_() for place in differentiated]
    result = function(*arguments)
    outputs = result if isinstance(result, tuple) else (result,)
    if kernel.invariants is not None:
        return kernel.invariants(*outputs)
    if not inputs:
        return outputs
    varying = [each for each in outputs if each.requires_grad]
    weights = [normal_draw(*each.shape).to(each) for each in varying]
    return *outputs, *torch.autograd.grad(varying, inputs, weights, materialize_grads=True)


def normal_draw(*shape: int) -> Tensor:
    """The same for each shape, and never in the default dtype, which half precisions change."""
    return torch.from_numpy(random_stream(sum(shape), "start").standard_normal(shape)).float()


def _agree(actual: Tensor, expected: Tensor) -> bool:
    actual = actual.detach().cpu().double()
    expected = expected.detach().double()
    allowance = _ALLOWED_DIFFERENCE * expected.nan_to_num(0).abs().max().item()
    return actual.shape == expected.shape and actual.allclose(expected, 0, allowance, True)


def describe(solver: GpuKernel) -> str:
    if not torch.cuda.is_available():
        return "none, because torch finds no CUDA device"
    name = torch.cuda.get_device_name()
    device = torch.device("cuda", torch.cuda.current_device())
    if not uses_triton(device):
        reason = f"{SWITCH}=off" if _has_triton() else "Triton is not installed"
        return f"plain torch on {name}, because {reason}"
    if not passes_check(solver.name, device, solver.variants[-1], False):
        return f"plain torch on {name}, because the solver's kernel failed its check"
    return f"Triton kernels on {name}, each checked against plain torch at its first use"

"""Every private name of torch that we use. None of them has a public equivalent that serves."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils import _pytree

F = TypeVar("F", bound=Callable[..., Any])


def traced_as_constant(function: F) -> F:
    """torch.compiler.assume_constant_result, without its seconds of importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def is_fake(tensor: Tensor) -> bool:
    return isinstance(tensor, torch._subclasses.FakeTensor)


def under_transform() -> bool:
    """Whether vmap, grad or the like is active, whose wrappers hide ``requires_grad``."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def times_written(tensor: Tensor) -> int:
    """A count of in-place changes, which needs no value from the device."""
    return 0 if tensor.is_inference() else tensor._version


def cpu_has_bfloat16() -> bool:
    """In hardware. oneDNN also accepts the type where it must emulate it, which is slower."""
    return torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()


def flattened(tree: Any) -> tuple[list[Any], Any]:
    """The leaves of nested tuples, lists and dicts, and their structure."""
    return _pytree.tree_flatten(tree)


def unflattened(leaves: list[Any], structure: Any) -> Any:
    return _pytree.tree_unflatten(leaves, structure)


def has_hooks(module: nn.Module) -> bool:
    """Whether anyone has asked to see its calls, by a hook of its own or on all modules."""
    everywhere = nn.modules.module
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or everywhere._global_forward_hooks
        or everywhere._global_forward_pre_hooks
    )


def runs_only(module: nn.Module, forward: Callable[..., Any]) -> bool:
    """Whether a call would run this ``forward`` and nothing else, so that a shortcut is unseen."""
    is_replaced = type(module).forward is not forward or "forward" in module.__dict__
    return not (is_replaced or has_hooks(module))


def forward_hooks(module: torch.nn.Module) -> list[Any]:
    return list(module._forward_hooks.values())

"""Trading a second forward pass for the memory of the first."""

from collections.abc import Callable
from typing import Any

import torch
import torch.utils.checkpoint

from .._base.numerics import without_autocast


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., tuple[Any, ...]], *inputs: Any) -> Any:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return function(*inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        # The saved tensors keep their history, so a second derivative can pass through them.
        higher_order = torch.is_grad_enabled()
        needs = ctx.needs_input_grad[1:]
        saved = ctx.saved_tensors
        with torch.enable_grad(), without_autocast(saved[0].device):
            # Views tell apart inputs that are the same tensor, or computed from one another.
            inputs: list[Any] = [part if part is None else part.view_as(part) for part in saved]
            pairs = zip(ctx.function(*inputs), gradients, strict=True)
            used = [(out, pull) for out, pull in pairs if pull is not None and out.requires_grad]
            wanted = [part for part, need in zip(inputs, needs, strict=True) if need]
            pulled_back = iter(
                torch.autograd.grad(
                    [out for out, _ in used],
                    wanted,
                    [pull for _, pull in used],
                    create_graph=higher_order,
                    allow_unused=True,
                )
            )
        return None, *(next(pulled_back) if need else None for need in needs)


def recomputed(
    function: Callable[..., tuple[Any, ...]], *inputs: Any, has_weights: bool = False
) -> tuple[Any, ...]:
    """Call ``function`` on tensors (or None), and keep only those for the backward pass.

    ``has_weights`` says that it also uses other tensors that need gradients.
    """
    if has_weights or torch.compiler.is_compiling():
        return torch.utils.checkpoint.checkpoint(function, *inputs, use_reentrant=False)
    # torch's checkpoint still builds a graph, whose small nodes fragment a CPU's heap: 100
    # iterations then take four times the memory of 10.
    return _Recomputed.apply(function, *inputs)

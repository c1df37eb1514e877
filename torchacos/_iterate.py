"""The two ways to run a solver: a fixed stack of layers, or until each sample is done.

A solver's state is a named tuple of tensors (or None), each with the batch first.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.utils.checkpoint
from torch import Tensor

State = TypeVar("State", bound=tuple[Any, ...])

_LAYERS_PER_CHECKPOINT = 10


def run_layers(
    layer: Callable[[State, int], State], state: State, depth: int, *, checkpoint: bool
) -> State:
    """Apply ``depth`` layers. With ``checkpoint``, the backward pass recomputes them in tens."""

    def run(state: State, start: int) -> State:
        for index in range(start, min(start + _LAYERS_PER_CHECKPOINT, depth)):
            state = layer(state, index)
        return state

    for start in range(0, depth, _LAYERS_PER_CHECKPOINT):
        if checkpoint and torch.is_grad_enabled():
            state = torch.utils.checkpoint.checkpoint(
                run, state, start, use_reentrant=False, preserve_rng_state=False
            )
        else:
            state = run(state, start)
    return state


def run_until_done(
    layer: Callable[[State, int], State],
    review: Callable[[State, int], tuple[State, Tensor]],
    result: Callable[[State], Tensor],
    state: State,
    *,
    period: int,
    limit: int,
) -> tuple[Tensor, Tensor]:
    """Apply layers, and every ``period`` of them drop the samples that ``review`` calls done.

    Returns each sample's ``result`` and whether it was done within ``limit`` layers.
    """
    active = torch.arange(len(state[0]), device=state[0].device)
    finished = []
    for count in range(1, limit + 1):
        state = layer(state, count - 1)
        if count % period and count < limit:
            continue
        state, done = review(state, count)
        remaining = (~done).nonzero()[:, 0]
        if count == limit or len(remaining) == 0:
            finished.append((active, result(state), done))
            break
        if len(remaining) < len(active):
            finished.append((active[done], result(state)[done], done[done]))
            active = active[remaining]
            rows = (part if part is None else part.index_select(0, remaining) for part in state)
            state = type(state)(*rows)
    samples, results, converged = (torch.cat(parts) for parts in zip(*finished, strict=True))
    order = samples.argsort()
    return results.index_select(0, order), converged[order]

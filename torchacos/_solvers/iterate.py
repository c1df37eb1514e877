"""The two ways to run a solver: a fixed stack of iterations, or until each sample is done.

A solver's state is a named tuple of tensors (or None), each with the batch first.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._base.runtime import is_remote
from .recompute import recomputed

State = TypeVar("State", bound=tuple[Any, ...])

_ITERATIONS_PER_CHECKPOINT = 10
_FIRST_LOOK = 32  # reviews, after which the host first asks a GPU who is done
_LOOK_GROWTH = 4  # the factor on that count from one look to the next


def run_iterations(
    iteration: Callable[..., State], state: State, schedule: Sequence[Tensor], *, checkpoint: bool
) -> State:
    """Apply ``iteration(state, *values)`` for each row of the tensors in ``schedule``.

    With ``checkpoint`` the backward pass recomputes the iterations in tens, so ``iteration`` must
    take everything that has a gradient as an argument.
    """
    kind = type(state)
    size = len(state)

    def run(*parts: Any) -> tuple[Any, ...]:
        state = kind(*parts[:size])
        for values in zip(*(steps.unbind() for steps in parts[size:]), strict=True):
            state = iteration(state, *values)
        return tuple(state)

    if not (checkpoint and torch.is_grad_enabled()):
        return kind(*run(*state, *schedule))
    for block in zip(*(steps.split(_ITERATIONS_PER_CHECKPOINT) for steps in schedule), strict=True):
        state = kind(*recomputed(run, *state, *block))
    return state


def run_until_done(
    iteration: Callable[[State], State],
    review: Callable[[State, int], tuple[State, Tensor]],
    state: State,
    *,
    period: int,
    limit: int,
) -> tuple[State, Tensor]:
    """Apply iterations, and every ``period`` of them drop the samples that ``review`` calls done.

    Returns each sample's last state and whether it was done within ``limit`` iterations.
    """
    if is_remote(state[0]):
        return _run_unwatched(iteration, review, state, period, limit)
    # Small problems spend their time in dispatch, and inference mode skips autograd's share of it.
    differentiated = any(part is not None and part.requires_grad for part in state)
    with nullcontext() if differentiated else torch.inference_mode():
        state, done = _run_until_done(iteration, review, state, period, limit)
    if differentiated:
        return state, done
    parts: list[Any] = [
        part.clone() if part is not None and part.is_inference() else part for part in state
    ]
    return type(state)(*parts), done.clone()


def _run_until_done(
    iteration: Callable[[State], State],
    review: Callable[[State, int], tuple[State, Tensor]],
    state: State,
    period: int,
    limit: int,
) -> tuple[State, Tensor]:
    active = torch.arange(len(state[0]), device=state[0].device)
    finished = []
    for count in range(1, limit + 1):
        state = iteration(state)
        if count % period and count < limit:
            continue
        state, done = review(state, count)
        remaining = (~done).nonzero()[:, 0]
        if count == limit or len(remaining) == 0:
            break
        if len(remaining) < len(active):
            leaving = done.nonzero()[:, 0]
            finished.append((active[leaving], done[leaving], *_select(state, leaving)))
            active = active[remaining]
            state = type(state)(*_select(state, remaining))
    if not finished:
        return state, done
    finished.append((active, done, *state))
    joined = [
        None if parts[0] is None else torch.cat(parts) for parts in zip(*finished, strict=True)
    ]
    _, done, *parts = _select(joined, cast(Tensor, joined[0]).argsort())
    return type(state)(*parts), done


def _run_unwatched(
    iteration: Callable[[State], State],
    review: Callable[[State, int], tuple[State, Tensor]],
    state: State,
    period: int,
    limit: int,
) -> tuple[State, Tensor]:
    """The same results with few waits: samples that are done run on, but their state is kept."""
    kept = state
    look = _FIRST_LOOK * period
    finished = torch.zeros(len(state[0]), dtype=torch.bool, device=state[0].device)
    for count in range(1, limit + 1):
        state = iteration(state)
        if count % period and count < limit:
            continue
        state, done = review(state, count)
        parts: list[Any] = [
            new if new is None else old.where(finished.view(-1, *[1] * (new.ndim - 1)), new)
            for old, new in zip(kept, state, strict=True)
        ]
        kept = type(state)(*parts)
        finished = finished | done
        if count == look < limit:
            if finished.all():
                break
            look *= _LOOK_GROWTH
    return kept, finished


def _select(parts: Sequence[Tensor | None], samples: Tensor) -> list[Any]:
    return [part if part is None else part.index_select(0, samples) for part in parts]

"""What a solver is, and the two ways to run one: until each sample is done, or to a fixed depth.

A solver holds the settings that samples share. All that belongs to a sample is in its state: a
named tuple of tensors with the batch first, of ``None``, and of other such tuples. So the loop can
drop the samples that are done without knowing the solver.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from .._base.internals import flattened, unflattened
from .._base.runtime import is_remote, needs_gradient
from .recompute import recomputed

State = TypeVar("State", bound=tuple[Any, ...])
Samples = TypeVar("Samples")

_ITERATIONS_PER_CHECKPOINT = 10
_LOOK_GROWTH = 1.5  # of the iterations at which the host asks a GPU who is done


class Solver(Protocol[State]):
    @property
    def period(self) -> int:
        """Iterations between two calls of ``terminate``."""

    @property
    def first_look(self) -> int:
        """Iterations before the host first waits for a GPU."""

    def init(self, problem: Any) -> State: ...

    def step(self, state: State, count: int, *settings: Tensor) -> State:
        """Iteration ``count``, from 1 on. At a fixed depth it gets its row of the schedule."""

    def terminate(self, state: State, count: int, looks: bool) -> tuple[State, Tensor]:
        """The state with its pace adjusted, and who is done.

        Unless the host ``looks``, no value may be read, and who is done does not matter.
        """


def run_until_done(solver: Solver[State], problem: Any, limit: int) -> tuple[State, Tensor]:
    """Each sample's last state, and whether it was done within ``limit`` iterations."""
    is_differentiated = needs_gradient(*_tensors(problem))
    # Small problems spend their time in dispatch, and inference mode skips autograd's share of it.
    with nullcontext() if is_differentiated else torch.inference_mode():
        state = solver.init(problem)
        on_gpu = is_remote(state[0])
        look = solver.first_look if on_gpu else 0
        places = torch.arange(len(state[0]), device=state[0].device)
        finished = []
        for count in range(1, limit + 1):
            state = solver.step(state, count)
            if count % solver.period and count < limit:
                continue
            looks = count >= min(look, limit)
            state, done = solver.terminate(state, count, looks)
            if not looks:
                continue
            look = int(count * _LOOK_GROWTH) if on_gpu else 0
            leaving = int(done.sum())
            if count == limit or leaving == len(done):
                break
            if leaving:
                staying, left = done.argsort(stable=True).tensor_split([len(done) - leaving])
                finished.append(take_samples((places, state, done), left))
                places, state = take_samples((places, state), staying)
        if not finished:
            return state, done
        places, state, done = join_samples([*finished, (places, state, done)])
        return take_samples((state, done), places.argsort())


def each_iteration(
    solver: Solver[State], state: State, schedule: Sequence[Tensor], done: int = 0
) -> Iterator[State]:
    """The state after each row of the tensors in ``schedule``, when so many are ``done``."""
    for row, settings in enumerate(zip(*(each.unbind() for each in schedule), strict=True)):
        state = solver.step(state, done + row + 1, *settings)
        yield state


def run_iterations(
    solver: Solver[State],
    state: State,
    schedule: Sequence[Tensor],
    *,
    checkpoint: bool,
    has_weights: bool = False,
) -> State:
    """The last of those. With ``checkpoint`` the backward pass recomputes the iterations in tens.

    ``has_weights`` says that the solver itself holds tensors that need gradients.
    """
    kind = type(state)
    size = len(state)

    def run_after(done: int) -> Callable[..., tuple[Any, ...]]:
        def run(*parts: Any) -> tuple[Any, ...]:
            for last in each_iteration(solver, kind(*parts[:size]), parts[size:], done):
                state = last
            return tuple(state)

        return run

    if not (checkpoint and torch.is_grad_enabled()):
        return kind(*run_after(0)(*state, *schedule))
    blocks = zip(*(each.split(_ITERATIONS_PER_CHECKPOINT) for each in schedule), strict=True)
    for place, block in enumerate(blocks):
        run = run_after(place * _ITERATIONS_PER_CHECKPOINT)
        state = kind(*recomputed(run, *state, *block, has_weights=has_weights))
    return state


def _tensors(record: Any) -> list[Tensor]:
    return [leaf for leaf in flattened(record)[0] if isinstance(leaf, Tensor)]


def take_samples(record: Samples, samples: Tensor | slice) -> Samples:
    leaves, structure = flattened(record)
    return unflattened([leaf if leaf is None else leaf[samples] for leaf in leaves], structure)


def join_samples(records: Sequence[Samples]) -> Samples:
    """One batch of several. Zeros fill up a last dimension that is shorter in some."""
    if len(records) == 1:
        return records[0]
    leaves, structures = zip(*map(flattened, records), strict=True)
    joined = [None if parts[0] is None else _joined(parts) for parts in zip(*leaves, strict=True)]
    return unflattened(joined, structures[0])


def _joined(parts: Sequence[Tensor]) -> Tensor:
    widths = {part.shape[-1] for part in parts if part.ndim > 1}
    if len(widths) > 1:
        parts = [torch.nn.functional.pad(each, (0, max(widths) - each.shape[-1])) for each in parts]
    return torch.cat(list(parts))

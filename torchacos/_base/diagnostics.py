"""The warnings and errors that say when a result should not be trusted.

A module decides once, by :func:`diagnostics`, whether its call may read values. Everything below
it reports unconditionally, and the reports are dropped where they are not allowed.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import ParamSpec

import torch
from torch import Tensor

from .internals import traced_as_constant
from .naming import public
from .runtime import is_recorded, is_remote

_Report = tuple[Tensor, Callable[[str], None]]
# None while diagnostics are off. Otherwise the reports whose flags are still on a GPU.
_pending: ContextVar[list[_Report] | None] = ContextVar("pending", default=None)
_subset: ContextVar[tuple[Tensor, Sequence[int]] | None] = ContextVar("subset", default=None)
_Arguments = ParamSpec("_Arguments")
_MOST_NAMED = 5


@public()
class ConvergenceWarning(UserWarning):
    """A solver reached ``max_iterations`` before its tolerance; ``converged`` says where."""


@public()
class RankWarning(UserWarning):
    """The subspace is empty or fills the sketch, or the sample is too small for its rank."""


@public()
class DataWarning(UserWarning):
    """The matrix is of a kind that the method misjudges. The message names the option to use."""


def name_samples(flags: Tensor) -> str:
    """Describe the samples of a batch for which ``flags`` is true."""
    if (subset := _subset.get()) is not None:
        places, batch = subset
        flags = flags.new_zeros(math.prod(batch)).index_put_((places,), flags).view(batch)
    if flags.ndim == 0:
        return "the input (sample 0)"
    names = [str(tuple(at) if len(at) > 1 else at[0]) for at in flags.nonzero().tolist()]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return f"sample{'s' if len(names) > 1 else ''} {', '.join(names[:_MOST_NAMED])}{more}"


@contextmanager
def of_some_samples(places: Tensor, batch: Sequence[int]) -> Iterator[None]:
    """Reports are of these places in a flattened batch, and name them as the caller knows them."""
    token = _subset.set((places, batch))
    try:
        yield
    finally:
        _subset.reset(token)


@traced_as_constant
def diagnosing() -> bool:
    return _pending.get() is not None


def diagnostics(enabled: bool) -> AbstractContextManager[None]:
    """Switch the checks on or off for a call. A GPU's flags are read together, at its end."""
    if enabled and is_recorded():
        raise ValueError(
            "a model that solves to a tolerance cannot be exported or traced, since its depth "
            "depends on the data: build it with a fixed one, such as iterations=10"
        )
    return nullcontext() if enabled == diagnosing() else _collecting([] if enabled else None)


@contextmanager
def _collecting(reports: list[_Report] | None) -> Iterator[None]:
    token = _pending.set(reports)
    try:
        yield
    finally:
        _pending.reset(token)
    if reports and torch.cat([flags.flatten() for flags, _ in reports]).any():
        for flags, tell in reports:
            if flags.any():
                tell(name_samples(flags))


def diagnostic(check: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Mark a function that only reports, so that it is skipped while diagnostics are off."""

    @functools.wraps(check)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> None:
        if diagnosing():
            check(*arguments, **options)

    return run


@diagnostic
def report_where(flags: Tensor, tell: Callable[[str], None]) -> None:
    """Call ``tell`` with the names of the flagged samples, if there are any."""
    if is_remote(flags) and (pending := _pending.get()) is not None:
        pending.append((flags, tell))
    elif flags.any():
        tell(name_samples(flags))


def warn_where(flags: Tensor, category: type[Warning], message: str) -> None:
    """Warn if any flag is set, with the samples' names in place of the message's ``{}``."""
    report_where(flags, lambda names: warnings.warn(message.format(names), category, stacklevel=5))


@diagnostic
def require_finite(
    non_finite: Tensor, remedy: str = "mark them as missing with mask= (valid= for images)"
) -> None:
    """Refuse the samples that are flagged as holding NaN or infinity."""

    def refuse(names: str) -> None:
        raise ValueError(f"NaN or infinity in {names}: remove those values, or {remedy}")

    report_where(non_finite, refuse)

"""The warnings and errors that say when a result should not be trusted."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from itertools import compress

import torch
from torch import Tensor

from .devices import is_recorded, is_remote
from .naming import public

_Report = tuple[Tensor, Callable[[str], None]]
_postponed: ContextVar[list[_Report] | None] = ContextVar("postponed", default=None)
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
    if flags.ndim == 0:
        return "the input (sample 0)"
    found = [str(tuple(at) if len(at) > 1 else at[0]) for at in flags.nonzero().tolist()]
    more = f" and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
    return f"sample{'s' if len(found) > 1 else ''} {', '.join(found[:_MOST_NAMED])}{more}"


def _report(flags: Tensor, tell: Callable[[str], None]) -> None:
    postponed = _postponed.get()
    if postponed is not None and is_remote(flags):
        postponed.append((flags, tell))
    elif flags.any():
        tell(name_samples(flags))


@contextmanager
def _postponing() -> Iterator[None]:
    reports: list[_Report] = []
    token = _postponed.set(reports)
    try:
        yield
    finally:
        _postponed.reset(token)
    if reports and (raised := torch.stack([flags.any() for flags, _ in reports])).any():
        for flags, tell in compress(reports, raised.tolist()):
            tell(name_samples(flags))


def reporting(adaptive: bool) -> AbstractContextManager[None]:
    """Around a call that solves to a tolerance: a GPU's flags are read together, at its end."""
    if not adaptive:
        return nullcontext()
    if is_recorded():
        raise ValueError(
            "a model that solves to a tolerance cannot be exported or traced, since its depth "
            "depends on the data: build it with a fixed one, such as iterations=10"
        )
    return _postponing() if _postponed.get() is None else nullcontext()


def warn_where(flags: Tensor, category: type[Warning], message: str) -> None:
    """Warn if any flag is set, with the samples' names in place of the message's ``{}``."""
    _report(flags, lambda names: warnings.warn(message.format(names), category, stacklevel=5))


def require_finite(
    finite: Tensor, remedy: str = "mark them as missing with mask= (valid= for images)"
) -> None:
    def refuse(names: str) -> None:
        raise ValueError(f"NaN or infinity in {names}: remove those values, or {remedy}")

    _report(~finite, refuse)

"""The public paths that pickles name."""

from collections.abc import Callable
from typing import Any, TypeVar

C = TypeVar("C", bound=type)


class _PublicPath(str):
    """A module's name that is written as the public one, and looked up as the defining one.

    ``pickle`` writes a class's ``__module__``, and ``inspect`` looks it up in ``sys.modules`` to
    find the source. No plain string serves both.
    """

    home: str

    def __hash__(self) -> int:
        return hash(self.home)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.home)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def public(module: str = "torchacos") -> Callable[[C], C]:
    """Give a class the module that exports it, so that its pickles outlive any move."""

    def rename(kind: C) -> C:
        path = _PublicPath(module)
        path.home = kind.__module__
        # Python 3.13 forgets a class's line when its module is set.
        line = vars(kind).get("__firstlineno__")
        kind.__module__ = path
        if line is not None:
            kind.__firstlineno__ = line  # type: ignore[attr-defined]
        return kind

    return rename

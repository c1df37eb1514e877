"""The public paths that pickles name."""

from collections.abc import Callable
from typing import TypeVar

C = TypeVar("C", bound=type)


def public(module: str = "torchacos") -> Callable[[C], C]:
    """Give a class the module that exports it, so that its pickles outlive any move."""

    def rename(kind: C) -> C:
        kind.__module__ = module
        return kind

    return rename

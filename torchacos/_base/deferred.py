"""Results whose fields are computed when they are first read."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from .results import Decomposition, EntryDecomposition

Result = TypeVar("Result")


class _Deferred:
    """In all else it is the result that it stands for, which it becomes when it is copied."""

    _whole: Callable[[], Any]
    _shortcuts: dict[str, Callable[[], Any]]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._shortcuts[name]() if name in self._shortcuts else getattr(self._whole(), name)

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return {name: getattr(self, name) for name in vars(self._whole())}

    def __reduce_ex__(self, protocol: Any) -> Any:
        return type(self._whole()), tuple(vars(self).values())


class _DeferredDecomposition(_Deferred, Decomposition):
    pass


class _DeferredEntryDecomposition(_Deferred, EntryDecomposition):
    pass


_DEFERRED = {Decomposition: _DeferredDecomposition, EntryDecomposition: _DeferredEntryDecomposition}


def once(compute: Callable[[], Result]) -> Callable[[], Result]:
    """It runs at its first call, with gradients if they are on now."""
    with_gradients = torch.is_grad_enabled()

    @functools.cache
    def computed() -> Result:
        with torch.set_grad_enabled(with_gradients):
            return compute()

    return computed


def deferred(kind: type, whole: Callable[[], Any], **shortcuts: Callable[[], Any]) -> Any:
    """What ``whole()`` gives, a ``kind``. ``shortcuts`` give some fields for less work."""
    result: Any = object.__new__(_DEFERRED[kind])
    object.__setattr__(result, "_whole", once(whole))
    object.__setattr__(result, "_shortcuts", shortcuts)
    return result

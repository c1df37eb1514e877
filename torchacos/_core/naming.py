"""The public paths that new pickles name, and the private ones that the first release's name."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

C = TypeVar("C", bound=type)

# Each module of release 0.1.0 whose names a pickle can hold, and where they are now.
_MOVED = {
    "_acos": "_detectors.acos",
    "_compression": "_operators.compression",
    "_planning": "_detectors.planning",
    "_pursuit": "_solvers.pursuit",
    "_results": "_core.results",
    "_sacos": "_detectors.sacos",
    "_steps": "_solvers.steps",
    "_subspace": "_detectors.subspace",
    "_synthetic": "_core.synthetic",
    "_warnings": "_core.reports",
    "vision._dataset": "_media.dataset",
    "vision._deep": "vision.features._deep",
    "vision._objects": "vision.features._objects",
    "vision._patches": "vision.features._patches",
    "vision._texture": "vision.features._texture",
}


def public(module: str = "torchacos") -> Callable[[C], C]:
    """Give a class the module that exports it, so that its pickles outlive any move."""

    def rename(kind: C) -> C:
        kind.__module__ = module
        return kind

    return rename


class OldPaths:
    """An importer that answers for the modules that have moved."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == "torchacos" and rest in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _MOVED[module.__name__.removeprefix("torchacos.")]
        sys.modules[module.__name__] = import_module(f"torchacos.{home}")

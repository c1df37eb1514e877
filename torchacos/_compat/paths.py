"""The private paths that pickles of format 1 name."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "_acos": "_detectors.acos",
    "_compression": "_operators.compression",
    "_planning": "_detectors.planning",
    "_pursuit": "_solvers.outlier_pursuit",
    "_results": "_base.results",
    "_sacos": "_detectors.sacos",
    "_steps": "_solvers.steps",
    "_subspace": "_detectors.subspace",
    "_synthetic": "_base.synthetic",
    "_warnings": "_base.diagnostics",
    "training._saliency_task": "training._image_task",
    "vision._attention": "vision.layers._attention",
    "vision._deep": "vision.features._deep",
    "vision._objects": "vision.features._objects",
    "vision._patches": "vision.features._patches",
    "vision._refine": "vision.saliency._refine",
    "vision._saliency": "vision.saliency._model",
    "vision._texture": "vision.features._texture",
}
_RENAMED = {"_MaxF": "MaxF"}

_RETIRED_HOOKS = ("_drop_network", "_keep_network")


def retired_hook(*_: object) -> None:
    """Stands for a hook that a pickle names, until the migration takes it out."""


class OldPaths:
    """An importer that answers for the modules that have moved."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == "torchacos" and rest in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = vars(import_module(f"torchacos.{_MOVED[module.__name__.partition('.')[2]]}"))
        vars(module).update({name: home[name] for name in home if not name.startswith("__")})
        vars(module).update({old: home[new] for old, new in _RENAMED.items() if new in home})
        vars(module).update(dict.fromkeys(_RETIRED_HOOKS, retired_hook))

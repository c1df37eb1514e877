"""Differentiable sketched robust PCA: find the outlier columns of a low-rank matrix."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Names load on first use, so that the command line can answer before torch is imported.
_HOMES = {
    "ACOS": "_acos",
    "ConvergenceWarning": "_warnings",
    "Decomposition": "_results",
    "Detection": "_results",
    "OutlierPursuit": "_pursuit",
    "RankWarning": "_warnings",
    "SACOS": "_sacos",
    "Subspace": "_subspace",
    "plan": "_planning",
    "planted_matrix": "_synthetic",
}
__all__ = [
    "ACOS",
    "SACOS",
    "ConvergenceWarning",
    "Decomposition",
    "Detection",
    "OutlierPursuit",
    "RankWarning",
    "Subspace",
    "plan",
    "planted_matrix",
]

if _TYPE_CHECKING:
    from ._acos import ACOS
    from ._planning import plan
    from ._pursuit import OutlierPursuit
    from ._results import Decomposition, Detection
    from ._sacos import SACOS
    from ._subspace import Subspace
    from ._synthetic import planted_matrix
    from ._warnings import ConvergenceWarning, RankWarning
else:

    def __getattr__(name: str) -> object:
        if name in ("vision", "training"):
            return _import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

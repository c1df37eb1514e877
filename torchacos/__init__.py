"""Differentiable sketched robust PCA: the outlier columns, or entries, of a low-rank matrix."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._compat import install as _install_migrations
from ._core.version import __version__ as __version__

_install_migrations()

# Names load on first use, so that the command line can answer before torch is imported.
_HOMES = {
    "ACOS": "_detectors.acos",
    "Cleaner": "_solvers.cleaner",
    "CompressivePCP": "_detectors.compressive",
    "ConvergenceWarning": "_runtime.diagnostics",
    "DataWarning": "_runtime.diagnostics",
    "Decomposition": "_core.results",
    "Detection": "_core.results",
    "EntryDecomposition": "_core.results",
    "OutlierPursuit": "_solvers.pursuit",
    "PrincipalComponentPursuit": "_solvers.component_pursuit",
    "RankWarning": "_runtime.diagnostics",
    "SACOS": "_detectors.sacos",
    "Scorer": "_detectors.scorer",
    "Subspace": "_subspaces.distances",
    "plan": "_detectors.planning",
    "planted_matrix": "_core.synthetic",
}
__all__ = [
    "ACOS",
    "SACOS",
    "Cleaner",
    "CompressivePCP",
    "ConvergenceWarning",
    "DataWarning",
    "Decomposition",
    "Detection",
    "EntryDecomposition",
    "OutlierPursuit",
    "PrincipalComponentPursuit",
    "RankWarning",
    "Scorer",
    "Subspace",
    "plan",
    "planted_matrix",
]

if _TYPE_CHECKING:
    from ._core.results import Decomposition, Detection, EntryDecomposition
    from ._core.synthetic import planted_matrix
    from ._detectors.acos import ACOS
    from ._detectors.compressive import CompressivePCP
    from ._detectors.planning import plan
    from ._detectors.sacos import SACOS
    from ._detectors.scorer import Scorer
    from ._runtime.diagnostics import ConvergenceWarning, DataWarning, RankWarning
    from ._solvers.cleaner import Cleaner
    from ._solvers.component_pursuit import PrincipalComponentPursuit
    from ._solvers.pursuit import OutlierPursuit
    from ._subspaces.distances import Subspace
else:

    def __getattr__(name: str) -> object:
        if name in ("functional", "parts", "sklearn", "training", "vision"):
            return _import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

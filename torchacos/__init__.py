"""Differentiable sketched robust PCA: the outlier columns, or entries, of a low-rank matrix."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._base.version import __version__ as __version__
from ._compat import install as _install_migrations

_install_migrations()

# Names load on first use, so that the command line can answer before torch is imported.
_HOMES = {
    "ACOS": "_detectors.acos",
    "Cleaner": "_pcp.cleaner",
    "CompressivePCP": "_detectors.compressive",
    "ConvergenceWarning": "_base.diagnostics",
    "DataWarning": "_base.diagnostics",
    "Decomposition": "_base.results",
    "Detection": "_base.results",
    "EntryDecomposition": "_base.results",
    "OutlierPursuit": "_solvers.outlier_pursuit",
    "PrincipalComponentPursuit": "_pcp.pursuit",
    "RankWarning": "_base.diagnostics",
    "SACOS": "_detectors.sacos",
    "Scorer": "_detectors.scorer",
    "Subspace": "_detectors.subspace",
    "plan": "_detectors.planning",
    "planted_matrix": "_base.synthetic",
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
    from ._base.diagnostics import ConvergenceWarning, DataWarning, RankWarning
    from ._base.results import Decomposition, Detection, EntryDecomposition
    from ._base.synthetic import planted_matrix
    from ._detectors.acos import ACOS
    from ._detectors.compressive import CompressivePCP
    from ._detectors.planning import plan
    from ._detectors.sacos import SACOS
    from ._detectors.scorer import Scorer
    from ._detectors.subspace import Subspace
    from ._pcp.cleaner import Cleaner
    from ._pcp.pursuit import PrincipalComponentPursuit
    from ._solvers.outlier_pursuit import OutlierPursuit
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

"""The models on matrices that a config or a checkpoint can name."""

from collections.abc import Mapping
from typing import Any

from .._base.checks import check_choice
from .._pcp.pursuit import PrincipalComponentPursuit
from .._solvers.outlier_pursuit import OutlierPursuit
from .acos import ACOS
from .sacos import SACOS

MatrixModel = OutlierPursuit | PrincipalComponentPursuit | SACOS | ACOS


def matrix_model(settings: Mapping[str, Any]) -> MatrixModel:
    """The model that the arguments of a ``MatrixTask`` describe."""
    solver = "learn", "iterations", "lam"
    detector = *solver, "in_features", "sketch_size", "sketch", "ridge", "seed"
    kinds = {
        "pursuit": (OutlierPursuit, solver),
        "pcp": (PrincipalComponentPursuit, solver),
        "sacos": (SACOS, detector),
        "acos": (ACOS, (*detector, "measurements", "ista_iterations")),
    }
    kind, names = kinds[check_choice("model", settings["model"], kinds)]
    return kind(**{name: settings.get(name) for name in names})

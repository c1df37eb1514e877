"""All of SACOS in one CPU kernel. On one image, the separate steps cost ten times as much."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.results import ColumnScores, Detection
from .._kernels import cpu
from .._operators.linear import MaskedMatrix
from .._safeguards.repeats import key_tolerance, key_weights
from .._solvers.dispatch import TIGHT
from .._solvers.outlier_pursuit import OutlierPursuit
from .._solvers.penalties import ByColumn
from .part import has_own_methods, is_as_built
from .preparation import Prepared
from .scores import RobustThreshold, tolerance_floor
from .subspace import PursuitLearner


def applies(detector: Any, kind: type, prepared: Prepared, scores_only: bool) -> bool:
    """Whether no part is replaced or watched. It takes M with all safeguards, or ΦM with none."""
    data, phi, _, weights, _, may_refill = prepared
    if torch.compiler.is_compiling() or (phi is None) != scores_only:
        return False
    if not isinstance(data, MaskedMatrix) or data.mask is not None or weights is not None:
        return False
    is_plain_data = type(data.matrix) is Tensor and data.matrix.is_floating_point()
    is_ours = (
        type(detector) is kind
        and not has_own_methods(detector)
        and is_as_built(detector.pursuit, OutlierPursuit)
        and is_as_built(detector.learner, PursuitLearner)
        and is_as_built(detector.cutoff, RobustThreshold)
    )
    if not (is_plain_data and is_ours):
        return False
    learner = detector.learner
    pursuit = detector.pursuit
    cuts_by_energy = learner.energy is not None and learner.ridge is None and learner.rank is None
    needs_more = learner.trim or (
        phi is not None and (detector.center or detector.scale or may_refill)
    )
    has_classic_maps = pursuit.shrinkage is None and pursuit.prox is None
    is_usual_solver = (
        pursuit.penalty is ByColumn and pursuit.spectral == "eigh" and has_classic_maps
    )
    return cuts_by_energy and is_usual_solver and pursuit.tolerance >= TIGHT and not needs_more


def detect(detector: Any, prepared: Prepared, by_steps: Callable[[Prepared], Any]) -> Any:
    matrix = prepared.data.matrix
    plan = detector.pursuit.plan(matrix)
    result = cpu.solvers.sacos_by_energy(
        matrix,
        prepared.phi,
        prepared.sampled,
        key_weights(matrix, detector.sketch_size),
        plan.steps,
        lam=detector.pursuit.lam,
        energy=detector.energy,
        deviations=detector.threshold,
        tolerance=plan.tolerance,
        limit=plan.limit,
        tolerance_floor=tolerance_floor(plan.tolerance, detector.sketch_size),
        key_tolerance=key_tolerance(matrix),
    )
    if result is None:
        return by_steps(prepared)
    scores, outliers, rank, converged, degenerate, objective = result
    if prepared.phi is None:
        return ColumnScores(scores, converged, degenerate, objective)
    undecided = torch.zeros_like(outliers)
    count = detector.sketch_size * matrix.shape[-1]
    return Detection(scores, outliers, undecided, rank, converged, degenerate, objective, count)

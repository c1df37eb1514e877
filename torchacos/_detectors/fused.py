"""All of SACOS in one CPU kernel. On one image, the separate steps cost ten times as much."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.diagnostics import DataWarning, RankWarning, of_some_samples, warn_where
from .._base.numerics import flatten_batch
from .._base.results import ColumnScores, Detection
from .._kernels import cpu
from .._operators.linear import MaskedMatrix
from .._safeguards.repeats import key_tolerance, key_weights
from .._safeguards.standardize import LARGE_FEATURES, OFFSET
from .._solvers.dispatch import TIGHT
from .._solvers.outlier_pursuit import OutlierPursuit
from .._solvers.penalties import ByColumn
from .part import has_own_methods, is_as_built
from .preparation import Prepared
from .scores import RobustThreshold, tolerance_floor
from .subspace import CLUSTERED, FULL, PursuitLearner


def applies(detector: Any, kind: Any, prepared: Prepared, scores_only: bool) -> bool:
    """Whether no part is replaced or watched. It takes M with all safeguards, or ΦM with none."""
    data = prepared.data
    if torch.compiler.is_compiling() or (prepared.phi is None) != scores_only:
        return False
    if not isinstance(data, MaskedMatrix) or data.mask is not None or prepared.weights is not None:
        return False
    is_plain_data = type(data.matrix) is Tensor and data.matrix.is_floating_point()
    pursuit = detector.pursuit
    learner = detector.learner
    is_ours = (
        type(detector) is kind
        and not has_own_methods(detector)
        and is_as_built(pursuit, OutlierPursuit)
        and is_as_built(learner, PursuitLearner)
        and is_as_built(detector.cutoff, RobustThreshold)
    )
    if not (is_plain_data and is_ours) or learner.trim:
        return False
    has_one_cut = [learner.energy, learner.ridge, learner.rank].count(None) >= 2
    has_classic_maps = pursuit.shrinkage is None and pursuit.prox is None
    is_usual = (
        pursuit.penalty is ByColumn and pursuit.spectral == "eigh" and pursuit.tolerance >= TIGHT
    )
    return has_one_cut and has_classic_maps and is_usual


def detect(detector: Any, prepared: Prepared, by_steps: Callable[[Prepared], Any]) -> Any:
    """``by_steps`` gets the samples that the kernel leaves, and those alone."""
    assert isinstance(prepared.data, MaskedMatrix)
    batch = prepared.data.shape[:-2]
    matrix = flatten_batch(prepared.data.matrix)
    outputs = _run_kernel(detector, matrix, prepared)
    if outputs is None:
        return by_steps(prepared)
    scores, outliers, objective, status, projector = outputs
    flags = status.bool()
    has_rank, converged, degenerate, is_left, *_ = flags.unbind(1)
    fields = {
        "scores": scores,
        "converged": converged,
        "degenerate": degenerate,
        "objective": objective,
    }
    if projector is None:
        fields |= {
            "outliers": outliers,
            "undecided": torch.zeros_like(outliers),
            "rank": status[:, 0],
        }
    else:
        fields["projector"] = projector
    if flags[:, 2:].any() or not has_rank.all():
        is_left = is_left | ~has_rank  # the kernel takes subnormal numbers for zeros
        _warn(detector, (flags & ~is_left[:, None]).view(*batch, -1))
        left = is_left.nonzero()[:, 0]
        if len(left):
            with of_some_samples(left, batch):
                rest = by_steps(prepared._replace(data=MaskedMatrix(matrix[left], None)))
            for name, values in fields.items():
                values[left] = getattr(rest, name)
    fields = {name: each.reshape((*batch, *each.shape[1:])) for name, each in fields.items()}
    if projector is not None:
        return ColumnScores(**fields)
    return Detection(**fields, measurements=detector.sketch_size * matrix.shape[-1])


def _run_kernel(
    detector: Any, matrix: Tensor, prepared: Prepared
) -> cpu.solvers.SacosOutputs | None:
    admm = detector.pursuit.plan(matrix)
    learner = detector.learner
    rows = detector.sketch_size
    return cpu.solvers.sacos(
        matrix,
        prepared.phi,
        prepared.sampled,
        key_weights(matrix, rows),
        admm.steps,
        tolerance=admm.tolerance,
        limit=admm.limit,
        lam=detector.pursuit.lam or 0,
        energy=learner.energy or 0,
        ridge=learner.ridge or 0,
        rank=learner.rank or 0,
        deviations=detector.cutoff.deviations,
        may_refill=prepared.may_refill,
        exact_floor=tolerance_floor(0, rows),
        tolerance_floor=tolerance_floor(admm.tolerance, rows),
        key_tolerance=key_tolerance(matrix),
    )


def _warn(detector: Any, flags: Tensor) -> None:
    _, _, is_full, _, has_offset, has_large_features, has_cluster = flags.unbind(-1)
    warn_where(is_full, RankWarning, FULL)
    warn_where(has_cluster, DataWarning, CLUSTERED)
    if not (detector.center and detector.scale):
        warn_where(has_offset, DataWarning, OFFSET)
        warn_where(has_large_features, DataWarning, LARGE_FEATURES)

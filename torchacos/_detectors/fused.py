"""The paper's recipe, a cut by energy, in one call to the CPU's kernel.

On one image, the few hundred small operations of the general way cost ten times the mathematics.
"""

from typing import Any, NamedTuple

from torch import Tensor

from .._core.devices import readable
from .._core.internals import under_transform
from .._kernels import cpu
from .._kernels.route import on_cpu
from .._operators.linear import flatten_batch
from .._solvers.pursuit import OutlierPursuit
from .parts.learners import PursuitLearner
from .parts.repeats import key_weights

# Past these, a sample leaves the cache, and the general way shares it among threads.
_MOST_ROWS, _MOST_COLUMNS = 32, 20_000


class Fused(NamedTuple):
    scores: Tensor
    outliers: Tensor
    rank: Tensor
    converged: Tensor
    degenerate: Tensor
    objective: Tensor


def suits(learner: Any, solver: OutlierPursuit, matrix: Any, phi: Tensor) -> bool:
    by_energy = type(learner) is PursuitLearner and learner.energy is not None and not learner.trim
    if not (
        by_energy and type(matrix) is Tensor and solver.spectral == "eigh" and readable(matrix)
    ):
        return False
    small = len(phi) <= _MOST_ROWS and matrix.ndim > 1 and matrix.shape[-1] <= _MOST_COLUMNS
    return small and not under_transform() and on_cpu(matrix, phi, *solver.parameters())


def detect(
    solver: OutlierPursuit, matrix: Tensor, phi: Tensor | None, sampled: Tensor, *settings: float
) -> Fused | None:
    """``None`` if some sample is unusual. Without Φ, ``matrix`` is the sketch, and none is flagged.

    The ``settings`` are the energy, the threshold's deviations, and the leak.
    """
    schedule, numbers = solver.plan(matrix).for_kernel()
    weights = key_weights(matrix, len(phi) if phi is not None else matrix.shape[-2])
    phi, batch = phi if phi is None else phi.to(matrix.dtype)[None], matrix.shape[:-2]
    scores, outliers, results = cpu.sacos(
        flatten_batch(matrix),
        phi,
        sampled,
        weights,
        schedule,
        [solver.lam or 0, *settings, *numbers],
    )
    rank, converged, degenerate, objective, usual = results.view(*batch, 5).unbind(-1)
    if not usual.all():
        return None
    scores, outliers = (each.view(*batch, matrix.shape[-1]) for each in (scores, outliers))
    return Fused(scores, outliers, rank.long(), converged.bool(), degenerate.bool(), objective)

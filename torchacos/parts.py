"""What detectors are built from, and the smaller types that results and stored models hold.

A detector's ``sampler``, ``learner`` and ``cutoff`` are attributes, and any callable of the same
form can take their place:

    sampler(n2, seed, device) -> indices
    learner(solver, Sample) -> Span
    cutoff(scores, exact) -> threshold
"""

from ._base.results import ColumnScores
from ._base.synthetic import Planted
from ._detectors.planning import Plan, Settings
from ._detectors.scores import RobustThreshold
from ._detectors.sketch import ColumnSample, Sketch
from ._detectors.subspace import PursuitLearner, Sample, Span
from ._operators.compression import DenseCompression, FastCompression
from ._solvers.steps import AdmmSteps, CompressiveSteps, EntrySteps, IstaSteps
from ._tables.neighbours import NeighbourScorer

__all__ = [
    "AdmmSteps",
    "ColumnSample",
    "ColumnScores",
    "CompressiveSteps",
    "DenseCompression",
    "EntrySteps",
    "FastCompression",
    "IstaSteps",
    "NeighbourScorer",
    "Plan",
    "Planted",
    "PursuitLearner",
    "RobustThreshold",
    "Sample",
    "Settings",
    "Sketch",
    "Span",
]

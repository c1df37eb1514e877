"""What detectors are built from, and the smaller types that results and stored models hold.

A detector calls four parts, which are its submodules. Pass another to its constructor, or set the
attribute. Any callable of the same form serves, and a module's weights and hooks count:

    sampler(n2, seed, device) -> indices
    learner(pursuit, Sample) -> Span
    pursuit(sample) or pursuit(sample, mask) -> L, or a result with ``low_rank``
    cutoff(scores, exact) -> threshold
"""

from ._base.results import ColumnScores
from ._base.synthetic import Planted
from ._detectors.planning import Plan, Settings
from ._detectors.scores import RobustThreshold
from ._detectors.sketch import ColumnSample, Sketch
from ._detectors.subspace import PursuitLearner, Sample, Span
from ._operators.compression import DenseCompression, FastCompression
from ._solvers.steps import AdmmSteps, CompressiveSteps, EntrySteps, IstaSteps, Shrinkage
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
    "Shrinkage",
    "Sketch",
    "Span",
]

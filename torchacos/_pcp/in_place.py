"""ADMM's iterations on one large, wide matrix without gradients, which overwrite their state.

They are the iterations of `admm.py`, on a few rows at a time. So their temporaries stay in the
cache, and the solver holds only Y, L and Z.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._operators.leading import LeadingClip
from .._solvers.admm import Problem, State, mix, start, within
from .._solvers.penalties import ByEntry, Gap, Penalty

_BLOCK_ENTRIES = 2**17
_LOW_RANK = 0.2  # of the shorter side
_HALVING = 5  # a gap that has not halved in this many measurements has stalled
_CLIPPING_SHARE = 0.2  # of the tolerance, which a rough clipping may use up
# An iteration moves an entry of L by about λτ at most, so L's longest columns fall behind if τ
# drops too soon. No column may need more than this share of that speed.
_SAFE_SPEED = 0.2


class InPlace(State):
    """A state whose matrices are overwritten: use only the latest one that a step returned."""

    @classmethod
    def start(cls, problem: Problem, threshold: Tensor | float) -> State:
        first = cls(*start(problem, ByEntry, threshold))
        return first._replace(multiplier=first.multiplier.clone())

    def lower_threshold(self, factor: Tensor) -> State:
        if factor != 1:
            self.data.mul_(factor)
            self.low_rank.mul_(factor)
        return self._replace(tau=self.tau / factor)

    def objective(self, penalty: Penalty) -> Tensor:
        return torch.stack([block.objective(penalty) for block in _blocks(self)]).sum(0)


class InPlaceIterations:
    """Applies the iterations, and keeps what they show of the solver's progress."""

    def __init__(self) -> None:
        self.clip = LeadingClip()
        self.lengths: Tensor | float = 0.0  # of L's columns
        self.gaps: list[float] = []
        self.speed = math.inf
        self.objective = math.inf  # until `have_settled` has measured this iteration's
        self.previous_objective = math.inf
        self.objectives: list[float] = []  # all that it has measured

    def __call__(self, state: State) -> State:
        for block in _blocks(state):
            block.multiplier.copy_(mix(block, ByEntry, state.lam, ByEntry.tuning.relaxation))
        lengths = self.clip.cut_off(state.multiplier[0], out=state.low_rank[0]) * state.tau
        fastest = state.lam * state.tau * math.sqrt(state.data.shape[1])
        self.speed = float((lengths - self.lengths).max() / fastest)
        self.lengths = lengths
        self.previous_objective = self.objective
        self.objective = math.inf
        return state

    def safe_drop(self, most: float) -> float:
        """The factor by which τ may now be lowered."""
        return max(_SAFE_SPEED / max(self.speed, _SAFE_SPEED / most), 1)

    def have_settled(self, state: State, fall: float) -> bool:
        """Whether no column lags, and the objective last moved by under this share."""
        self.objective = float(state.objective(ByEntry) * state.tau)
        self.objectives.append(self.objective)
        change = abs(self.previous_objective - self.objective)
        return change <= fall * self.objective and self.speed < _SAFE_SPEED

    def recent_fall(self) -> float:
        """The share by which the objective moved in the last quarter of the iterations.

        One iteration can stall by chance, and a slow tail adds up to many times one iteration's
        fall.
        """
        recent = self.objectives[-1 - max(len(self.objectives) // 4, 1) :]
        return 1 - min(recent) / max(recent) if max(recent) else 0.0

    def near_exact_answer(self, state: State) -> bool:
        """Whether L is of low rank and the duality gap keeps halving, as it does without noise."""
        stalled = len(self.gaps) > _HALVING and self.gaps[-1] > self.gaps[-1 - _HALVING] / 2
        return not stalled and self.clip.rank <= _LOW_RANK * state.data.shape[1]

    def certify(self, state: State, gap: Gap, tolerance: float) -> bool:
        self.gaps.append(float(gap.gap / gap.objective))
        excess = _CLIPPING_SHARE * tolerance
        closed = bool(within(gap, tolerance - excess))
        return closed and self.clip.certifies(state.multiplier, excess)


def _blocks(state: State) -> Iterator[State]:
    rows, columns = state.data.shape[1:]
    height = max(_BLOCK_ENTRIES // columns, 1)
    for top in range(0, rows, height):
        yield state.part(partial(torch.narrow, dim=1, start=top, length=min(height, rows - top)))

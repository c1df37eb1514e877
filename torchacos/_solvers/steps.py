"""Step schedules for the unrolled solvers: a classic schedule, moved by offsets that may learn.

Offsets start at zero, so a new learned module is exactly the classic one. Stored offsets are
relative to these schedules, so changing a schedule needs a new format and a migration.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._base.draws import device_constants
from .._base.initial import Resettable
from .._base.internals import runs_only
from .._base.naming import public

_RELAXATION = 1.6
_MOST_POWER = 20.0  # of a shrinkage, and the inverse of the least
_MAX_LOG_ODDS_MOVE = 8  # how far an offset can move the log odds of a share


@device_constants
def _admm_schedule(depth: int, first: float, decay: float, least: float) -> tuple[np.ndarray]:
    thresholds = np.maximum(first * decay ** np.arange(depth), least)
    return (np.stack([thresholds, np.ones(depth), np.full(depth, _RELAXATION)], 1),)


@device_constants
def _ista_schedule(depth: int) -> tuple[np.ndarray]:
    # The penalty falls to 1e-5 in three quarters of the iterations, unless that is too fast.
    index = np.arange(depth)
    decay = max(1e-5 ** (1 / (0.75 * depth)), 0.9)
    return (
        np.stack(
            [np.ones(depth), 0.5 * decay**index, np.minimum((index + 1) / (index + 4), 0.9)], 1
        ),
    )


@device_constants
def _bounds(first: float, second: float, whole: float) -> tuple[np.ndarray, np.ndarray]:
    return np.array([math.log(first), math.log(second), _MAX_LOG_ODDS_MOVE]), np.array(
        [0, 0, 1 / whole]
    )


class _Steps(Resettable):
    """Three numbers an iteration. Offsets multiply the first two, and the odds of the third."""

    names: tuple[str, str, str]
    limits: tuple[float, float, float]  # the most that the factors can be, and the third's limit

    def __init__(self, depth: int, learn: bool) -> None:
        super().__init__()
        self.depth = depth
        for name in self.names:
            self.register_parameter(name, nn.Parameter(torch.zeros(depth)) if learn else None)

    def _initial_values(self) -> dict[str, Tensor]:
        return dict.fromkeys(dict(self.named_parameters()), torch.zeros((), device="cpu"))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Steps that do not learn take on trained offsets, and keep them frozen."""
        for name in self.names:
            trained = state_dict.get(prefix + name)
            if trained is not None and getattr(self, name) is None:
                setattr(
                    self, name, nn.Parameter(trained.new_zeros(self.depth), requires_grad=False)
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def forward(self, like: Tensor) -> tuple[Tensor, ...]:
        """Each number for every iteration, (depth,), in the dtype and on the device of ``like``."""
        return self.table(like).clone().unbind(1)

    def table(self, like: Tensor) -> Tensor:
        """The same as one tensor, (depth, 3)."""
        classic = self._classic(like)
        if getattr(self, self.names[0]) is None:
            return classic
        bounds, shares = _bounds(like.device, like.dtype, *self.limits)
        factors = (bounds * (torch.stack(self.offsets(like), 1) / bounds).tanh()).exp()
        return classic * factors / torch.addcmul(1 - classic * shares, classic * shares, factors)

    def _classic(self, like: Tensor) -> Tensor:
        raise NotImplementedError

    def offsets(self, like: Tensor) -> list[Tensor]:
        learned = [getattr(self, name) for name in self.names]
        return [like.new_zeros(self.depth) if each is None else each.to(like) for each in learned]

    def indices(self, like: Tensor) -> Tensor:
        return torch.arange(self.depth, dtype=like.dtype, device=like.device)

    def extra_repr(self) -> str:
        return f"depth={self.depth}"


@public("torchacos.parts")
class AdmmSteps(_Steps):
    """Each iteration's threshold τ (the inverse of its penalty), factor on λ, and relaxation."""

    names = ("threshold", "lam", "relaxation")
    limits = 1e3, 1e2, 2.0
    # The classic τ/‖Y‖ starts at the first, and falls by the second down to the third.
    classic = 0.08, 0.8, 0.025

    def _classic(self, like: Tensor) -> Tensor:
        return _admm_schedule(like.device, like.dtype, self.depth, *self.classic)[0]


@public("torchacos.parts")
class EntrySteps(AdmmSteps):
    """The same for scattered errors, where L starts at zero and τ must fall much further."""

    classic = 0.2, 0.7, 1e-3


@public("torchacos.parts")
class CompressiveSteps(AdmmSteps):
    """The same for measurements of a matrix."""

    classic = 0.08, 0.98, 0.03


@public("torchacos.parts")
class IstaSteps(_Steps):
    """Each iteration's step, penalty as a share of the largest useful one, and momentum."""

    names = ("step", "threshold", "momentum")
    limits = 30.0, 1e3, 1.0

    def _classic(self, like: Tensor) -> Tensor:
        return _ista_schedule(like.device, like.dtype, self.depth)[0]


@public("torchacos.parts")
class Shrinkage(Resettable):
    """Each iteration's shape of the singular values' threshold.

    In units of τ, σ above 1 becomes σ − σ^(1 − power). A power of 1, the first, is the soft
    threshold. Higher ones spare the large singular values, and come near to a hard threshold.
    """

    def __init__(self, depth: int) -> None:
        super().__init__()
        self.log_power = nn.Parameter(torch.zeros(depth))

    def _initial_values(self) -> dict[str, Tensor]:
        return {"log_power": torch.zeros((), device="cpu")}

    def forward(self, like: Tensor) -> Tensor:
        """The powers, (depth,), in the dtype and on the device of ``like``."""
        bound = math.log(_MOST_POWER)
        return (bound * (self.log_power.to(like) / bound).tanh()).exp()


def threshold_factors(steps: AdmmSteps, table: Tensor) -> Tensor:
    """By which learning has moved each τ of this table from the classic one, (depth,)."""
    classic = _admm_schedule(table.device, table.dtype, steps.depth, *steps.classic)[0]
    return table[:, 0] / classic[:, 0]


def table_of(steps: nn.Module, like: Tensor) -> Tensor:
    """What ``steps(like)`` gives, as one tensor (depth, 3) that must not be written to."""
    if isinstance(steps, _Steps) and runs_only(steps, _Steps.forward):
        return steps.table(like)
    return torch.stack(steps(like), 1)

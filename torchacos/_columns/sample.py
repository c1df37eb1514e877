"""The choice of the columns that step 1 sees."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core.checks import as_indices, check_count, check_positive
from .._core.draws import device_constants, fixed_float, random_stream, sized_constants
from .._runtime.naming import public
from .._runtime.tracing import size

Indices = Sequence[int] | Tensor


def _priorities(total: int, seed: int) -> np.ndarray:
    return random_stream(seed, "columns").random_sample(total)


def _first(priorities: np.ndarray, count: int) -> np.ndarray:
    return priorities <= np.partition(priorities, count - 1)[count - 1]


def _by_rate(total: int, rate: float, most: int | None, seed: int) -> np.ndarray:
    priorities = _priorities(total, seed)
    return _first(priorities, min(max(int(np.count_nonzero(priorities < rate)), 1), most or total))


@device_constants
def _draw(total: int, rate: float, most: int | None, seed: int) -> tuple[np.ndarray]:
    return (np.flatnonzero(_by_rate(total, rate, most, seed)),)


@sized_constants(lambda total: [([total], torch.bool)], sizes=1)
def _is_drawn(total: int, rate: float, most: int | None, seed: int) -> tuple[np.ndarray]:
    return (_by_rate(total, rate, most, seed),)


@sized_constants(lambda total, count: [([count], None)], sizes=2)
def _draw_first(total: int, count: int, seed: int) -> tuple[np.ndarray]:
    return (np.flatnonzero(_first(_priorities(total, seed), count)),)


@sized_constants(lambda total: [([total], None)], sizes=1)
def _turns(total: int, seed: int) -> tuple[np.ndarray]:
    return (_priorities(total, seed).argsort().argsort(),)


@public("torchacos.parts")
@dataclass
class ColumnSample:
    """``count`` random columns, or else each with probability ``rate``; never more than ``most``.

    Example:
        >>> ColumnSample(count=3)(10, 0, torch.device("cpu")).shape
        torch.Size([3])
    """

    rate: float = 0.2
    count: int | None = None
    most: int | None = None

    def __post_init__(self) -> None:
        self.rate = check_positive("column_rate", self.rate, 1)
        self.count = None if self.count is None else check_count("columns", self.count)
        self.most = None if self.most is None else check_count("max_columns", self.most)

    @property
    def capped(self) -> bool:
        """Whether columns that count for nothing take the places of others."""
        return self.count is not None or self.most is not None

    def __call__(self, n2: int, seed: int, device: torch.device) -> Tensor:
        if self.count is None:
            return _draw(device, torch.int64, n2, fixed_float(self.rate), self.most, seed)[0]
        return some_columns(n2, min(self.count, self.most or self.count), seed, device)

    def with_spares(self, n2: int, seed: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """The sample by rate among spare columns, and which of all n2 columns are in it.

        With μ columns expected, the spares number μ/4 + 64, which is eight deviations at least.
        """
        rate = fixed_float(self.rate)
        count = n2 * math.ceil(1250 * rate) // 1000 + 64
        count = count if self.most is None else min(count, self.most)
        (drawn,) = _is_drawn(device, torch.bool, n2, rate, self.most, seed)
        return some_columns(n2, count, seed, device), drawn


def some_columns(n2: int, count: int, seed: int, device: torch.device) -> Tensor:
    """The ``count`` columns that a random sample takes first."""
    return _draw_first(device, torch.int64, n2, min(count, n2), seed)[0]


def first_wanted(wanted: Tensor, count: int, seed: int) -> Tensor:
    """The same for each sample of a batch, among its ``wanted`` columns as far as they go."""
    n2 = size(wanted.shape[-1])
    # By their order among the wanted, so that padding does not change which are taken.
    order = (wanted.cumsum(-1) - 1).clamp_min(0)
    places = torch.arange(n2, device=wanted.device)
    turns = _turns(wanted.device, torch.int64, n2, seed)[0][order].where(wanted, n2 + places)
    return turns.topk(count, largest=False).indices.sort().values


def split_columns(columns: int | Indices | None) -> tuple[int | None, Tensor | None]:
    """A detector's ``columns`` as a count and as indices, of which one at most is given."""
    if columns is None or isinstance(columns, int | float | np.number):
        return None if columns is None else check_count("columns", columns), None
    return None, as_indices("columns", columns, 2**32, torch.device("cpu")).clone()


def is_capped(sampler: object) -> bool:
    """As :attr:`ColumnSample.capped`. A sampler of the user's may be a plain function."""
    return getattr(sampler, "capped", False)

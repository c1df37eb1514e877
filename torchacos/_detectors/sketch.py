"""The sketch Φ, and the sample S of the columns that step 1 sees."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._base.checks import (
    as_indices,
    check_choice,
    check_count,
    check_positive,
)
from .._base.draws import fixed_float, random_stream
from .._base.naming import public
from .._operators.random import (
    SKETCHES,
    columns_by_rate,
    draw_matrix,
    first_wanted,
    is_drawn_by_rate,
    own_matrix,
    some_columns,
)
from .part import Part

Indices = Sequence[int] | Tensor


@public("torchacos.parts")
@dataclass
class Sketch:
    """Φ, (m, n1), and if it picks rows of the input, which ones, (m,).

    Example:
        >>> from torchacos.parts import Sketch
        >>> Sketch.build("rows", 10, 3, seed=0).rows.shape
        torch.Size([3])
    """

    matrix: Tensor
    rows: Tensor | None = None
    kind: str | None = None  # if it was drawn

    @staticmethod
    def build(kind: str | Tensor, in_features: int, sketch_size: int, seed: int) -> "Sketch":
        """Draw the named kind, or check and copy a matrix."""
        shape = check_count("sketch_size", sketch_size), check_count("in_features", in_features)
        if sketch_size > in_features:
            raise ValueError(
                f"sketch_size must be at most in_features={in_features}, got {sketch_size}: a "
                "sketch has fewer rows than its input. Are the two arguments swapped?"
            )
        if isinstance(kind, str):
            stream = random_stream(check_count("seed", seed, 0, 2**32 - 1), "sketch")
            drawn = draw_matrix(check_choice("sketch", kind, SKETCHES), *shape, stream)
            phi = torch.tensor(drawn.astype("f4"))
            picks_rows = kind == "rows"
        else:
            phi = own_matrix("sketch", kind, *shape)
            picks_rows = bool((phi.count_nonzero(1) == 1).all())
        return Sketch(
            phi,
            phi.abs().argmax(1) if picks_rows else None,
            kind if isinstance(kind, str) else None,
        )

    def phi(self) -> Tensor:
        # A copy, since DistributedDataParallel rewrites buffers in place between forward passes.
        if self.rows is None:
            return self.matrix.clone()
        # A learned sketch must go on picking rows.
        entries = torch.arange(self.matrix.shape[1], device=self.rows.device)
        return self.matrix * (self.rows[:, None] == entries)

    def observed(self, mask: Tensor | None) -> Tensor | None:
        """From the input's mask to the sketch's."""
        if mask is None:
            return None
        if self.rows is None:
            raise ValueError(
                "a mask needs a sketch that picks rows, and this one mixes them, so that one "
                "missing entry would spoil its whole column: pass sketch='rows'"
            )
        return mask.index_select(-2, self.rows.to(mask.device))


@public("torchacos.parts")
@dataclass
class ColumnSample(Part):
    """``count`` random columns, or else each with probability ``rate``; never more than ``most``.

    Example:
        >>> import torch
        >>> from torchacos.parts import ColumnSample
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

    def forward(
        self, n2: int, seed: int, device: torch.device, valid: Tensor | None = None
    ) -> Tensor:
        """The indices, (n,). With ``valid``, (..., n2), each sample gets those that it would get
        without its padding, and some padding in the places that are left, (..., n)."""
        rate = fixed_float(self.rate)
        if self.count is None:
            (drawn,) = columns_by_rate(device, torch.int64, n2, rate, self.most, seed)
        else:
            drawn = some_columns(n2, min(self.count, self.most or self.count), seed, device)
        if valid is None:
            return drawn
        if self.count is not None:
            return first_wanted(valid, drawn.shape[0], seed)
        (is_drawn,) = is_drawn_by_rate(valid.device, torch.bool, n2, rate, None, seed)
        is_reached = torch.arange(n2, device=valid.device) < valid.sum(-1, keepdim=True)
        sizes = (is_drawn & is_reached).sum(-1, keepdim=True).clamp_min(1)
        return first_wanted(valid, drawn.shape[0], seed, sizes, valid)

    def with_spares(self, n2: int, seed: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """The sample by rate among spare columns, and which of all n2 columns are in it.

        With μ columns expected, the spares number μ/4 + 64, which is eight deviations at least.
        """
        rate = fixed_float(self.rate)
        count = n2 * math.ceil(1250 * rate) // 1000 + 64
        count = count if self.most is None else min(count, self.most)
        (drawn,) = is_drawn_by_rate(device, torch.bool, n2, rate, self.most, seed)
        return some_columns(n2, count, seed, device), drawn


def split_columns(columns: int | Indices | None) -> tuple[int | None, Tensor | None]:
    """A detector's ``columns`` as a count and as indices, of which one at most is given."""
    if columns is None or isinstance(columns, (int, float, np.number)):
        return None if columns is None else check_count("columns", columns), None
    return None, as_indices("columns", columns, 2**32, torch.device("cpu")).clone()


def is_capped(sampler: object) -> bool:
    """As :attr:`ColumnSample.capped`. A sampler of the user's may be a plain function."""
    return getattr(sampler, "capped", False)


def is_column_sample(sampler: object) -> bool:
    """Whether it draws as :class:`ColumnSample` does, and so knows of padding."""
    kind: Any = type(sampler)
    is_called_as_ours = isinstance(sampler, ColumnSample) and kind.__call__ is nn.Module.__call__
    return is_called_as_ours and kind.forward is ColumnSample.forward

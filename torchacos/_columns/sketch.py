"""The sketch Φ, and the input that it is applied to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import Observed, as_observed, check_choice, check_count, check_shape
from .._core.draws import random_stream
from .._operators.linear import Matrix, take_columns
from .._operators.sketches import SKETCHES, draw_matrix, own_matrix
from .._operators.sparse import as_sparse
from .._runtime.naming import public


class MaskedMatrix(NamedTuple):
    """A matrix in memory. :class:`Chunks` has the same methods, for one that is not."""

    matrix: Matrix  # zero where it is missing
    mask: Tensor | None

    @property
    def n2(self) -> int:
        return self.matrix.shape[-1]

    def take(self, columns: Tensor) -> Observed:
        mask = None if self.mask is None else take_columns(self.mask, columns)
        return Observed(take_columns(self.matrix, columns), mask)

    def map(self, change: Callable[["MaskedMatrix"], "MaskedMatrix"]) -> "MaskedMatrix":
        return change(self)

    def collect(self, measure: Callable[[Observed], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """What ``measure`` finds for each column of a dense matrix."""
        return measure(self.dense())

    def dense(self) -> Observed:
        if isinstance(self.matrix, Tensor):
            return Observed(self.matrix, self.mask)
        return self.take(torch.arange(self.n2))


def as_masked(value: object, mask: object, rows: int, name: str = "matrix") -> MaskedMatrix:
    """Check a dense, masked or sparse matrix (..., rows, n2)."""
    sparse = as_sparse(value)
    if sparse is None:
        return MaskedMatrix(*as_observed(value, mask, rows, name))
    check_shape(sparse.shape, rows, name)
    if mask is not None:
        raise ValueError("a sparse matrix's absent entries are zeros: to mask it, make it dense")
    return MaskedMatrix(sparse, None)


@public("torchacos.parts")
@dataclass
class Sketch:
    """Φ, (m, n1), and if it picks rows of the input, which ones, (m,).

    Example:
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
            phi, picks_rows = torch.tensor(drawn.astype("f4")), kind == "rows"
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

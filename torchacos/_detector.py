"""What ACOS and SACOS share: the sketch Φ, the column sample and step 1."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._checks import (
    as_indices,
    as_mask,
    as_matrix,
    check_choice,
    check_count,
    check_learn,
    check_positive,
)
from ._constants import fixed_float, random_stream
from ._numerics import rescale, result_dtype, to_working, without_autocast
from ._pursuit import OutlierPursuit
from ._results import Detection
from ._sketches import SKETCHES, draw_columns, draw_matrix, own_matrix
from ._stored import Stored
from ._stream import sketch_in_chunks
from ._subspace import Subspace, hard_projector, soft_projector, tame_columns
from ._warnings import RankWarning, warn_where

Indices = Sequence[int] | Tensor
# The standard deviation of a normal distribution over its median absolute deviation.
MAD_TO_DEVIATION = 1.4826


class Detector(Stored):
    """The base of :class:`SACOS`, which documents the arguments, and :class:`ACOS`."""

    sketch: Tensor
    columns: Tensor | None
    rows: Tensor | None

    def __init__(
        self,
        in_features: int,
        sketch_size: int,
        *,
        column_rate: float = 0.2,
        lam: float | None = None,
        energy: float | None = None,
        sketch: str | Tensor = "gaussian",
        iterations: int | None = None,
        learn: Sequence[str] = (),
        seed: int = 0,
        columns: int | Indices | None = None,
        max_columns: int | None = None,
        ridge: float | None = None,
        threshold: float = 4.0,
        tolerance: float = 1e-3,
        max_iterations: int = 2000,
        spectral: str = "eigh",
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        self.in_features = check_count("in_features", in_features)
        self.sketch_size = check_count("sketch_size", sketch_size)
        if sketch_size > in_features:
            raise ValueError(
                f"sketch_size must be at most in_features={in_features}, got {sketch_size}: a "
                "sketch has fewer rows than its input. Are the two arguments swapped?"
            )
        self.column_rate = check_positive("column_rate", column_rate, 1)
        self.energy = None if energy is None else check_positive("energy", energy, 1)
        self.ridge = None if ridge is None else check_positive("ridge", ridge)
        if energy is not None and ridge is not None:
            raise ValueError("energy cuts the rank and ridge replaces the cut: pass one of them")
        if spectral == "matmul" and ridge is None:
            raise ValueError("spectral='matmul' cannot cut a rank: pass ridge, say 1e-4")
        self.threshold = check_positive("threshold", threshold)
        self.seed = check_count("seed", seed, 0, 2**32 - 1)
        self.learn = check_learn(learn, ("steps", "sketch"))
        self._set_sketch(sketch)
        self._set_columns(columns, max_columns)
        self.pursuit = OutlierPursuit(
            lam=lam,
            iterations=iterations,
            learn=("steps",) if "steps" in self.learn else (),
            tolerance=tolerance,
            max_iterations=max_iterations,
            spectral=spectral,
            checkpoint=checkpoint,
        )

    def _set_sketch(self, sketch: str | Tensor) -> None:
        shape = self.sketch_size, self.in_features
        if isinstance(sketch, str):
            kind = check_choice("sketch", sketch, SKETCHES)
            phi = torch.tensor(
                draw_matrix(kind, *shape, random_stream(self.seed, "sketch"))
            ).float()
            picks_rows = kind == "rows"
        else:
            phi = own_matrix("sketch", sketch, *shape)
            picks_rows = bool((phi.count_nonzero(1) == 1).all())
        self._set_indices("rows", phi.abs().argmax(1) if picks_rows else None)
        if "sketch" in self.learn:
            self.sketch = nn.Parameter(phi)
        else:
            self.register_buffer("sketch", phi)

    def _set_columns(self, columns: int | Indices | None, most: int | None) -> None:
        self.max_columns = None if most is None else check_count("max_columns", most)
        self.column_count = indices = None
        if isinstance(columns, int | float | np.number):
            self.column_count = check_count("columns", columns)
        elif columns is not None:
            indices = as_indices("columns", columns, 2**63, torch.device("cpu")).clone()
        self._set_indices("columns", indices)

    def _set_indices(self, name: str, indices: Tensor | None) -> None:
        if indices is None:  # torch.export miscounts buffers that are None
            setattr(self, name, None)
        else:
            self.register_buffer(name, indices)

    def first_operators(self, n2: int, columns: Indices | None = None) -> tuple[Tensor, Tensor]:
        """Step 1 asks for Φ M[:, S]. Return Φ, (m, n1), and the indices S, (n,).

        ``columns`` replaces the module's own choice of S.
        """
        n2, device = check_count("n2", operator.index(n2)), self.sketch.device
        chosen = self.columns if columns is None else columns
        if chosen is None:
            draw = n2, fixed_float(self.column_rate), self.column_count, self.max_columns, self.seed
            (chosen,) = draw_columns(device, torch.int64, *draw)
        else:
            chosen = as_indices("columns", chosen, n2, device)
        return self._phi(), chosen.clone()

    def _phi(self) -> Tensor:
        # A copy, since DistributedDataParallel rewrites buffers in place between forward passes.
        if self.rows is None:
            return self.sketch.clone()
        # A learned sketch must go on picking rows.
        entries = torch.arange(self.in_features, device=self.rows.device)
        return self.sketch * (self.rows[:, None] == entries)

    def learn_subspace(self, sample: Tensor, observed: Tensor | None = None) -> Subspace:
        """Run Outlier Pursuit on step 1's measurements, (..., m, n), and keep the span of L."""
        sample, observed = self._accept_sketch("sample", sample, observed)
        adaptive = self.pursuit.iterations is None
        whole_span = self.energy is None and self.ridge is None
        with without_autocast(sample.device):
            data, peak = rescale(to_working(sample), strict=adaptive)
            data = tame_columns(data) if whole_span else data
            low_rank, objective, converged = self.pursuit._solve(data, observed)
            if self.ridge is None:
                projector, rank, exact = hard_projector(
                    low_rank,
                    data if observed is None else data.where(observed, low_rank),
                    energy=self.energy,
                    tolerance=self.pursuit.tolerance,
                    route=self.pursuit.spectral,
                    refit=whole_span and adaptive and observed is None,
                )
            else:
                projector, rank = soft_projector(low_rank, data, self.ridge)
                exact = torch.zeros_like(converged)
        empty = (rank == 0) & (objective > 0) & ~exact
        # A soft projector keeps some of every direction, so it still tells columns apart.
        full = (rank == self.sketch_size) & (self.ridge is None)
        if adaptive:
            warn_where(empty, RankWarning, _EMPTY)
            warn_where(full, RankWarning, _FULL)
        finite = peak.isfinite()
        projector = projector.where(finite[..., None, None], torch.nan).to(sample.dtype)
        objective = (objective * peak).to(sample.dtype)
        return Subspace(
            projector, rank, exact, converged & finite, empty | full, objective, sample, observed
        )

    @torch.no_grad()
    def stream(
        self,
        source: Tensor | np.ndarray | Iterable[Any],
        *,
        chunk_columns: int = 65536,
        progress: bool = True,
    ) -> Detection:
        """Detect the outliers of one matrix that need not fit in memory, without gradients.

        Args:
            source: an (n1, n2) array, usually memory-mapped, or an iterable of (n1, any) blocks
                of columns. An iterable is read once, and its sketch goes to a temporary file.
            chunk_columns: how many columns are held at once.
            progress: whether to show progress bars.

        Step 1 holds all the sampled columns, so set ``max_columns`` when n2 is in the millions.
        """
        check_count("chunk_columns", chunk_columns)
        with sketch_in_chunks(source, self._phi(), chunk_columns, progress) as sketch:
            _, sampled = self.first_operators(sketch.n2)
            subspace = self.learn_subspace(sketch.gather(sampled))
            return self._detect_chunks(subspace, sketch.chunks("scoring"), sketch.n2)

    def _detect_chunks(self, subspace: Subspace, chunks: Iterable[Tensor], n2: int) -> Detection:
        raise NotImplementedError

    def _accept(self, matrix: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Check the input. Return it with zeros where it is missing, and its sketch's mask."""
        matrix = as_matrix(matrix, self.in_features)
        if mask is None:
            return matrix, None
        if self.rows is None:
            raise ValueError(
                "a mask needs a sketch that picks rows, and this one mixes them, so that one "
                "missing entry would spoil its whole column: pass sketch='rows'"
            )
        mask = as_mask(mask, matrix)
        return matrix.where(mask, 0), mask.index_select(-2, self.rows.to(mask.device))

    def _accept_sketch(
        self, name: str, sketch: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        sketch = as_matrix(sketch, self.sketch_size, name)
        sketch = sketch.to(result_dtype(sketch))
        if observed is None:
            return sketch, None
        observed = as_mask(observed, sketch)
        return sketch.where(observed, 0.0), observed

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.sketch_size}, learn={self.learn}, seed={self.seed}"


def pick(matrix: Any, columns: Tensor) -> Any:
    """The given columns of a matrix, or ``None`` of no matrix."""
    if matrix is None:
        return None
    return matrix.gather(-1, columns.to(matrix.device).expand(*matrix.shape[:-1], -1))


def as_groups(groups: Indices | None, n2: int, device: torch.device) -> Tensor | None:
    if groups is None:
        return None
    labels = as_indices("groups", groups, n2, device)
    if len(labels) != n2:
        raise ValueError(
            f"expected groups with a label for each of {n2} columns, got {len(labels)}"
        )
    return labels


def undecided_columns(subspace: Subspace, observed: Tensor) -> Tensor:
    """The columns that the subspace can fit whatever they hold."""
    return observed.sum(-2) <= subspace.rank[..., None]


_EMPTY = (
    "λ leaves no low-rank part in {}, so the scores mean nothing: raise lam, or sample more columns"
)
_FULL = (
    "the estimated rank fills the sketch in {}, so the scores mean nothing: raise sketch_size, "
    "lower lam, or set energy or ridge"
)

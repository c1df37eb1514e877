"""What ACOS and SACOS share: their parts, and the steps sketch, sample and learn."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from .._base.checks import (
    Observed,
    as_indices,
    as_observed,
    as_tensor,
    check_count,
    check_flag,
    check_learn,
)
from .._base.diagnostics import diagnostics
from .._base.numerics import result_dtype
from .._base.results import ColumnScores, Detection
from .._base.runtime import can_look, size, varies
from .._base.stored import Stored, stored_indices, to_bits
from .._operators.chunks import MOST_CHUNK_ENTRIES, Chunks, Columns, in_chunks
from .._operators.linear import MaskedMatrix, Matrix, as_masked, product_by_sample, take_columns
from .._operators.random import first_wanted, some_columns
from .._operators.sparse import as_sparse
from .._safeguards.repeats import Screen, refill_sample
from .._safeguards.standardize import fit_standardizer, warn_if_dominated
from .._solvers.pursuit import OutlierPursuit
from .scorer import Scorer, make_scorer
from .scores import Threshold, residuals_of, threshold_of, tolerance_floor
from .sketch import ColumnSample, Indices, Sketch, is_capped
from .subspace import Learner, Subspace, learn_from

_POOLED_COLUMNS = 2000  # whole columns, which give each feature's centre and scale
Source = Tensor | np.ndarray | Iterable[Tensor | np.ndarray]


def _setting(part: str, name: str) -> Any:
    """An attribute that stands for one of a part's."""
    return property(
        lambda detector: getattr(getattr(detector, part), name, None),
        lambda detector, value: setattr(getattr(detector, part), name, value),
    )


class Detector(Stored):
    """The base of :class:`SACOS` and :class:`ACOS`, which add step 2.

    ``sampler``, ``learner`` and ``cutoff`` may be replaced; ``torchacos.parts`` has their forms.
    """

    sketch: Tensor
    row_bits: Tensor | None
    column_bits: Tensor | None
    rows = stored_indices("row_bits")
    columns = stored_indices("column_bits")
    # Φ's kind, or a copy of it, and the columns that were given. Older pickles have neither.
    _first_sketch: str | Tensor | None = None
    _first_columns: Tensor | None = None
    column_rate = _setting("sampler", "rate")
    column_count = _setting("sampler", "count")
    max_columns = _setting("sampler", "most")
    energy = _setting("learner", "energy")
    ridge = _setting("learner", "ridge")
    rank = _setting("learner", "rank")
    threshold = _setting("cutoff", "deviations")

    def __init__(
        self,
        sketch: Sketch,
        sampler: ColumnSample,
        learner: Learner,
        cutoff: Threshold,
        pursuit: OutlierPursuit,
        *,
        columns: Tensor | None,
        learn: Sequence[str],
        seed: int,
        center: bool,
        scale: bool,
    ) -> None:
        super().__init__(seed)
        self.sketch_size, self.in_features = sketch.matrix.shape
        self.sampler = sampler
        self.learner = learner
        self.cutoff = cutoff
        self.pursuit = pursuit
        self.learn = check_learn(learn, ("steps", "sketch"))
        self.center = check_flag("center", center)
        self.scale = check_flag("scale", scale)
        if pursuit.spectral == "matmul" and self.ridge is None:
            raise ValueError("spectral='matmul' cannot cut a rank: pass ridge, say 1e-4")
        if self.rank is not None and self.rank >= self.sketch_size:
            raise ValueError(
                f"rank={self.rank} would fill the sketch, and leave no residual to score: raise "
                f"sketch_size from {self.sketch_size}"
            )
        self.rows = sketch.rows
        self.columns = columns
        self._first_sketch = sketch.kind or sketch.matrix.to("cpu", copy=True)
        self._first_columns = columns
        if "sketch" in self.learn:
            self.sketch = nn.Parameter(sketch.matrix)
        else:
            self.register_buffer("sketch", sketch.matrix)

    def _initial_values(self) -> dict[str, Tensor]:
        values = super()._initial_values()
        if self._first_sketch is not None:
            with torch.device("cpu"):
                sketch = Sketch.build(
                    self._first_sketch, self.in_features, self.sketch_size, self.seed
                )
            values["sketch"] = sketch.matrix
            if sketch.rows is not None and self.row_bits is not None:
                values["row_bits"] = to_bits(sketch.rows)
        if self._first_columns is not None:
            values["column_bits"] = to_bits(self._first_columns)
        return values

    def accept(self, matrix: Matrix, mask: Tensor | None = None) -> MaskedMatrix:
        """Check the input, put zeros where it is missing, and centre and scale it if asked to."""
        return self._standardize(as_masked(matrix, mask, self.in_features))

    def sketcher(self) -> Sketch:
        return Sketch(self.sketch, self.rows)

    def first_operators(self, n2: int, columns: Indices | None = None) -> tuple[Tensor, Tensor]:
        """Step 1 asks for Φ M[:, S]. Return Φ, (m, n1), and the indices S, (n,).

        ``columns`` replaces the module's own choice of S.
        """
        return self.sketcher().phi(), self._sampled(n2, columns).clone()

    def learn_subspace(
        self, sample: Tensor, observed: Tensor | None = None, weights: Tensor | None = None
    ) -> Subspace:
        """Run Outlier Pursuit on step 1's measurements, (..., m, n), and keep the span of L.

        Each column counts in proportion to its entry of ``weights``, (..., n).
        """
        with diagnostics(self.pursuit.adaptive):
            measured = self._accept_sketch("sample", sample, observed)
            return learn_from(measured, self.learner, self.pursuit, self._screen(), weights)

    def measure(
        self,
        sketch: Tensor,
        columns: Indices | None = None,
        valid: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> ColumnScores:
        """Short for a call with ``sketched=True`` and ``scores_only=True``."""
        call = self if self._has_our_forward else self._run  # another may not take those
        options = {"columns": columns, "valid": valid, "weights": weights}
        return call(sketch, **options, sketched=True, scores_only=True)

    @property
    def _has_our_forward(self) -> bool:
        return type(self).forward.__module__.startswith("torchacos.")

    def sample_among(
        self, n2: int, columns: Indices | None = None, valid: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The indices S that a call would take, (n,) or (..., n), and their weights."""
        return self._operators(n2, columns, valid, None, sketched=True)[1:]

    @torch.no_grad()
    def stream(
        self,
        source: Source,
        *,
        chunk_columns: int = 65536,
        progress: bool = True,
    ) -> Detection:
        """Detect the outliers of one matrix that need not fit in memory, without gradients.

        Args:
            source: an (n1, n2) array, usually memory-mapped or sparse, or an iterable of (n1, any)
                blocks of columns. An iterable is read once, and its sketch goes to temporary
                files; with ``center`` or ``scale``, the blocks themselves do.
            chunk_columns: how many columns are held at once.
            progress: whether to show progress bars.

        Step 1 holds all the sampled columns, so set ``max_columns`` when n2 is in the millions.
        """
        if isinstance(source, np.ma.MaskedArray):
            return self(source)
        whole = self.center or self.scale or hasattr(source, "shape")
        phi = self.sketcher().phi()
        reading = in_chunks(source, phi, chunk_columns, progress, sketched=not whole)
        with reading as chunks, diagnostics(self.pursuit.adaptive):
            data = self._standardize(chunks) if whole else None
            phi, sampled = self.first_operators(chunks.n2)
            sketch = chunks if data is None else self._sketch(data, phi)
            subspace = self.learn_subspace(*sketch.take(sampled))
            if data is not None:
                self._warn_if_dominated(data, sampled, subspace)
            return self._detect(subspace, sketch)

    @torch.no_grad()
    def fit(
        self,
        source: Source,
        mask: Tensor | None = None,
        *,
        chunk_columns: int = 65536,
        progress: bool = True,
    ) -> Scorer:
        """Learn the subspace and the threshold, and return them as a new module.

        ``source`` is whatever ``forward`` or ``stream`` takes. The last two arguments are those of
        ``stream``, and apply to memory maps and iterables.

        Example:
            >>> from torchacos import SACOS, planted_matrix
            >>> scorer = SACOS(100, 20).fit(planted_matrix(100, 1000, 5, 20, noise=0.1).matrix)
            >>> scorer(3 * torch.randn(100, 4)).outliers.tolist()
            [True, True, True, True]
        """
        held = isinstance(source, Tensor | np.ndarray) and not isinstance(source, np.memmap)
        if held or mask is not None or as_sparse(source) is not None:
            return self._fit(as_masked(source, mask, self.in_features))
        with in_chunks(
            source, self.sketcher().phi(), chunk_columns, progress, sketched=False
        ) as chunks:
            return self._fit(chunks)

    def _fit(self, data: Columns) -> Scorer:
        pool = self._pool(data)
        standardizer = fit_standardizer(*pool, center=self.center, scale=self.scale)
        data = data.map(standardizer) if self.center or self.scale else data
        with diagnostics(self.pursuit.adaptive):
            phi, sampled = self.first_operators(data.n2)
            sketch = self._sketch(data, phi)
            sampled = self._refilled(sampled, sketch, None)
            subspace = self.learn_subspace(*sketch.take(sampled))
            self._warn_if_dominated(data, sampled, subspace)
            threshold = threshold_of(subspace, residuals_of(subspace, sketch), self.cutoff)
        pool = standardizer(MaskedMatrix(*pool)).dense() if self.center or self.scale else pool
        return make_scorer(
            subspace, threshold, self._floor(subspace), self.sketcher(), standardizer, pool
        )

    # The steps. Each takes a matrix in memory, or one in chunks.

    def _standardize(self, data: Columns) -> Columns:
        if not (self.center or self.scale):
            return data
        return data.map(fit_standardizer(*self._pool(data), center=self.center, scale=self.scale))

    def _sketch(self, data: Columns, phi: Tensor) -> Columns:
        """ΦM."""
        return data.map(lambda part: self._apply_sketch(phi, *part))

    def _refilled(
        self, sampled: Tensor, sketch: MaskedMatrix | Chunks, columns: Indices | None
    ) -> Tensor:
        """A safeguard: a sample of limited size is not spent on empty and repeated columns."""
        if not (
            is_capped(self.sampler) and self._draws(columns) and isinstance(sketch, MaskedMatrix)
        ):
            return sampled
        return refill_sample(sampled, sketch.dense().matrix, self._screen(), self.seed)

    def _warn_if_dominated(
        self, data: MaskedMatrix | Chunks, sampled: Tensor, subspace: Subspace
    ) -> None:
        """A safeguard: say if an offset or a few large features of M hide the outliers."""
        if not (self.center and self.scale):
            warn_if_dominated(data, sampled, subspace.counted, self.energy is not None)

    def _learn_unscreened(self, sample: Observed, weights: Tensor | None) -> Subspace:
        """The subspace of ΦMS as in the paper, where every sampled column counts."""
        return learn_from(sample, self.learner, self.pursuit, None, weights)

    def _run(self, matrix: Tensor, **options: Any) -> Any:
        """``forward`` as we wrote it, whatever a subclass has put in its place."""
        ours = (kind for kind in type(self).__mro__ if kind.__module__ == "torchacos")
        return vars(next(ours))["forward"](self, matrix, **options)

    def _detect(
        self, subspace: Subspace, sketch: MaskedMatrix | Chunks, groups: Indices | None = None
    ) -> Detection:
        raise NotImplementedError

    def _accept(
        self, matrix: Matrix, mask: Tensor | None, valid: Tensor | None, sketched: bool
    ) -> MaskedMatrix:
        """M, or with ``sketched`` ΦM, with zeros for the columns that are not ``valid``."""
        data = (
            MaskedMatrix(*self._accept_sketch("sketch", cast(Tensor, matrix), mask))
            if sketched
            else self.accept(matrix, mask)
        )
        if valid is None:
            return data
        matrix, mask = data.dense()
        check_by_column("valid", valid, matrix.shape)
        return MaskedMatrix(matrix * valid.unsqueeze(-2), mask)

    def _apply_sketch(self, phi: Tensor, matrix: Matrix, mask: Tensor | None) -> MaskedMatrix:
        observed = None if mask is None else self.sketcher().observed(mask)
        return MaskedMatrix(product_by_sample(phi, matrix), observed)

    def _draws(self, columns: Indices | None) -> bool:
        """Whether the sample is the sampler's to choose."""
        return columns is None and self.column_bits is None

    def _sampled(self, n2: int, columns: Indices | None) -> Tensor:
        n2 = size(n2)
        device = self.sketch.device
        if not varies(n2):
            check_count("n2", n2)
        if self._draws(columns):
            return self.sampler(n2, self.seed, device)
        given = self.columns if columns is None else columns
        return as_indices("columns", given, n2, device, batched=True)

    def _operators(
        self,
        n2: int,
        columns: Indices | None,
        valid: Tensor | None,
        weights: Tensor | None,
        sketched: bool,
    ) -> tuple[Tensor | None, Tensor, Tensor | None]:
        """Φ if it is yet to be applied, the indices S among the valid columns, and weights."""
        by_rate = type(self.sampler) is ColumnSample and self.sampler.count is None
        if valid is None and by_rate and self._draws(columns) and varies(n2):
            # No compiled graph can foresee the size of a sample by rate, so it gets spare columns.
            columns, drawn = self.sampler.with_spares(n2, self.seed, self.sketch.device)
            weights = drawn if weights is None else weights * drawn
        phi, sampled = (
            (None, self._sampled(n2, columns)) if sketched else self.first_operators(n2, columns)
        )
        if valid is not None:
            if self._draws(columns):
                sampled = first_wanted(valid, sampled.shape[0], self.seed)
            weights = valid if weights is None else weights * valid
        return phi, sampled, weights_of(sampled, weights)

    def _pool(self, data: MaskedMatrix | Chunks) -> Observed:
        count = max(min(_POOLED_COLUMNS, MOST_CHUNK_ENTRIES // self.in_features), 1)
        return data.take(some_columns(size(data.n2), count, self.seed, self.sketch.device))

    def _screen(self) -> Screen:
        return Screen(
            self.sketch if self.row_bits is None else self.sketcher().phi(), self.energy is not None
        )

    def _floor(self, subspace: Subspace) -> Tensor:
        return torch.where(subspace.exact, *self._floors())

    def _floors(self) -> tuple[float, float]:
        """The tolerance floor off an exact subspace, and off any other."""
        return tolerance_floor(0, self.sketch_size), tolerance_floor(
            self.pursuit.tolerance, self.sketch_size
        )

    def _accept_sketch(self, name: str, sketch: Tensor, observed: Tensor | None) -> Observed:
        sketch, observed = as_observed(sketch, observed, self.sketch_size, name)
        return Observed(sketch.to(result_dtype(sketch)), observed)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.sketch_size}, learn={self.learn}, seed={self.seed}"


def as_groups(groups: Indices | None, n2: int, device: torch.device) -> Tensor | None:
    if groups is None:
        return None
    labels = as_indices("groups", groups, n2, device)
    if len(labels) != n2:
        raise ValueError(
            f"expected groups with a label for each of {n2} columns, got {len(labels)}"
        )
    return labels


def check_by_column(name: str, values: Tensor, shape: Sequence[int]) -> tuple[int, ...]:
    """Check for a value for each column of a matrix of this shape, and return their full shape."""
    full = (*shape[:-2], shape[-1])
    if values.shape not in (full, full[-1:]):
        raise ValueError(
            f"expected {name} of shape {full} or {full[-1:]}, one for each column, "
            f"got {tuple(values.shape)}"
        )
    return full


def as_weights(weights: Tensor | None, data: MaskedMatrix, *, trusted: bool) -> Tensor | None:
    """Check for a weight for each column. Their values are read only where that is free."""
    if weights is None:
        return None
    weights = as_tensor("weights", weights)
    shape = check_by_column("weights", weights, data.matrix.shape)
    if not trusted and can_look(weights) and not ((weights >= 0) & (weights < torch.inf)).all():
        raise ValueError("weights must be finite and not negative: give 0 to leave a column out")
    is_usable = weights.is_floating_point() or weights.dtype == torch.bool
    return (weights if is_usable else weights.float()).expand(shape)


def weights_of(sampled: Tensor, weights: Tensor | None) -> Tensor | None:
    """From those of all columns, (..., n2), to those of the sample, (..., n)."""
    if weights is None:
        return None
    return take_columns(weights.to(sampled.device).unsqueeze(-2), sampled)[..., 0, :]


def if_given(**options: Tensor | None) -> dict[str, Tensor]:
    """Keywords that a subclass's method from before their time can do without."""
    return {name: value for name, value in options.items() if value is not None}

"""What ACOS and SACOS share: their parts, step 1, and the ways to call them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._base.checks import as_indices, as_observed, check_flag, check_learn
from .._base.diagnostics import diagnostics
from .._base.numerics import result_dtype
from .._base.results import ColumnScores, Detection
from .._base.runtime import if_given
from .._base.stored import stored_indices, to_bits
from .._operators.chunks import Chunks, Reader, in_chunks
from .._operators.linear import MaskedMatrix, Matrix
from .._operators.sparse import as_sparse
from .._safeguards.standardize import warn_if_dominated
from .._solvers.outlier_pursuit import OutlierPursuit
from . import preparation
from .part import HasParts, settings_of
from .preparation import Columns, Prepared, prepare, sampled_sketch, screen_of, sketch_of
from .scorer import Scorer, make_scorer
from .scores import RobustThreshold, residuals_of, threshold_of, tolerance_floor
from .sketch import ColumnSample, Indices, Sketch, split_columns
from .subspace import PursuitLearner, Subspace, learn_from

Source = Tensor | np.ndarray | Iterable[Tensor | np.ndarray]
LEARNED = "steps", "sketch", "shrinkage"


def _setting(part: str, name: str) -> Any:
    """An attribute that stands for one of a part's."""
    return property(
        lambda detector: getattr(getattr(detector, part), name, None),
        lambda detector, value: setattr(getattr(detector, part), name, value),
    )


def _part(name: str, own: Any, build: Callable[..., Any], **settings: tuple[Any, Any]) -> Any:
    """The user's ``own`` part, or ours. Each setting is its value and its default."""
    if own is None:
        return build(*(value for value, _ in settings.values()))
    changed = [setting for setting, (value, default) in settings.items() if value != default]
    if changed:
        raise ValueError(
            f"{' and '.join(changed)} cannot change a {name} of your own: build it with them"
        )
    if not callable(own):
        raise ValueError(f"{name} must be a module or a function, got {type(own).__name__}")
    return own


def _outlier_pursuit(*settings: Any) -> OutlierPursuit:
    names = "lam", "iterations", "learn", "tolerance", "max_iterations", "spectral", "checkpoint"
    return OutlierPursuit(**dict(zip(names, settings, strict=True)))


class Detector(HasParts):
    """The base of :class:`SACOS`, which has the arguments, and of :class:`ACOS`."""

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
        center: bool = False,
        scale: bool = False,
        trim: bool = False,
        rank: int | None = None,
        pursuit: nn.Module | None = None,
        sampler: Callable[..., Tensor] | None = None,
        learner: Callable[..., Any] | None = None,
        cutoff: Callable[..., Tensor] | None = None,
    ) -> None:
        count, indices = split_columns(columns)
        phi = Sketch.build(sketch, in_features, sketch_size, seed)
        super().__init__(seed)
        self.sketch_size, self.in_features = phi.matrix.shape
        self.learn = check_learn(learn, LEARNED)
        self.center = check_flag("center", center)
        self.scale = check_flag("scale", scale)
        if indices is not None and sampler is not None:
            raise ValueError("columns and sampler each choose the sample: pass one of them")
        self.sampler = _part(
            "sampler",
            sampler,
            ColumnSample,
            column_rate=(column_rate, 0.2),
            columns=(count, None),
            max_columns=(max_columns, None),
        )
        self.learner = _part(
            "learner",
            learner,
            PursuitLearner,
            energy=(energy, None),
            ridge=(ridge, None),
            trim=(trim, False),
            rank=(rank, None),
        )
        self.cutoff = _part("cutoff", cutoff, RobustThreshold, threshold=(threshold, 4.0))
        self.pursuit = _part(
            "pursuit",
            pursuit,
            _outlier_pursuit,
            lam=(lam, None),
            iterations=(iterations, None),
            learn=([name for name in self.learn if name != "sketch"], []),
            tolerance=(tolerance, 1e-3),
            max_iterations=(max_iterations, 2000),
            spectral=(spectral, "eigh"),
            checkpoint=(checkpoint, False),
        )
        if (
            settings_of(self.pursuit).spectral == "matmul"
            and self.ridge is None
            and learner is None
        ):
            raise ValueError("spectral='matmul' cannot cut a rank: pass ridge, say 1e-4")
        if self.rank is not None and self.rank >= self.sketch_size:
            raise ValueError(
                f"rank={self.rank} would fill the sketch, and leave no residual to score: raise "
                f"sketch_size from {self.sketch_size}"
            )
        self.rows = phi.rows
        self.columns = indices
        self._first_sketch = phi.kind or phi.matrix.to("cpu", copy=True)
        self._first_columns = indices
        if "sketch" in self.learn:
            self.sketch = nn.Parameter(phi.matrix)
        else:
            self.register_buffer("sketch", phi.matrix)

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

    @property
    def adaptive(self) -> bool:
        """Whether its pursuit runs to a tolerance, so that a call may read values and warn."""
        return getattr(self.pursuit, "adaptive", False)

    def accept(
        self, matrix: Matrix, mask: Tensor | None = None, valid: Tensor | None = None
    ) -> MaskedMatrix:
        """Check the input, put zeros where it is missing, and centre and scale it if asked to."""
        data = preparation.accepted(self, matrix, mask, valid, sketched=False)
        assert isinstance(data, MaskedMatrix)
        return data

    def sketcher(self) -> Sketch:
        return Sketch(self.sketch, self.rows)

    def first_operators(self, n2: int, columns: Indices | None = None) -> tuple[Tensor, Tensor]:
        """Step 1 asks for Φ M[:, S]. Return Φ, (m, n1), and the indices S, (n,).

        ``columns`` replaces the module's own choice of S.
        """
        return self.sketcher().phi(), preparation.sampled_columns(self, n2, columns).clone()

    def sample_among(
        self, n2: int, columns: Indices | None = None, valid: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The indices S that a call would take, (n,) or (..., n), and their weights."""
        _, sampled, weights = preparation.choose_columns(self, n2, columns, valid, None, True)
        return sampled, preparation.of_sampled(weights, sampled)

    def learn_subspace(
        self, sample: Tensor, observed: Tensor | None = None, weights: Tensor | None = None
    ) -> Subspace:
        """Run Outlier Pursuit on step 1's measurements, (..., m, n), and keep the span of L.

        Each column counts in proportion to its entry of ``weights``, (..., n).
        """
        with diagnostics(self.adaptive):
            measured = self._accept_sketch("sample", sample, observed)
            return learn_from(measured, self.learner, self.pursuit, screen_of(self), weights)

    def measure(
        self,
        sketch: Tensor,
        columns: Indices | None = None,
        valid: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> ColumnScores:
        """Short for a call with ``sketched=True`` and ``scores_only=True``."""
        options: dict[str, Any] = {"columns": columns, "valid": valid, "weights": weights}
        # A subclass's forward may be from before those options.
        call = self if type(self).forward.__module__.startswith("torchacos.") else self._call
        return call(sketch, **options, sketched=True, scores_only=True)

    @torch.no_grad()
    def stream(
        self,
        source: Source,
        mask: Tensor | None = None,
        *,
        chunk_columns: int = 65536,
        progress: bool = True,
        columns: Indices | None = None,
        groups: Indices | None = None,
        weights: Tensor | None = None,
        valid: Tensor | None = None,
    ) -> Detection:
        """Detect the outliers of one matrix that need not fit in memory, without gradients.

        Args:
            source: an (n1, n2) array, usually memory-mapped or sparse, or an iterable of (n1, any)
                blocks of columns. An iterable is read once, and its sketch goes to temporary
                files; with ``center`` or ``scale``, the blocks themselves do.
            chunk_columns: how many columns are held at once.
            progress: whether to show progress bars.
            mask, columns, groups, weights, valid: as in a call, for all of the columns.

        Step 1 holds all the sampled columns, so set ``max_columns`` when n2 is in the millions.
        """
        sketched = not (self.center or self.scale or hasattr(source, "shape"))
        options: dict[str, Any] = {
            "columns": columns,
            "groups": groups,
            "weights": weights,
            "valid": valid,
        }
        with self._reading(source, mask, valid, chunk_columns, progress, sketched) as chunks:
            return self._call(chunks, **options, sketched=sketched)

    @torch.no_grad()
    def fit(
        self,
        source: Source,
        mask: Tensor | None = None,
        *,
        chunk_columns: int = 65536,
        progress: bool = True,
        columns: Indices | None = None,
        weights: Tensor | None = None,
        valid: Tensor | None = None,
    ) -> Scorer:
        """Learn the subspace and the threshold, and return them as a new module.

        ``source`` is whatever a call or ``stream`` takes, and the other arguments are theirs.

        Example:
            >>> import torch
            >>> from torchacos import SACOS, planted_matrix
            >>> scorer = SACOS(100, 20).fit(planted_matrix(100, 1000, 5, 20, noise=0.1).matrix)
            >>> scorer(3 * torch.randn(100, 4)).outliers.tolist()
            [True, True, True, True]
        """
        options = {"columns": columns, "weights": weights, "valid": valid}
        is_held = isinstance(source, (Tensor, np.ndarray)) and not isinstance(source, np.memmap)
        if is_held or as_sparse(source) is not None:
            return self._fit(source, mask, options)
        with self._reading(source, mask, valid, chunk_columns, progress, False) as chunks:
            return self._fit(chunks, None, options)

    @contextmanager
    def _reading(
        self, source: Source, mask: Any, valid: Any, width: int, progress: bool, sketched: bool
    ) -> Iterator[Chunks]:
        sketch = partial(sketch_of, self, phi=self.sketcher().phi())
        reader = Reader(self.in_features, self.sketch.device, width, mask, valid, sketch, sketched)
        with in_chunks(source, reader, progress) as chunks:
            yield chunks

    def _fit(self, source: Any, mask: Tensor | None, options: dict[str, Any]) -> Scorer:
        with diagnostics(self.adaptive):
            prepared = prepare(self, source, mask, **options)
            sketch = sketch_of(self, prepared.data, prepared.phi)
            subspace = self._first_step(prepared, sketch, screens=True)
            residuals = residuals_of(subspace, sketch, prepared.valid)
            threshold = threshold_of(subspace, residuals, self.cutoff)
        given = preparation.checked(self, source, mask, prepared.valid, sketched=False)
        standardizer, pool = preparation.standardizer_of(self, given, prepared.valid)
        pool = standardizer(pool) if self.center or self.scale else pool
        floor = torch.where(subspace.exact, *self._floors())
        return make_scorer(subspace, threshold, floor, self.sketcher(), standardizer, pool)

    def _call(
        self,
        source: Any,
        mask: Tensor | None = None,
        *,
        groups: Indices | None = None,
        scores_only: bool = False,
        **options: Any,
    ) -> Any:
        with diagnostics(self.adaptive):
            prepared = prepare(self, source, mask, **options, trusted=scores_only)
            return self._both_steps(prepared, groups, scores_only)

    def _both_steps(self, prepared: Prepared, groups: Indices | None, scores_only: bool) -> Any:
        """The paper's algorithm."""
        raise NotImplementedError

    def _first_step(self, prepared: Prepared, sketch: Columns | None, *, screens: bool) -> Subspace:
        """Unless it ``screens``, every sampled column counts, as in the paper."""
        sample, sampled, weights = sampled_sketch(self, prepared, sketch, screens=screens)
        if not screens:
            return learn_from(sample, self.learner, self.pursuit, None, weights)
        subspace = self.learn_subspace(sample.matrix, sample.mask, **if_given(weights=weights))
        if prepared.phi is not None and not (self.center and self.scale):
            warn_if_dominated(prepared.data, sampled, subspace.counted, self.energy is not None)
        return subspace

    def _floors(self) -> tuple[float, float]:
        """The tolerance floor off an exact subspace, and off any other."""
        tolerance = settings_of(self.pursuit).tolerance
        return tolerance_floor(0, self.sketch_size), tolerance_floor(tolerance, self.sketch_size)

    def _accept_sketch(self, name: str, sketch: Tensor, observed: Tensor | None) -> MaskedMatrix:
        sketch, observed = as_observed(sketch, observed, self.sketch_size, name)
        return MaskedMatrix(sketch.to(result_dtype(sketch)), observed)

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

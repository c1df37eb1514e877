"""What ACOS and SACOS share: their four parts, step 1, and matrices too large to hold."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._core.checks import as_indices, as_observed, check_count, check_flag, check_learn
from .._core.devices import surely_none
from .._core.numerics import ROUNDING, rescale, result_dtype, to_working, without_autocast
from .._core.reports import RankWarning, reporting, warn_where
from .._core.results import Detection
from .._core.stored import from_bits
from .._operators.linear import Matrix, product, take_columns
from .._solvers.pursuit import OutlierPursuit
from .parts import repeats
from .parts.learners import Learner, Sample
from .parts.sample import ColumnSample, Indices, first_wanted, some_columns
from .parts.sketch import Given, Sketch, as_given
from .parts.standard import Standard, fit_standard, warn_if_drowned
from .parts.threshold import Threshold
from .released import ReleasedNames
from .stream import MOST_CHUNK_ENTRIES, Chunks, in_chunks
from .subspace import Subspace

# Whole columns that give each feature's centre and scale, and that are looked at for a warning.
_STANDARD_COLUMNS, _INSPECTED_COLUMNS = 2000, 15
_LEAK = 10  # times the tolerance


class Measured(NamedTuple):
    scores: Tensor
    converged: Tensor
    degenerate: Tensor
    objective: Tensor
    projector: Tensor | None = None


class Detector(ReleasedNames):
    """The base of :class:`SACOS` and :class:`ACOS`, which add step 2.

    ``sampler``, ``learner`` and ``cutoff`` may be replaced; ``torchacos.parts`` has their forms.
    """

    sketch: Tensor
    row_bits: Tensor | None
    column_bits: Tensor | None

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
        self.sampler, self.learner, self.cutoff, self.pursuit = sampler, learner, cutoff, pursuit
        self.learn = check_learn(learn, ("steps", "sketch"))
        self.center, self.scale = check_flag("center", center), check_flag("scale", scale)
        if pursuit.spectral == "matmul" and self.ridge is None:
            raise ValueError("spectral='matmul' cannot cut a rank: pass ridge, say 1e-4")
        self.rows, self.columns = sketch.rows, columns
        if "sketch" in self.learn:
            self.sketch = nn.Parameter(sketch.matrix)
        else:
            self.register_buffer("sketch", sketch.matrix)

    def sketcher(self) -> Sketch:
        return Sketch(self.sketch, None if self.row_bits is None else from_bits(self.row_bits))

    def first_operators(self, n2: int, columns: Indices | None = None) -> tuple[Tensor, Tensor]:
        """Step 1 asks for Φ M[:, S]. Return Φ, (m, n1), and the indices S, (n,).

        ``columns`` replaces the module's own choice of S.
        """
        return self.sketcher().phi(), self._sampled(n2, columns).clone()

    def _sampled(self, n2: int, columns: Indices | None) -> Tensor:
        n2, device = check_count("n2", operator.index(n2)), self.sketch.device
        if columns is None and self.column_bits is None:
            return self.sampler(n2, self.seed, device)
        return as_indices("columns", self.columns if columns is None else columns, n2, device)

    def learn_subspace(self, sample: Tensor, observed: Tensor | None = None) -> Subspace:
        """Run Outlier Pursuit on step 1's measurements, (..., m, n), and keep the span of L."""
        sample, observed = self._accept_sketch("sample", sample, observed)
        with reporting(self.pursuit.adaptive):
            return self._learn(sample, observed, screen=True)

    def _learn(
        self, sample: Tensor, observed: Tensor | None, *, screen: bool, kept: Tensor | None = None
    ) -> Subspace:
        """With ``screen``, empty and repeated columns are left out, and odd data is reported."""
        with without_autocast(sample.device):
            data, peak = rescale(to_working(sample), strict=self.pursuit.adaptive)
            counted, kept = self._screen(data) if screen else (kept, kept)
            padded = None
            if screen and kept is not None:
                constant = self.sketcher().phi().detach().sum(1, keepdim=True)
                padding = repeats.padding_columns(data, ~kept, constant)
                kept, padded = kept & ~padding, padding.any(-1)
            given = Sample(data, observed, None, screen)
            span = self.learner(self.pursuit, given if kept is None else given.keeping(kept))
            projector, rank = span.projector, span.rank
            if padded is not None and not surely_none(padded):  # so that padding scores zero
                projector, added = repeats.absorb(projector, constant, padded)
                rank = rank + added
        finite = peak.isfinite()
        projector = projector.where(finite[..., None, None], torch.nan).to(sample.dtype)
        objective = (span.objective * peak).to(sample.dtype)
        status = span.exact, span.converged & finite, span.degenerate
        return Subspace(projector, rank, *status, objective, sample, observed, counted)

    def _screen(self, sample: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The sampled columns that count in statistics, and those that the learner gets."""
        distinct = repeats.distinct_columns(sample)
        if surely_none(~distinct):
            return None, None
        counted = distinct | ~repeats.drop_repeats(sample, distinct, self.in_features)
        if self.pursuit.adaptive:
            count = counted.sum(-1)
            warn_where((count < sample.shape[-1]) & (count < self.sketch_size), RankWarning, _FEW)
        # A share of the energy is a share of all columns, as in the paper's flat skies.
        if self.energy is not None:
            return counted, counted | repeats.ordinary_repeats(sample, distinct)
        return counted, counted

    def _refill(self, sampled: Tensor, sketch: Tensor) -> Tensor:
        """Give the places that empty and repeated columns take in a capped sample to others."""
        if self.column_bits is not None or not getattr(self.sampler, "capped", False):
            return sampled
        if surely_none(~repeats.distinct_columns(take_columns(sketch, sampled))):
            return sampled
        live = repeats.distinct_columns(sketch)
        if self.energy is not None:
            live = live | repeats.ordinary_repeats(sketch, live)
        return repeats.refill(sampled, sketch, live, self.in_features, self.seed)

    def measure(
        self, sketch: Tensor, columns: Indices | None = None, valid: Tensor | None = None
    ) -> Measured:
        """The scores alone, from the whole sketch ΦM, (..., m, n2), as maps and layers need them.

        Every column counts, even a repeated one, unless ``valid``, (..., n2), leaves it out.
        """
        with reporting(self.pursuit.adaptive):
            sampled, kept = self._sampled(sketch.shape[-1], columns), None
            if valid is not None:
                if columns is None and self.column_bits is None:
                    sampled = first_wanted(valid, sampled.shape[0], self.seed)
                kept = take_columns(valid.unsqueeze(-2), sampled)[..., 0, :]
                sketch = sketch * valid.unsqueeze(-2)
            subspace = self._learn(take_columns(sketch, sampled), None, screen=False, kept=kept)
            return self._measure(subspace, sketch)

    def _measure(self, subspace: Subspace, sketch: Tensor) -> Measured:
        raise NotImplementedError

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
        with in_chunks(source, phi, chunk_columns, progress, sketched=not whole) as chunks:
            sketches = self._sketch_chunks(chunks)[0] if whole else chunks
            subspace = self.learn_subspace(sketches.gather(self._sampled(chunks.n2, None)))
            return self._detect_chunks(subspace, sketches)

    def _detect_chunks(self, subspace: Subspace, sketches: Chunks) -> Detection:
        raise NotImplementedError

    def _sketch_chunks(self, chunks: Chunks) -> tuple[Chunks, Given, Standard]:
        """The sketches of whole chunks, some of their columns, and the standard of both."""
        columns = chunks.gather(self._pool(chunks.n2), "inspecting")
        standard = fit_standard(columns, None, center=self.center, scale=self.scale)
        pool, phi = standard(Given(columns, None)), self.sketcher().phi()
        self._inspect(pool, torch.arange(columns.shape[1]), repeats.distinct_columns(columns))
        if self.center or self.scale:
            chunks = chunks.mapped(lambda chunk: standard(Given(chunk, None)).matrix)
        return chunks.mapped(lambda chunk: product(phi, chunk)), pool, standard

    def _pool(self, n2: int) -> Tensor:
        count = max(min(_STANDARD_COLUMNS, MOST_CHUNK_ENTRIES // self.in_features), 1)
        return some_columns(operator.index(n2), count, self.seed, self.sketch.device)

    def _standard(self, given: Given) -> Standard:
        pool = self._pool(given.matrix.shape[-1])
        columns, mask = (take_columns(part, pool) for part in given)
        return fit_standard(columns, mask, center=self.center, scale=self.scale)

    def accept(self, matrix: Matrix, mask: Tensor | None = None) -> Given:
        """Check the input, put zeros where it is missing, and centre and scale it if asked to."""
        given = as_given(matrix, mask, self.in_features)
        return self._standard(given)(given) if self.center or self.scale else given

    def _inspect(self, given: Given, sampled: Tensor, counted: Tensor | None) -> None:
        """Warn of an offset or a scale that drowns the rest, from a few of the sampled columns."""
        if not self.pursuit.adaptive or (self.center and self.scale):
            return
        total = sampled.shape[-1]
        # A stride near the golden ratio spreads the picks over rows and columns of patches alike.
        places = (torch.arange(_INSPECTED_COLUMNS, device=sampled.device) * 0.618034 + 0.3) % 1
        if counted is None:
            picks, enough = (places * total).long(), places.new_full((), total)
        else:
            ranks = counted.cumsum(-1)
            enough = ranks[..., -1:]
            picks = torch.searchsorted(ranks, (places.to(ranks.device) * enough).long() + 1)
            sampled = sampled.to(picks.device).expand_as(counted)
        chosen = sampled.gather(-1, picks.clamp_max(total - 1).expand(*sampled.shape[:-1], -1))
        columns, mask = (take_columns(part, chosen) for part in given)
        kept = (enough >= _INSPECTED_COLUMNS).to(columns.device).expand(chosen.shape)
        warn_if_drowned(columns, mask, kept, self.energy is not None)

    def _accept_sketch(
        self, name: str, sketch: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        sketch, observed = as_observed(sketch, observed, self.sketch_size, name)
        return sketch.to(result_dtype(sketch)), observed

    def _leak(self, subspace: Subspace) -> Tensor:
        """The share of a column's peak that the solver's own error may add to its score."""
        return torch.where(subspace.exact, self._leak_of(0), self._leak_of(self.pursuit.tolerance))

    def _leak_of(self, tolerance: float) -> float:
        return _LEAK * max(tolerance, ROUNDING) * self.sketch_size**0.25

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


_FEW = (
    "nearly all sampled columns are empty or repeated in {}, which leaves too few to learn from: "
    "sample more columns"
)

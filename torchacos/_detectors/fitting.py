"""Scoring every column by its distance, and keeping what that takes as a :class:`Scorer`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import sample_peak
from .._operators.linear import product, take_columns
from .._operators.sparse import as_sparse
from .detector import Detector
from .parts.repeats import column_keys, distinct_keys
from .parts.sketch import Given, as_given
from .parts.standard import Standard
from .scorer import Scorer, fit_lift
from .stream import Chunks, in_chunks
from .subspace import Distances, Subspace, distances, filled_in, undecided_columns


class Scored(NamedTuple):
    scores: Tensor
    peaks: Tensor
    undecided: Tensor
    keys: Tensor  # equal for equal columns, (..., 2, n2)


class FittingDetector(Detector):
    @torch.no_grad()
    def fit(
        self,
        source: Any,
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
        phi = self.sketcher().phi()
        if held or mask is not None or as_sparse(source) is not None:
            given = as_given(source, mask, self.in_features)
            standard, n2 = self._standard(given), given.matrix.shape[-1]
            given = standard(given) if self.center or self.scale else given
            sketch, observed = product(phi, given.matrix), self.sketcher().observed(given.mask)
            sampled = self._refill(self._sampled(n2, None), sketch)
            subspace = self.learn_subspace(
                take_columns(sketch, sampled), take_columns(observed, sampled)
            )
            self._inspect(given, sampled, subspace.counted)
            pool = Given(*(take_columns(part, self._pool(n2)) for part in given))
            return self._scorer(subspace, self._score(subspace, sketch, observed), pool, standard)
        with in_chunks(source, phi, chunk_columns, progress, sketched=False) as chunks:
            sketches, pool, standard = self._sketch_chunks(chunks)
            subspace = self.learn_subspace(sketches.gather(self._sampled(chunks.n2, None)))
            return self._scorer(subspace, self._score_chunks(subspace, sketches), pool, standard)

    def _scorer(
        self, subspace: Subspace, scored: Scored, pool: Given, standard: Standard
    ) -> Scorer:
        """``pool`` is some whole columns, whose inliers show what a sketch stands for."""
        sketcher, projector = self.sketcher(), subspace.projector
        level, leak = self._level(subspace, scored), self._leak(subspace).to(projector)
        sketch, observed = product(sketcher.phi(), pool.matrix), sketcher.observed(pool.mask)
        scores, peaks = distances(projector, sketch, observed)
        inliers = (scores <= torch.maximum(level, leak[..., None] * peaks)).unsqueeze(-2)
        if observed is not None:
            sketch = filled_in(projector, sketch, observed).to(sketch)
            inliers = inliers & ~undecided_columns(subspace.rank, observed).unsqueeze(-2)
        assert isinstance(pool.matrix, Tensor)
        lift = fit_lift(pool.matrix * inliers, pool.mask, sketch * inliers, projector)
        status = subspace.rank, subspace.converged, subspace.degenerate
        return Scorer(
            sketch=sketcher.phi().to(projector),
            centre=standard.centre,
            scale=standard.scale,
            projector=projector,
            lift=lift.to(projector),
            threshold=level[..., 0],
            leak=leak,
            status=torch.stack([part.to(projector) for part in status], -1),
            objective=subspace.objective,
            centres_empty=projector.new_zeros(()),
        )

    def _distances(self, subspace: Subspace, sketch: Tensor, observed: Tensor | None) -> Distances:
        """A value that is not finite is an error, or at a fixed depth spoils its whole sample."""
        scores, peaks = distances(subspace.projector, sketch, observed)
        spoilt = sample_peak(peaks, strict=self.pursuit.adaptive).isnan()[..., None]
        return Distances(scores.masked_fill(spoilt, torch.nan), peaks)

    def _score(self, subspace: Subspace, sketch: Tensor, observed: Tensor | None) -> Scored:
        scores, peaks = self._distances(subspace, sketch, observed)
        undecided = scores.isnan()
        if observed is not None:
            unknown = undecided_columns(subspace.rank, observed)
            scores, undecided = scores * ~unknown, undecided | unknown
        return Scored(scores, peaks, undecided, column_keys(sketch))

    def _score_chunks(self, subspace: Subspace, sketches: Chunks) -> Scored:
        parts = [self._score(subspace, chunk, None) for chunk in sketches.each("scoring")]
        return Scored(*(torch.cat(part, -1) for part in zip(*parts, strict=True)))

    def _level(self, subspace: Subspace, scored: Scored) -> Tensor:
        """The threshold, (..., 1), from the scores of the distinct columns."""
        counts = distinct_keys(scored.keys)
        if subspace.counted is not None:  # where a flat background is the inliers, all count
            sampled = distinct_keys(column_keys(subspace.sample)).sum(-1, keepdim=True)
            counts = counts | (subspace.counted.sum(-1, keepdim=True) > 2 * sampled)
        scores = scored.scores.detach().where(counts & ~scored.undecided, torch.nan)
        return self.cutoff(scores, subspace.exact)

"""A layer that splits a feature map into its low-rank part and its outliers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base import migration
from ..._base.checks import check_count, check_positive
from ..._base.naming import public
from ..._base.numerics import column_norms, ones_for_zeros, result_dtype, widen, without_autocast
from ..._base.runtime import size
from ..._detectors.sacos import SACOS
from ..._operators.linear import product, rescale, take_columns
from ..._operators.polynomials import identity_like
from ..._operators.spectral import leading_projector, resolvent, resolvent_root
from ..._operators.statistics import median
from ._places import PlaceLayer, Places, keeps_arguments

_OVERSAMPLING = 8  # rows of the sketch beyond the rank
_LEAST_SKETCH_SIZE = 16
_PURSUED_COLUMNS = 128  # of the sample, which suffice to score the rest of it
_HALF_WEIGHT = 2.5  # times the median score, at which a sampled column counts half
_LEAST_SCORE = 1e-4  # of a column's usual length: anything less is rounding
_NEGLIGIBLE = 1e-8  # as a share of the energy


@public("torchacos.vision")
class FeatureSplit(NamedTuple):
    """What :meth:`LowRankFilter.split` returns.

    Attributes:
        low_rank, residual: in the shape of the features, which they add up to.
        scores: the length of each place's residual: (B, H, W), (B, T, H, W) or (B, N).
    """

    low_rank: Tensor
    residual: Tensor
    scores: Tensor


@public("torchacos.vision")
class LowRankFilter(PlaceLayer):
    """Keep the part of each place that lies in the subspace of the inlier places.

    :class:`SACOS` scores a sketched sample of the places. The sample, weighted so that its outliers
    do not count, gives the subspace at full size, and every place is projected onto that. It has a
    fixed depth and never waits for the host.

    Args:
        channels: C.
        sketch_size: m. ``None`` takes 8 more than the rank, and at least 16.
        rank: the subspace's dimension. ``None`` is a soft cut, by ``ridge``.
        columns: how many places are sampled, if there are as many.
        ridge: a soft cut halves a direction that holds this share of the inliers' energy.
        iterations, learn, spectral, seed, prefix_tokens, channels_last: as in
            :class:`OutlierAttention`, whose inputs it takes.

    Example:
        >>> import torch
        >>> from torchacos.vision import LowRankFilter
        >>> clean = (torch.randn(2, 64, 3) @ torch.randn(2, 3, 400)).view(2, 64, 20, 20)
        >>> features = clean.clone()
        >>> features[:, :, 5, 7] += 10 * torch.randn(2, 64)
        >>> split = LowRankFilter(64, rank=3).split(features)
        >>> split.low_rank.shape, split.scores.flatten(1).argmax(1).tolist()
        (torch.Size([2, 64, 20, 20]), [107, 107])
    """

    whole_cut: Tensor | None

    @keeps_arguments
    def __init__(
        self,
        channels: int,
        sketch_size: int | None = None,
        *,
        rank: int | None = None,
        columns: int = 512,
        iterations: int = 4,
        learn: Sequence[str] = ("steps", "sketch"),
        ridge: float = 0.01,
        spectral: str = "eigh",
        seed: int = 0,
        prefix_tokens: int = 0,
        channels_last: bool = False,
    ) -> None:
        super().__init__(channels, prefix_tokens, channels_last)
        self.rank = None if rank is None else check_count("rank", rank, 1, channels - 1)
        self.ridge = check_positive("ridge", ridge)
        if sketch_size is None:
            sketch_size = min(max((rank or 0) + _OVERSAMPLING, _LEAST_SKETCH_SIZE), channels)
        if rank is not None and rank >= sketch_size:
            raise ValueError(f"rank={rank} would fill the sketch: raise sketch_size to {rank + 1}")
        # The sample is always scored softly: past a hard cut, a few like outliers would score 0.
        self.detector = SACOS(
            channels,
            sketch_size,
            columns=check_count("columns", columns),
            iterations=check_count("iterations", iterations),
            learn=learn,
            ridge=ridge,
            spectral=spectral,
            seed=seed,
        )
        # It marks a soft cut of all directions. Stored layers without it see the sketch's alone.
        self.register_buffer("whole_cut", torch.ones(()) if rank is None else None)

    def split(self, features: Tensor, valid: Tensor | None = None) -> FeatureSplit:
        """The low-rank part, and what it leaves. Padding and prefix tokens leave nothing."""
        places = self._places(features, valid)
        low_rank = self._transform(places)
        residual = places.without_prefix(places.whole - low_rank)
        return FeatureSplit(
            self._in_layout(low_rank, places, features),
            self._in_layout(places.with_zero_prefix(residual), places, torch.zeros_like(features)),
            self._by_place(column_norms(residual), features),
        )

    def scores(self, features: Tensor, valid: Tensor | None = None) -> Tensor:
        """Those of :meth:`split`."""
        return self.split(features, valid).scores

    def _transform(self, places: Places) -> Tensor:
        matrix = places.without_prefix(places.whole).to(result_dtype(places.whole))
        with without_autocast(matrix.device):
            sampled, kept = self.detector.sample_among(matrix.shape[2], valid=places.valid)
            sample = take_columns(matrix, sampled)
            sketch = rescale(product(self.detector.sketcher().phi(), sample)).matrix
            weights = self._inlier_weights(sketch, kept).unsqueeze(1)
            if self.whole_cut is None:
                inliers = leading_factor(sample, sketch, weights, self.detector.pursuit.spectral)
            else:
                inliers = sample * weights
            factor, _, non_finite = rescale(inliers)
            return places.with_own_prefix(self._projected(matrix, factor, non_finite))

    def _inlier_weights(self, sketch: Tensor, kept: Tensor | None) -> Tensor:
        """For each sampled column, (B, n): about 1, and far less for an outlier."""
        lengths = column_norms(sketch)
        present = lengths > 0 if kept is None else kept
        median_length = ones_for_zeros(median(lengths, present))
        # A few iterations cannot remove an outlier that is also long, so it is shortened first.
        shortening = median_length / lengths.maximum(median_length) * present
        count = min(size(sketch.shape[2]), _PURSUED_COLUMNS)
        pursued = _evenly_spaced(present, count)
        scores = self.detector(
            sketch, columns=pursued, weights=shortening, sketched=True, scores_only=True
        ).scores
        median_score = median(scores, present).nan_to_num(0) + _LEAST_SCORE * median_length
        excess = (scores / (_HALF_WEIGHT * median_score)).clamp_max(1e4)
        return present / (1 + excess.square().square())

    def _projected(self, matrix: Tensor, factor: Tensor, non_finite: Tensor) -> Tensor:
        """Onto the leading directions of F, (B, C, k), through its smaller Gram matrix."""
        route = self.detector.pursuit.spectral
        energy = widen(ones_for_zeros(factor.square().sum((1, 2), keepdim=True)))
        shift = energy * (self.ridge if self.rank is None else _NEGLIGIBLE)
        is_lost = non_finite[:, None, None]
        if self.whole_cut is not None and size(factor.shape[2]) >= self.channels:
            dropped = resolvent(factor, shift, route)
            projector = (identity_like(dropped) - dropped).to(matrix)
            return product(projector.masked_fill(is_lost, torch.nan), matrix)
        inverse = resolvent(factor.mT, shift, route) / shift
        if self.rank is not None:
            inverse = leading_projector(factor.mT, self.rank, route) @ inverse
        basis = (widen(factor) @ inverse).to(matrix).masked_fill(is_lost, torch.nan)
        return product(basis, product(factor.mT, matrix))

    def _initial_values(self) -> dict[str, Tensor]:
        return {} if self.whole_cut is None else {"whole_cut": torch.ones((), device="cpu")}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        migration.migrate_state_dict(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, rank={self.rank}"


def _evenly_spaced(wanted: Tensor, count: int) -> Tensor:
    """``count`` of the ``wanted`` columns (B, n). If they are too few, an unwanted one fills up."""
    so_far = wanted.cumsum(1)
    total = so_far[:, -1:]
    turns = torch.arange(1, count + 1, device=wanted.device) * total.clamp_min(count) // count
    # Entry k is the place of the kth wanted column, and entry 0 that of some other.
    places = torch.arange(wanted.shape[1], device=wanted.device).expand_as(so_far)
    by_turn = so_far.new_zeros(so_far.shape[0], so_far.shape[1] + 1).scatter(
        1, so_far * wanted, places
    )
    return by_turn.gather(1, turns * (turns <= total))


def leading_factor(sample: Tensor, sketch: Tensor, weights: Tensor, route: str) -> Tensor:
    """F, (B, C, m), with about the leading singular values and left vectors of sample · weights.

    This is a randomised SVD with one power step (Halko, Martinsson and Tropp), from the sketch.
    """
    rough = product(sample, (_orthonormal_rows(sketch * weights, route) * weights).mT)
    refined = product(_orthonormal_rows(rough.mT, route), sample)
    return product(sample, (_orthonormal_rows(refined * weights, route) * weights).mT)


def _orthonormal_rows(rows: Tensor, route: str) -> Tensor:
    rows = rescale(rows).matrix
    shift = _NEGLIGIBLE * widen(ones_for_zeros(rows.square().sum((1, 2), keepdim=True)))
    return product(resolvent_root(rows, shift, route) / shift.sqrt(), rows)

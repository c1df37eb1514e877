"""Losses. Those on matrices are logarithms, so that each digit gained counts alike."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from .._base.diagnostics import ConvergenceWarning, DataWarning, RankWarning
from .._base.numerics import ones_for_zeros
from .._base.runtime import lacks_linalg
from .._detectors.part import solve_sample
from .._media.reading.masks import resized_target
from .._operators.images import resize, size_of, stretch
from .._operators.linear import rescale, scaled_back
from .._solvers.pursuit import Pursuit

P = TypeVar("P", bound=Pursuit)
_WEAKEST = 0.01  # of the nuclear norm: weaker directions all count alike
_RARE = 0.05  # the share of the pixels under which the subject's count for more
_MOST_EMPHASIS = 100
_JACCARD_SLACK = 1e-3  # of an image's pixels

_ENTROPY_COST = 0.5
_MISS_COST = 0.05
_UNLIKELY = 1e-4
_USUAL_AREA = 30  # pixels of a target


def log_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The logarithm of each sample's relative error."""
    squares = (estimate - truth).abs().square().flatten(1).sum(1)
    rounding = torch.finfo(squares.dtype).eps ** 2
    return (squares / ones_for_zeros(truth.abs().square().flatten(1).sum(1)) + rounding).log() / 2


def log_low_rank_error(low_rank: Tensor, planted: Tensor) -> Tensor:
    """L's error on the inliers and its distance from the planted span on the outliers.

    Within the span, Outlier Pursuit's L is not zero at an outlier, so that part is no error.
    """
    outliers = ~planted.any(1, keepdim=True)
    within = planted @ (torch.linalg.pinv(planted, rtol=1e-4) @ low_rank)
    return log_error(low_rank - within * outliers, planted)


def log_leak(scores: Tensor, outliers: Tensor) -> Tensor:
    """The logarithm of the inliers' RMS score over the outliers' geometric mean score."""
    squares = (scores / ones_for_zeros(scores.amax(1, keepdim=True))).square() + 1e-12
    inliers = (squares * ~outliers).sum(1) / (~outliers).sum(1).clamp_min(1)
    logs = (squares.log() * outliers).sum(1) / outliers.sum(1).clamp_min(1)
    return (ones_for_zeros(inliers).log() - logs) / 2


def log_distance_from_converged(
    pursuit: Any, matrix: Tensor, mask: Tensor | None, *, is_sample: bool = False
) -> Tensor:
    """How far each sample's L is from the L* that the pursuit gives when it runs to tolerance.

    Each left singular vector of L* is weighted by (σ + 0.01·Σσ)^−½. Unweighted, the strongest
    directions would be all that counts, though the weak ones decide the subspace.
    """
    if not isinstance(pursuit, Pursuit):
        raise ValueError("loss='converged' needs one of our pursuits, to run to tolerance")

    def low_rank_by(solver: Pursuit) -> Tensor:
        if is_sample:  # as a detector calls it
            data, peak, _ = rescale(matrix)
            return scaled_back(solve_sample(solver, data, mask, None).low_rank, peak)
        return solver(matrix, mask).low_rank

    with torch.no_grad(), without_solver_warnings():
        target = low_rank_by(run_to_tolerance(pursuit))
        held = target.cpu() if lacks_linalg(target) else target
        vectors, singular, _ = (each.to(target.device) for each in torch.linalg.svd(held, False))
        floor = _WEAKEST * ones_for_zeros(singular.sum(-1, keepdim=True))
        kept = (floor / (singular + floor)).sqrt()

    def weighted(values: Tensor) -> Tensor:
        return values - vectors @ ((1 - kept)[..., None] * (vectors.mH @ values))

    return log_error(weighted(low_rank_by(pursuit)), weighted(target))


@contextmanager
def without_solver_warnings() -> Iterator[None]:
    """A target that is a little off, or empty, is still what the solver gives."""
    with warnings.catch_warnings():
        for category in (ConvergenceWarning, RankWarning, DataWarning):
            warnings.simplefilter("ignore", category)
        yield


def run_to_tolerance(pursuit: P) -> P:
    """A copy with no fixed depth."""
    reference = copy.deepcopy(pursuit)
    reference.iterations = None
    reference.steps = None
    reference.shrinkage = None
    reference.prox = None
    reference.checkpoint = False
    return reference


def segmentation_loss(maps: Tensor, masks: Tensor) -> Tensor:
    """Cross-entropy plus soft Jaccard distance, over the pixels where ``masks`` is not negative."""
    known = (masks >= 0).to(maps)
    wanted = masks.clamp(0, 1)
    count = known.sum().clamp_min(1)
    # Unweighted, a blank map would be nearly right for specks, and training would settle there.
    emphasis = (_RARE * count / wanted.sum().clamp_min(1)).clamp(1, _MOST_EMPHASIS)
    weights = known + (emphasis - 1) * wanted
    # NaN reaches the loss by the other term, and is reported from there.
    bounded = maps.nan_to_num(0).clamp(0, 1)
    entropy = functional.binary_cross_entropy(bounded, wanted, weights, reduction="sum") / count
    shared = (maps * wanted).sum((1, 2, 3))
    either = (maps * known + wanted).sum((1, 2, 3)) - shared
    # With this, a blank map of an empty mask is right, and a faint one nearly so.
    slack = _JACCARD_SLACK * maps[0].numel() * (wanted.sum((1, 2, 3)) == 0)
    return entropy + (1 - (shared + slack) / (either + slack)).mean()


def overlap_loss(scores: Tensor, masks: Tensor) -> Tensor:
    """The same for scores, with the middle of their range as the cut."""
    logits = 10 * (resize(stretch(scores), masks.shape[2:]) - 0.5)
    return segmentation_loss(logits.sigmoid(), masks)


def correlation_loss(scores: Tensor, masks: Tensor) -> Tensor:
    """One less the correlation of log scores with the mask, which tracks AUC."""
    logs = (scores / ones_for_zeros(scores.mean((1, 2, 3), keepdim=True)) + 0.05).log().flatten(1)
    coarse = resized_target(masks.flatten(0, 1), size_of(scores)).flatten(1)
    known = coarse >= 0
    count = known.sum(1, keepdim=True).clamp_min(1)
    own, wanted = ((each - (each * known).sum(1, True) / count) * known for each in (logs, coarse))
    return 1 - functional.cosine_similarity(own, wanted, eps=1e-3).mean()


def target_loss(maps: Tensor, masks: Tensor) -> Tensor:
    """For subjects of a few pixels: pooled soft IoU, cross-entropy, and a cost for misses."""
    maps = maps * (masks >= 0)
    masks = masks.clamp_min(0)
    shared = (maps * masks).sum()
    area = masks.sum() + 1
    overlap = (shared + 1) / (maps.sum() + area - shared)
    right = masks * (maps + _UNLIKELY).log() + (1 - masks) * (1 - maps + _UNLIKELY).log()
    found = (maps * masks).amax((1, 2, 3))
    missed = -(found + _UNLIKELY).log() * (masks.amax((1, 2, 3)) > 0)
    return (
        1
        - overlap
        - _ENTROPY_COST * right.sum() / (area + _USUAL_AREA)
        + _MISS_COST * missed.mean()
    )

"""Losses. Those on matrices are logarithms, so that each digit gained counts alike."""

import torch
from torch import Tensor
from torch.nn import functional

from .._core.numerics import ones_for_zeros
from ..vision._images import resize, stretch


def log_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The logarithm of each sample's relative error."""
    squares = (estimate - truth).square().flatten(1).sum(1)
    rounding = torch.finfo(squares.dtype).eps ** 2
    return (squares / ones_for_zeros(truth.square().flatten(1).sum(1)) + rounding).log() / 2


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


def overlap_loss(scores: Tensor, masks: Tensor) -> Tensor:
    """Cross-entropy plus soft Jaccard distance, with the middle of the scores' range as the cut."""
    logits = 10 * (resize(stretch(scores), masks.shape[2:]) - 0.5)
    shared = (logits.sigmoid() * masks).sum((1, 2, 3))
    either = (logits.sigmoid() + masks).sum((1, 2, 3)) - shared
    return functional.binary_cross_entropy_with_logits(logits, masks) + (1 - shared / either).mean()


def correlation_loss(scores: Tensor, masks: Tensor) -> Tensor:
    """One less the correlation of log scores with the mask, which tracks AUC."""
    logs = (scores / ones_for_zeros(scores.mean((1, 2, 3), keepdim=True)) + 0.05).log().flatten(1)
    pair = logs, resize(masks, scores.shape[2:]).flatten(1)
    found, wanted = (values - values.mean(1, keepdim=True) for values in pair)
    return 1 - functional.cosine_similarity(found, wanted, eps=1e-3).mean()

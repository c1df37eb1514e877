"""From the patches' distances to a map, a score for the part, and a threshold for that."""

from torch import Tensor
from torch.nn import functional

from ..._operators.images import blur, resize, size_of
from ..._operators.statistics import median, quantile

_MARK_QUANTILE = 0.75  # of the parts' defect scores at a place, which is normal there
_MARK_RADIUS = 2  # pixels
_MARK_POWER = 0.2  # on the factor by which a defect score exceeds that
_BLUR = 0.5  # σ, in patches
_WORST_AREA = 0.008  # the share of the view that gives a part's score
_DEVIATIONS = 2.5  # of the log scores, from their median to the threshold
_MARGIN = 0.07  # added to that
_OVERFIT = 0.6  # a fit of N parts scores them lower than new ones, by this over N


def usual_marks(defect_scores: Tensor) -> Tensor:
    """How strong a mark is usual near each place, such as on the part's own edges, (1, 1, h, w)."""
    near = functional.max_pool2d(defect_scores, 2 * _MARK_RADIUS + 1, 1, _MARK_RADIUS)
    return quantile(near.transpose(0, 3), _MARK_QUANTILE).transpose(0, 3).clamp_min(1)


def sharpened(
    distances: Tensor, defect_scores: Tensor, normal_scores: Tensor, power: float = _MARK_POWER
) -> Tensor:
    """Unusual marks raise the score at their own width, which may be finer than a patch."""
    return (
        resize(blur(distances, _BLUR), size_of(defect_scores))
        * (defect_scores / normal_scores).clamp_min(1) ** power
    )


def part_scores(scores: Tensor) -> Tensor:
    """The mean over each part's worst places, (B,)."""
    height, width = size_of(scores)
    return scores.flatten(1).topk(max(round(_WORST_AREA * height * width), 1)).values.mean(1)


def fit_threshold(scores: Tensor) -> Tensor:
    """By sigma clipping. It starts from the spread below the median, which defects leave alone."""
    logs = scores.clamp_min(1e-3).log()
    level = median(logs) + _DEVIATIONS * (median(logs) - quantile(logs, 0.16)) + _MARGIN
    for _ in range(3):
        low, middle, high = (quantile(logs, share, logs < level) for share in (0.16, 0.5, 0.84))
        level = middle + _DEVIATIONS * (high - low) / 2 + _MARGIN
    return (level[0] + _OVERFIT / len(scores)).exp()


def to_maps(scores: Tensor, image_scores: Tensor, threshold: Tensor) -> Tensor:
    """A map reaches 0.5 just if its part's score reaches the threshold."""
    ratios = scores.minimum(image_scores[:, None, None, None]) / threshold
    return 1 - 1 / (1 + ratios.clamp_max(100) ** 8)

"""From the patches' distances to a map, a score for the part, and a threshold for that."""

from torch import Tensor
from torch.nn import functional

from ..._operators.images import blur, resize, size_of
from ..._operators.statistics import median, quantile

_USUAL, _REACH, _MARK_POWER = 0.75, 2, 0.2
_BLUR, _WORST_AREA = 0.5, 0.008  # in patches, and a share of the view
# In the scores' logarithms. The parts of a small fit score lower than new ones, by _OVERFIT / N.
_DEVIATIONS, _MARGIN, _OVERFIT = 2.5, 0.07, 0.6


def usual_marks(marks: Tensor) -> Tensor:
    """How strong a mark is usual near each place, such as on the part's own edges, (1, 1, h, w)."""
    near = functional.max_pool2d(marks, 2 * _REACH + 1, 1, _REACH)
    return quantile(near.transpose(0, 3), _USUAL).transpose(0, 3).clamp_min(1)


def sharpened(
    distances: Tensor, marks: Tensor, usual: Tensor, power: float = _MARK_POWER
) -> Tensor:
    """Unusual marks raise the score at their own width, which may be finer than a patch."""
    return resize(blur(distances, _BLUR), size_of(marks)) * (marks / usual).clamp_min(1) ** power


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

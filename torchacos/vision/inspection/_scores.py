"""From the patches' distances to a map, a score for the part, and a threshold for that."""

from torch import Tensor
from torch.nn import functional

from ..._core.numerics import ones_for_zeros
from ..._operators.statistics import median, quantile
from .._images import resize, size_of

_USUAL, _REACH, _MARK_POWER = 0.75, 3, 0.2
_WORST_AREA = 0.005
_DEVIATIONS, _LEAST_SPREAD = 3.0, 0.02  # of the scores' logarithms


def usual_marks(marks: Tensor) -> Tensor:
    """How strong a mark is usual near each place, such as on the part's own edges, (1, 1, h, w)."""
    near = functional.max_pool2d(marks, 2 * _REACH + 1, 1, _REACH)
    return quantile(near.transpose(0, 3), _USUAL).transpose(0, 3).clamp_min(1)


def sharpened(distances: Tensor, marks: Tensor, usual: Tensor) -> Tensor:
    """Unusual marks raise the score at their own width, which may be finer than a patch."""
    return resize(distances, size_of(marks)) * (marks / usual).clamp_min(1) ** _MARK_POWER


def part_scores(scores: Tensor) -> Tensor:
    """The mean over each part's worst places, (B,)."""
    height, width = size_of(scores)
    return scores.flatten(1).topk(max(round(_WORST_AREA * height * width), 1)).values.mean(1)


def fit_threshold(scores: Tensor) -> Tensor:
    """Defects only raise scores, so the spread of the sound parts' is read below the median."""
    logs = scores.clamp_min(1e-3).log()
    middle = median(logs)
    return (middle + _DEVIATIONS * (middle - quantile(logs, 0.16)).clamp_min(_LEAST_SPREAD))[
        0
    ].exp()


def to_maps(scores: Tensor, image_scores: Tensor, threshold: Tensor) -> Tensor:
    """A map reaches 0.5 just if its part's score reaches the threshold."""
    ratios = scores.minimum(image_scores[:, None, None, None]) / threshold
    return 1 - 1 / (1 + ratios.clamp_max(100) ** 8)


def unlikeness(grids: Tensor) -> float:
    """The share of the features' variance that lies between whole images, of the usual image."""
    means = grids.mean((2, 3))
    between = (means - means.mean(0)).square().sum(1).median()
    within = (grids - means[..., None, None]).square().sum(1).mean()
    return float(between / ones_for_zeros(between + within))

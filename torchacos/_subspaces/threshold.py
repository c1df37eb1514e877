"""The score above which a column is an outlier."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._core.checks import check_positive
from .._core.tuning import MAD_TO_DEVIATION
from .._operators.statistics import median
from .._runtime.naming import public

Threshold = Callable[[Tensor, Tensor], Tensor]


@public("torchacos.parts")
@dataclass
class RobustThreshold:
    """So many robust standard deviations above the median score.

    It maps scores (..., n), NaN for those that do not count, and whether the subspace is exact,
    (...,), to the threshold, (..., 1). Off an exact subspace, all but rounding is an outlier.

    Example:
        >>> import torch
        >>> RobustThreshold(2.0)(torch.tensor([1.0, 2, 3, 50, 4]), torch.tensor(False))
        tensor([5.9652])
    """

    deviations: float = 4.0

    def __post_init__(self) -> None:
        self.deviations = check_positive("threshold", self.deviations)

    def __call__(self, scores: Tensor, exact: Tensor) -> Tensor:
        middle = median(scores)
        level = middle + self.deviations * MAD_TO_DEVIATION * median((scores - middle).abs())
        return level.where(~(exact[..., None] | level.isnan()), 0.0)

"""AUC, max F and MAE of saliency maps against masks."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

_LEVELS = 256
_BETA_SQUARED = 0.3  # the field's convention, which favours precision

# The places in `Quality.totals`, which is one tensor so that processes can add theirs.
_AUC_SUM = 0
_MAE_SUM = 1
_IMAGES_WITH_AUC = 2
_IMAGES_WITH_F = 3
_IMAGES = 4
_F_SUMS = slice(5, 5 + _LEVELS)  # one for each level


@dataclass
class Quality:
    """Running totals over images.

    Each map is stretched to 256 levels. AUC and MAE are means over images, and max F is the peak
    of the mean F curve. An empty mask has neither AUC nor F and a full one no AUC, so they are
    left out of those means.
    """

    totals: Tensor = field(default_factory=lambda: torch.zeros(_F_SUMS.stop, dtype=torch.float64))

    def add(self, saliency: Tensor, mask: Tensor) -> None:
        """Add a map and a mask of its size: boolean, or floats that are negative where void."""
        values = saliency.detach().cpu().flatten().double()
        target = mask.cpu().flatten().float()
        if target.min() < 0:
            values = values[target >= 0]
            target = target[target >= 0]
        if not len(values):
            return
        mask = target > 0.5
        stretched = (values - values.min()) / (values.max() - values.min()).clamp_min(1e-300)
        darkness = _LEVELS - 1 - (stretched * (_LEVELS - 1)).long()
        counts = (darkness + _LEVELS * mask).bincount(minlength=2 * _LEVELS).view(2, _LEVELS)
        false_positives, true_positives = counts.cumsum(1).double()
        self.totals[_MAE_SUM] += (stretched - mask.double()).abs().mean()
        self.totals[_IMAGES] += 1
        if true_positives[-1] > 0:
            self.totals[_IMAGES_WITH_F] += 1
            self.totals[_F_SUMS] += (
                (1 + _BETA_SQUARED)
                * true_positives
                / (_BETA_SQUARED * true_positives[-1] + true_positives + false_positives)
            )
        if true_positives[-1] > 0 and false_positives[-1] > 0:
            self.totals[_IMAGES_WITH_AUC] += 1
            self.totals[_AUC_SUM] += (counts[0] * (true_positives - counts[1] / 2)).sum() / (
                true_positives[-1] * false_positives[-1]
            )

    def summary(self) -> dict[str, float]:
        """The three figures; NaN for one that no image has."""
        auc, error, with_auc, with_f, count = self.totals[: _F_SUMS.start].tolist()
        return {
            "auc": auc / with_auc if with_auc else math.nan,
            "max_f": self.totals[_F_SUMS].max().item() / with_f if with_f else math.nan,
            "mae": error / count if count else math.nan,
        }

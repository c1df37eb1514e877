"""AUC, max F and MAE of saliency maps against masks."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

_LEVELS = 256
_BETA_SQUARED = 0.3  # the field's convention, which favours precision


@dataclass
class Quality:
    """Running totals over images.

    Each map is stretched to 256 levels. AUC and MAE are means over images, and max F is the peak
    of the mean F curve. An empty mask has neither AUC nor F and a full one no AUC, so they are
    left out of those means.
    """

    # The sums of AUC and MAE; the counts of images with an AUC, with an F, and in all; ΣF by level.
    totals: Tensor = field(default_factory=lambda: torch.zeros(5 + _LEVELS, dtype=torch.float64))

    def add(self, saliency: Tensor, mask: Tensor) -> None:
        """Add a map and a mask of its size: boolean, or floats that are negative where void."""
        values, target = saliency.detach().cpu().flatten().double(), mask.cpu().flatten().float()
        if target.min() < 0:
            values, target = values[target >= 0], target[target >= 0]
        if not len(values):
            return
        mask = target > 0.5
        unit = (values - values.min()) / (values.max() - values.min()).clamp_min(1e-300)
        darkness = _LEVELS - 1 - (unit * (_LEVELS - 1)).long()
        counts = (darkness + _LEVELS * mask).bincount(minlength=2 * _LEVELS).view(2, _LEVELS)
        false, true = counts.cumsum(1).double()
        self.totals[1] += (unit - mask.double()).abs().mean()
        self.totals[4] += 1
        if true[-1] > 0:
            self.totals[3] += 1
            self.totals[5:] += (
                (1 + _BETA_SQUARED) * true / (_BETA_SQUARED * true[-1] + true + false)
            )
        if true[-1] > 0 and false[-1] > 0:
            self.totals[2] += 1
            self.totals[0] += (counts[0] * (true - counts[1] / 2)).sum() / (true[-1] * false[-1])

    def summary(self) -> dict[str, float]:
        """The three figures; NaN for one that no image has."""
        auc, error, with_auc, with_f, count = self.totals[:5].tolist()
        return {
            "auc": auc / with_auc if with_auc else math.nan,
            "max_f": self.totals[5:].max().item() / with_f if with_f else math.nan,
            "mae": error / count if count else math.nan,
        }

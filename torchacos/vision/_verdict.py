"""How maps fare at one threshold: their levels count as they are, and are not stretched."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

_LEVELS = 256
_EXTREME_LEVELS = 12  # at each end
_NEIGHBOURS = np.ones((3, 3))


class Judged(NamedTuple):
    """One picture. A subject is found if any of it is marked, and a region is false if none is."""

    iou: float  # 1 for a sound picture with nothing marked
    subjects: int
    found: int
    false_regions: int


class _Sums(NamedTuple):
    pictures: int
    shared: int
    either: int
    subjects: int
    found: int
    false_regions: int
    sound_pictures: int
    false_regions_on_sound: int


class Verdict:
    """Running totals over pictures. IoU and pixel AP are pooled over all their pixels."""

    def __init__(self, threshold: float = 0.5, totals: np.ndarray | None = None) -> None:
        self.threshold = threshold
        # One array, so that processes can add theirs.
        self.totals = (
            np.zeros(2 * _LEVELS + len(_Sums._fields), np.int64) if totals is None else totals
        )

    @property
    def counts(self) -> np.ndarray:
        """Of the background's pixels and the subjects', by level."""
        return self.totals[: 2 * _LEVELS].reshape(2, _LEVELS)

    def add(self, saliency: Tensor, target: Tensor) -> Judged:
        """A map and a target, each (1, H, W). The target is negative where it is void."""
        from scipy import ndimage

        values = saliency[0].detach().float().cpu().numpy()
        labels = target[0].float().cpu().numpy()
        known = labels >= 0
        subject = labels > 0.5
        marked = (values >= self.threshold) & known
        levels = (values.clip(0, 1) * (_LEVELS - 1) + 0.5).astype(np.int64)
        places = (levels + _LEVELS * subject)[known]
        self.totals[: 2 * _LEVELS] += np.bincount(places, minlength=2 * _LEVELS)

        both = marked & subject
        subjects, subject_count = ndimage.label(subject, _NEIGHBOURS)
        regions, region_count = ndimage.label(marked, _NEIGHBOURS)
        shared = int(both.sum())
        either = int((marked | subject).sum())
        found = len(np.unique(subjects[both]))
        false_regions = region_count - len(np.unique(regions[both]))
        is_sound = subject_count == 0
        of_regions = subject_count, found, false_regions
        sums = _Sums(1, shared, either, *of_regions, is_sound, is_sound * false_regions)
        self.totals[2 * _LEVELS :] += sums
        return Judged(shared / either if either else 1.0, *of_regions)

    def _from_each_level_up(self) -> np.ndarray:
        return self.counts[:, ::-1].cumsum(1)

    def best_threshold(self) -> float:
        """The middle of the levels with the highest IoU, or the present one if none has any.

        A level near 0 or 1 is the last resort: it is best only by the luck of a few pictures.
        """
        alarms, hits = self._from_each_level_up()[:, :-1]
        ious = hits / np.maximum(self.counts[1].sum() + alarms, 1)
        if not ious.any():
            return self.threshold
        if ious[_EXTREME_LEVELS:-_EXTREME_LEVELS].any():
            ious[:_EXTREME_LEVELS] = ious[-_EXTREME_LEVELS:] = 0
        level = _LEVELS - 1 - float(np.median(np.flatnonzero(ious == ious.max())))
        return round((level - 0.5) / (_LEVELS - 1), 4)

    def summary(self) -> dict[str, float]:
        """False regions are for each picture. A figure that no picture has is NaN."""
        alarms, hits = self._from_each_level_up()
        precisions = hits / np.maximum(hits + alarms, 1)
        sums = _Sums(*self.totals[2 * _LEVELS :])
        return {
            "iou": _share(sums.shared, sums.either),
            "pixel_ap": _share((np.diff(hits, prepend=0) * precisions).sum(), hits[-1]),
            "found": _share(sums.found, sums.subjects),
            "false_regions": _share(sums.false_regions, sums.pictures),
            "false_regions_on_sound": _share(sums.false_regions_on_sound, sums.sound_pictures),
        }


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else math.nan


def known(figures: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in figures.items() if not math.isnan(value)}

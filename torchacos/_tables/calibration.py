"""A threshold from the scores of rows that were not in the fit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._operators.statistics import median, quantile

_DEVIATIONS = 1.9  # of the scores' logarithms
_MOST_FLAGGED = 0.02  # unless a gap sets more apart
_WINDOW, _LEAST_GAP, _MOST_APART = 0.01, 1.15, 0.15
_FAR, _MANY = 2.5, 0.15  # times the median score, and the share of rows that are so far
_LEAST = 0.05  # in deviations: under it, rows are alike


class Calibration(NamedTuple):
    threshold: Tensor
    unflagged: float  # the share of far rows that it passes, if that is large; otherwise 0


def calibrate(scores: Tensor) -> Calibration:
    """As for log-normal scores, or higher where a long tail would raise many false alarms."""
    logs, count = scores.clamp_min(_LEAST).log().sort().values, len(scores)
    middle, upper = quantile(logs, 0.5)[0], quantile(logs, 0.84)[0]
    place = math.ceil((1 - _MOST_FLAGGED) * (count + 1)) - 1
    tail = logs[place] if place < count else logs[-1] + 0.05
    level = torch.maximum(middle + _DEVIATIONS * (upper - middle), tail)
    if (gap := _gap(logs)) is not None:
        level = level.minimum(gap)
    unflagged = float(((logs > middle + math.log(_FAR)) & (logs <= level)).double().mean())
    return Calibration(
        level.exp() * (1 + 1e-3),
        unflagged if unflagged > _MANY and middle > math.log(_LEAST) else 0,
    )


def _gap(logs: Tensor) -> Tensor | None:
    """The middle of the first stretch with few scores that has a denser group beyond it.

    A long tail only ever thins out, and so has none.
    """
    count, window = len(logs), max(round(_WINDOW * len(logs)), 3)
    first = math.ceil((1 - _MOST_APART) * count)
    widths = logs[first + window :] - logs[first : max(count - window, 0)]
    lower = logs[count // 2] + 3 * (logs[count // 2] - logs[count // 6])
    for at in (widths > math.log(_LEAST_GAP)).nonzero()[:, 0].tolist():
        beyond, centre = widths[at + window :], (logs[first + at] + logs[first + at + window]) / 2
        apart = centre > lower.maximum(logs[count // 2] + math.log(1.5))
        if (
            apart
            and len(beyond) >= window
            and widths[at] > 2.5 * median(beyond)
            and logs[first + at] > math.log(_LEAST)
        ):
            return centre
    return None

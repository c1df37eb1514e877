"""A threshold from the scores of rows that were not in the fit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._operators.statistics import median, quantile

_MOST_FLAGGED = 0.018  # unless a gap sets more apart
_GAP_WINDOW = 0.01  # the share of the sorted scores that a gap is measured over
_MIN_GAP_RATIO = 1.15  # between the scores at its two ends
_MAX_SHARE_APART = 0.15  # of the rows, that a gap may set apart
_FAR_RATIO = 2.5  # over the median score
_MANY_FAR = 0.15  # the share of far rows from which to warn
_MOST_RAISED = 2.0  # for repeated rows
_LEAST = 0.05  # in deviations: under it, rows are alike


class Calibration(NamedTuple):
    threshold: Tensor
    unflagged: float  # the share of far rows that it passes, if that is large; otherwise 0


def calibrate(held_out: Tensor, fitted: Tensor) -> Calibration:
    """The fitted rows' own scores are mostly lower, but only they show which rows repeat."""
    return max(_calibrated(held_out), _calibrated(fitted), key=lambda each: float(each.threshold))


def _calibrated(scores: Tensor) -> Calibration:
    """A conformal quantile, or lower where a gap sets a group of rows apart."""
    logs = scores.clamp_min(_LEAST).log().sort().values
    count = len(scores)
    middle = quantile(logs, 0.5)[0]
    upper = quantile(logs, 0.84)[0]
    place = math.ceil((1 - _MOST_FLAGGED) * (count + 1)) - 1
    tail = logs[place] if place < count else logs[-1] + 0.05
    gap = _gap(logs)
    level = tail if gap is None else tail.minimum(gap)
    level = level.maximum(_highest_pattern(logs, level + math.log(_MOST_RAISED)))
    # Far rows that form a group crowd together, where a long tail spreads out.
    is_group = tail - upper < 0.75 * (upper - middle) and middle > math.log(_LEAST)
    beyond = middle + (2 * (middle - quantile(logs, 0.16)[0])).clamp_min(math.log(_FAR_RATIO))
    far = float(((logs > beyond) & (logs <= level)).double().mean())
    return Calibration(level.exp() * (1 + 1e-3), far if far > _MANY_FAR and is_group else 0)


def _highest_pattern(logs: Tensor, limit: Tensor) -> Tensor:
    """The highest score under ``limit`` that so many rows share that they are a usual pattern."""
    run = max(round(_MOST_FLAGGED * len(logs) / 2), 3)
    tops = logs[run:]
    return torch.cat([logs[:1], tops[(tops - logs[:-run] < 1e-6) & (tops <= limit)]]).max()


def _gap(logs: Tensor) -> Tensor | None:
    """The middle of the first stretch with few scores that has a denser group beyond it.

    A long tail only ever thins out, and so has none.
    """
    count = len(logs)
    window = max(round(_GAP_WINDOW * len(logs)), 3)
    first = math.ceil((1 - _MAX_SHARE_APART) * count)
    widths = logs[first + window :] - logs[first : max(count - window, 0)]
    # Features of few values leave gaps among the ordinary rows too.
    ordinary_widths = (
        logs[count // 2 + window : first] - logs[count // 2 : first][:-window]
    ).tolist()
    lower = logs[count // 2] + 3 * (logs[count // 2] - logs[count // 6])
    for at in (widths > max([math.log(_MIN_GAP_RATIO), *ordinary_widths])).nonzero()[:, 0].tolist():
        beyond = widths[at + window :]
        centre = (logs[first + at] + logs[first + at + window]) / 2
        apart = centre > lower.maximum(logs[count // 2] + math.log(1.5))
        if (
            apart
            and len(beyond) >= window
            and widths[at] > 2.5 * median(beyond)
            and logs[first + at] > math.log(_LEAST)
        ):
            return centre
    return None

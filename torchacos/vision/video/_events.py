"""When something happened, from the masks of a video's frames."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._media.reading.containers import Frame

_SMALLEST = 0.0005  # of the frame, for a region to count
_FEWEST_FRAMES = 3  # fewer are flicker
_LONGEST_GAP = 1.0  # in seconds
_LABELLED_PIXELS = 80_000


class Event(NamedTuple):
    start: float
    end: float
    first_frame: int
    last_frame: int
    left: int
    top: int
    right: int  # like bottom, one past the last pixel
    bottom: int

    def until(self, later: "Event") -> "Event":
        corner = min(self.left, later.left), min(self.top, later.top)
        opposite = max(self.right, later.right), max(self.bottom, later.bottom)
        return Event(self.start, later.end, self.first_frame, later.last_frame, *corner, *opposite)


def find_events(masked: Iterable[tuple[Frame, np.ndarray]]) -> list[Event]:
    events: list[Event] = []
    for run in _runs(masked):
        if events and run.start - events[-1].end <= _LONGEST_GAP:
            run = events.pop().until(run)
        events.append(run)
    return events


def _runs(masked: Iterable[tuple[Frame, np.ndarray]]) -> Iterator[Event]:
    """Of frames with foreground, which may miss one frame at a time."""
    run = None
    count = 0
    pace = math.inf
    before = -math.inf
    for frame, mask in masked:
        start = float(frame.time)
        end = float(frame.time + frame.duration)
        is_pause = start - before > max(_LONGEST_GAP, 3 * pace)
        pace = start - before
        before = start
        if run and (is_pause or frame.number > run.last_frame + 2):
            if count >= _FEWEST_FRAMES:
                yield run
            run = None
            count = 0
        if box := _box(mask):
            now = Event(round(start, 3), round(end, 3), frame.number, frame.number, *box)
            run = run.until(now) if run else now
            count = count + 1
    if run and count >= _FEWEST_FRAMES:
        yield run


def _box(mask: np.ndarray) -> tuple[int, int, int, int] | None:
    """Around the regions that are more than specks."""
    from scipy import ndimage

    step = max(math.isqrt(mask.size // _LABELLED_PIXELS), 1)
    small = mask[::step, ::step]
    if np.count_nonzero(small) < _SMALLEST * small.size:
        return None
    labels = ndimage.label(small, np.ones((3, 3)))[0]
    large = np.bincount(labels.ravel()) >= _SMALLEST * small.size
    rows, columns = np.nonzero(large[labels] & small)
    if not len(rows):
        return None
    right = step * (int(columns.max()) + 1)
    bottom = step * (int(rows.max()) + 1)
    left = step * int(columns.min())
    top = step * int(rows.min())
    return left, top, min(right, mask.shape[1]), min(bottom, len(mask))

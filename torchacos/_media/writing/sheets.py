"""Images beside their maps and masks, as one picture."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..._operators.images import resize, size_of, to_float
from .outputs import overlay, to_levels, viewable

_LONGEST_SIDE = 384  # of a panel
_STRIP = 3  # An image this many times as wide as high has its panels one above the other.
_GAP = 4


def contact_sheet(rows: Sequence[tuple[Tensor, Tensor, Tensor | None]]) -> np.ndarray:
    """From (image, map, target), each (C, H, W), to uint8 (H, W, 3). Void pixels are grey."""
    lines = []
    for image, saliency, target in rows:
        height, width = size_of(image)
        is_strip = width > _STRIP * height
        scale = _LONGEST_SIDE * (_STRIP if is_strip else 1) / max(height, width)
        size = max(round(scale * height), 1), max(round(scale * width), 1)

        def small(values: Tensor, size: tuple[int, int] = size) -> Tensor:
            return resize(to_float(values.detach().cpu())[None], size)[0]

        panels = [
            viewable(small(image)),
            overlay(small(image), to_levels(small(saliency)[0]).numpy()),
        ]
        if target is not None:
            panels.append(viewable(small(target.where(target >= 0, 0.5))))
        framed = [
            np.pad(panel, [(0, _GAP), (0, _GAP), (0, 0)], constant_values=255) for panel in panels
        ]
        lines += framed if is_strip else [np.hstack(framed)]
    widest = max(line.shape[1] for line in lines)
    return np.vstack(
        [
            np.pad(line, [(0, 0), (0, widest - line.shape[1]), (0, 0)], constant_values=255)
            for line in lines
        ]
    )

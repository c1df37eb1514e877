"""Finding what stands still for long, which a low-rank model would take for background.

Such a region has two steady looks. The background is the one that joins its surroundings without
an edge, whichever of the two is the commoner.
"""

import numpy as np
import torch
from torch import Tensor

from ..._operators.statistics import median, quantile

_RARER_LOOK = 0.12  # the least share of the frames that each look has
_LEAST_CHANGE, _STEADIER = 0.07, 7.0  # between the looks, and that over the change between frames
_FEWEST_PIXELS, _LARGEST_SHARE = 12, 0.35


def occluded(frames: Tensor) -> Tensor:
    """Where frames (T, C, h, w) in [0, 1], in order and evenly lit, hide the background."""
    from scipy import ndimage

    hidden = torch.zeros_like(frames[:, :1], dtype=torch.bool)
    if len(frames) < 8:
        return hidden
    series = frames[:: max(len(frames) // 32, 1)].permute(1, 2, 3, 0).contiguous()
    change = (quantile(series, 1 - _RARER_LOOK) - quantile(series, _RARER_LOOK))[..., 0].amax(0)
    flicker = quantile(series.diff().abs().amax(0), 0.6)[..., 0]
    two_looks = ((change > _LEAST_CHANGE) & (change > _STEADIER * flicker)).cpu().numpy()
    regions, _ = ndimage.label(
        ndimage.binary_fill_holes(two_looks | ndimage.binary_closing(two_looks, iterations=2))
    )
    for label, box in enumerate(ndimage.find_objects(regions), 1):
        box = tuple(slice(max(side.start - 3, 0), side.stop + 3) for side in box)
        region = regions[box] == label
        if (
            region & two_looks[box]
        ).sum() >= _FEWEST_PIXELS and region.sum() <= _LARGEST_SHARE * regions.size:
            grown = ndimage.binary_dilation(region, iterations=2)
            rim = grown & ~ndimage.binary_erosion(region, border_value=1)
            when = _frames_with_object(frames[:, :, box[0], box[1]], region, rim)
            hidden[:, 0, box[0], box[1]] |= when[:, None, None] & torch.from_numpy(grown).to(when)
    return hidden


def _frames_with_object(frames: Tensor, region: np.ndarray, rim: np.ndarray) -> Tensor:
    values = frames[:, :, region].flatten(1)
    distances = torch.cdist(values, values, p=1)
    # Each look is a frame that many others are near, and the second is far from the first.
    crowding = quantile(distances, _RARER_LOOK)[:, 0] + 1e-3 * values.shape[1]
    first = crowding.argmin()
    second = (distances[first] / crowding).argmax()
    near = distances[torch.stack([first, second])] < distances[first, second] / 3
    if near.any(0).float().mean() < 0.7 or near.sum(1).min() < 2:  # a gradual change
        return torch.zeros_like(near[0])
    looks = torch.cat([median(frames[each], dim=0) for each in near])
    down, across = (looks.diff(dim=axis).abs().sum(1) for axis in (2, 3))
    edges = down[:, rim[1:] & rim[:-1]].sum(1) + across[:, rim[:, 1:] & rim[:, :-1]].sum(1)
    return ~near[edges.argmin()]

"""The empty scene of stabilised, evenly lit frames (T, C, h, w), however seldom it is seen."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._operators.images import blur, resize, size_of
from ..._operators.linear import product
from ..._operators.statistics import median

_BLOCK = 8  # pixels
_DIFFERENT = 4.0  # times the usual distance between samples of the background
_GHOST = 1.15  # how much stronger its outline is in the scene than in the frame
_FEWEST_SAMPLES = 3  # frames that must show what lies behind a ghost
_FEWEST_PIXELS = 30  # in a ghost


def empty_scene(frames: Tensor, seen: Tensor, floor: float) -> Tensor:
    """(1, C, h, w). Differences under ``floor`` count as none."""
    scene, spread = _densest(frames, seen, floor)
    return _without_ghosts(scene, frames, seen, _DIFFERENT * spread)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(0, True) / weights.sum(0, True).clamp_min(1e-20)


def _densest(frames: Tensor, seen: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """In each block, the mode of the samples, and their usual distance from it.

    The mode has the least mean log distance to the others. So a look that comes back exactly wins
    over a commoner one that never does, as where a crowd hides the floor.
    """
    height, width = size = size_of(frames)
    padded = functional.pad(frames - frames[:1], (0, -width % _BLOCK, 0, -height % _BLOCK))
    blocks = padded.unfold(2, _BLOCK, _BLOCK).unfold(3, _BLOCK, _BLOCK).permute(2, 3, 0, 1, 4, 5)
    blocks = blocks.flatten(3)
    gram = product(blocks, blocks.mT) / blocks.shape[3]
    norms = gram.diagonal(dim1=2, dim2=3)
    squares = (norms[..., None] + norms[..., None, :] - 2 * gram).clamp_min(0) + floor**2
    cost = blur(squares.log().mean(3).permute(2, 0, 1)[None], 0.6)[0]
    near = squares.take_along_dim(cost.argmin(0)[..., None, None], 2)[:, :, 0].permute(2, 0, 1)
    typical = near.sort(0).values[max(len(near) // 8, 1)]
    weights = (typical / (typical + near)).pow(3)
    whole = resize(torch.cat([weights, typical[None].sqrt()])[:, None], size_of(padded))
    whole = whole[..., : size[0], : size[1]]
    return weighted_mean(frames, whole[:-1] * (seen + 1e-6)), whole[-1:]


def _without_ghosts(scene: Tensor, frames: Tensor, seen: Tensor, limit: Tensor) -> Tensor:
    """Replace what stood still for long enough to be the mode.

    Where a frame differs from the scene, the one that shows the region's outline holds the object.
    """
    from scipy import ndimage

    # Clipped, or the blur would carry a strong contrast beyond its outline.
    differs = (blur((frames - scene).abs_().amax(1, True).minimum(3 * limit), 0.8) > limit) & seen
    in_plane = np.zeros((3, 3, 3, 3), bool)
    in_plane[1, 1] = True
    labels, count = ndimage.label(differs.cpu().numpy(), in_plane)
    regions = torch.from_numpy(labels).to(frames.device)
    padded = functional.pad(differs, (1, 1, 1, 1), value=True)
    inner = padded[..., 2:, 1:-1] & padded[..., :-2, 1:-1]
    time, _, row, column = (
        (differs & ~(inner & padded[..., 1:-1, 2:] & padded[..., 1:-1, :-2])).nonzero().T
    )
    height, width = size_of(frames)
    rows = (row - 2).clamp_min(0), (row + 2).clamp_max(height - 1), row, row
    columns = column, column, (column - 2).clamp_min(0), (column + 2).clamp_max(width - 1)

    def outline(images: Tensor, index: Tensor) -> Tensor:
        up, down, left, right = (images[index, :, y, x] for y, x in zip(rows, columns, strict=True))
        edges = ((up - down).abs() + (left - right).abs()).sum(1).sqrt()
        return edges.new_zeros(count + 1).index_add_(0, regions[time, 0, row, column], edges)

    ghosts = outline(scene, 0 * time) > _GHOST * outline(frames, time)
    ghosts &= regions.flatten().bincount(minlength=count + 1) >= _FEWEST_PIXELS
    uncovered = ghosts[regions]
    wrong = (uncovered.sum(0) >= _FEWEST_SAMPLES)[0]
    if not wrong.any():
        return scene
    values = frames[:, :, wrong]
    valid = uncovered[:, :, wrong]
    behind = median(values, valid.expand_as(values), dim=0)[0]
    steady = (valid & ((values - behind).abs().amax(1, True) < limit[0][:, wrong] / 2)).sum(
        0
    ) >= _FEWEST_SAMPLES
    scene = scene.clone()
    scene[0][:, wrong] = behind.where(steady, scene[0][:, wrong])
    return scene

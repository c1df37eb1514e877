"""Moving and turning a part that lies anywhere on a plain ground into one pose.

Places are measured from an image's centre, in halves of its longer side. A pose is the affine
map, (B, 2, 3), from the aligned view to the image, as ``torch.nn.functional.affine_grid`` has it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._operators.images import blur, resize, size_of, to_grey
from ..._operators.statistics import median

_OUTLINE_SIDE = 96  # pixels
_VIEW_SIDE = 64  # pixels
_ANGLES = 120  # that are tried
_VIEW_RADIUS = 1.4  # of a view from the part's centre, which may be near one of its ends
_MARGIN = 0.1  # around the part
_PLAIN = 0.15  # of the part's contrast, by which a plain ground may vary
_MAX_MISMATCH_LEFT = 0.6  # by aligning, as a share of that before
_MIN_AGREEMENT = 0.6  # the median cosine between an aligned part and their mean


class Template(NamedTuple):
    """The usual part. Both are empty if the parts need no aligning, or allow none."""

    views: Tensor  # at every angle, (angles, side²)
    box: Tensor  # its centre and half sides, as (x, y), (2, 2)


def fit_template(outlines: Tensor) -> Template:
    centres = _centres(outlines)
    level = outlines.new_zeros(len(outlines))
    views = _views(outlines, centres, level)
    likeness = _normalised(views) @ _normalised(views).T
    typical = views[likeness.sum(1).argmax()][None]
    turns = torch.arange(_ANGLES).to(outlines) * (-math.tau / _ANGLES)
    for _ in range(3):
        # With its long axis level, the part fills its box.
        turned = _views(
            typical.expand(_ANGLES, -1, -1, -1), 0 * centres[:1], turns + _axis(typical), 1
        )
        angles = _angles(views, _normalised(turned))
        typical = _views(outlines, centres, angles).mean(0, keepdim=True)

    before = _agreement(_views(outlines, 0 * centres, level))
    after = _agreement(_views(outlines, centres, angles))
    peak = typical.abs().max()
    frame = outlines.abs().amax(0)[0] > 0  # where the square holds any image
    rim = frame & (functional.avg_pool2d(frame[None].to(outlines), 3, 1, 1)[0] < 0.99)
    is_plain = rim.any() and outlines[..., rim].abs().quantile(0.9, -1).median() < _PLAIN * peak
    if not (
        is_plain and after > _MIN_AGREEMENT and 1 - after < _MAX_MISMATCH_LEFT * (1 - before) - 0.01
    ):
        return Template(outlines.new_empty(0), outlines.new_empty(0))
    inside = _VIEW_RADIUS * _places(typical)[typical[0, 0].abs() > _PLAIN * peak]
    low = inside.amin(0) - _MARGIN
    high = inside.amax(0) + _MARGIN
    return Template(_normalised(turned), torch.stack([high + low, high - low]) / 2)


def find_poses(images: Tensor, template: Template) -> Tensor:
    outlines = outlines_of(images)
    centres = _centres(outlines)
    angles = _angles(_views(outlines, centres, 0 * centres[:, 0]), template.views)
    middle, halves = template.box
    turn = _rotations(angles)
    return _poses(turn * halves, centres + (turn * middle).sum(2), images)


def inverted(poses: Tensor) -> Tensor:
    a, b, x, c, d, y = poses.flatten(1).unbind(1)
    entries = torch.stack([d, -b, b * y - d * x, -c, a, c * x - a * y], 1)
    return (entries / (a * d - b * c)[:, None]).unflatten(1, (2, 3))


def warped(images: Tensor, poses: Tensor, size: tuple[int, int], padding: str = "border") -> Tensor:
    x, y = ((2 * torch.arange(side, device=poses.device) + 1) / side - 1 for side in size[::-1])
    across, down, shift = poses[:, None, None].unbind(-1)
    grid = across * x[:, None] + down * y[:, None, None] + shift
    return functional.grid_sample(images, grid, padding_mode=padding, align_corners=False)


def in_view(values: Tensor, poses: Tensor) -> Tensor:
    """Zero where an aligned view reaches beyond its image."""
    if not poses.shape[1]:
        return values
    whole = torch.ones_like(values[..., :1, :1]).expand(-1, -1, _VIEW_SIDE, _VIEW_SIDE)
    return values * warped(whole, poses, size_of(values), "zeros")


def outlines_of(images: Tensor) -> Tensor:
    """Small grey squares, in which the ground is zero."""
    height, width = size_of(images)
    left, top = (
        round(_OUTLINE_SIDE * (1 - side / max(height, width)) / 2) for side in (width, height)
    )
    size = max(_OUTLINE_SIDE - 2 * top, 1), max(_OUTLINE_SIDE - 2 * left, 1)
    grey = blur(to_grey(resize(images.detach(), size)), 1.0)
    edges = grey[..., 0, :], grey[..., -1, :], grey[..., 0], grey[..., -1]
    margins = left, _OUTLINE_SIDE - size[1] - left, top, _OUTLINE_SIDE - size[0] - top
    return functional.pad(grey - median(torch.cat(edges, -1))[..., None], margins)


def _places(images: Tensor) -> Tensor:
    """Each pixel's (x, y), (H, W, 2)."""
    size = size_of(images)
    y, x = (2 * torch.arange(side, device=images.device) + 1 - side for side in size)
    return torch.stack(torch.broadcast_tensors(x, y[:, None]), -1).to(images) / max(size)


def _weights(outlines: Tensor) -> Tensor:
    weights = outlines[:, 0, ..., None].square()
    return weights / weights.sum((1, 2), True).clamp_min(1e-20)


def _centres(outlines: Tensor) -> Tensor:
    return (_weights(outlines) * _places(outlines)).sum((1, 2))


def _axis(view: Tensor) -> Tensor:
    """The angle of a centred view's long axis."""
    x, y = _places(view).unbind(-1)
    weights = _weights(view)[0, ..., 0]
    return torch.atan2((weights * 2 * x * y).sum(), (weights * (x * x - y * y)).sum()) / 2


def _rotations(angles: Tensor) -> Tensor:
    cosines = angles.cos()
    sines = angles.sin()
    return torch.stack([cosines, -sines, sines, cosines], 1).unflatten(1, (2, 2))


def _poses(linear: Tensor, shifts: Tensor, images: Tensor) -> Tensor:
    height, width = size_of(images)
    x, y = torch.cat([linear, shifts.expand_as(linear[..., 0])[..., None]], 2).unbind(1)
    return max(height, width) * torch.stack([x / width, y / height], 1)


def _views(
    outlines: Tensor, centres: Tensor, angles: Tensor, radius: float = _VIEW_RADIUS
) -> Tensor:
    poses = _poses(radius * _rotations(angles), centres, outlines)
    return warped(outlines, poses, (_VIEW_SIDE, _VIEW_SIDE), "zeros")


def _normalised(views: Tensor) -> Tensor:
    return functional.normalize(views.flatten(1), dim=1)


def _agreement(views: Tensor) -> Tensor:
    return (_normalised(views) @ _normalised(views.mean(0, keepdim=True)).T).median()


def _angles(views: Tensor, turned: Tensor) -> Tensor:
    """The best template's, moved to the top of a parabola through its neighbours."""
    match = _normalised(views) @ turned.T
    best = match.argmax(1, keepdim=True)
    before, peak, after = (match.gather(1, (best + step) % _ANGLES) for step in (-1, 0, 1))
    between = (after - before) / (2 * (2 * peak - before - after)).clamp_min(1e-9)
    return (best + between)[:, 0] * (math.tau / _ANGLES)

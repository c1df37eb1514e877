"""Random changes to a batch of images (B, 3, H, W) in [0, 1] and their masks (B, 1, H, W)."""

import torch
from torch import Tensor
from torch.nn import functional

from .._media.reading.masks import IGNORED
from .._operators.images import to_grey


def _uniform(like: Tensor, low: float, high: float, *shape: int) -> Tensor:
    return like.new_empty(len(like), *shape).uniform_(low, high)


def _view(pairs: Tensor, zoom: Tensor, centre: Tensor, tilt: float) -> Tensor:
    """Resample with a random mirror, aspect and tilt; ``zoom`` is the share of a side in view."""
    angle = _uniform(pairs, -tilt, tilt)
    turn = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(-1, 2, 2)
    sides = zoom[:, None] * _uniform(pairs, 0.85, 1.15, 2)
    sides[:, 0] *= _uniform(pairs, -1, 1).sign()
    matrices = torch.cat([turn * sides[:, None], centre[..., None]], 2)
    grid = functional.affine_grid(matrices, list(pairs.shape), align_corners=False)
    return functional.grid_sample(pairs, grid, padding_mode="reflection", align_corners=False)


def _recolour(images: Tensor) -> Tensor:
    order = _uniform(images, 0, 1, 3, 1, 1).argsort(1).expand_as(images)
    images = images.gather(1, order).where(_uniform(images, 0, 1, 1, 1, 1) < 0.4, images)
    images = torch.lerp(to_grey(images), images, _uniform(images, 0.1, 1.2, 1, 1, 1))
    images = (images * _uniform(images, 0.8, 1.1, 3, 1, 1)).clamp(1e-4, 1)
    return images ** _uniform(images, -0.5, 0.5, 1, 1, 1).exp()


def augment(images: Tensor, masks: Tensor) -> tuple[Tensor, Tensor]:
    """Crop, mirror, tilt and recolour, and move some objects onto another image's corner."""
    pairs = torch.cat([images, masks.clamp_min(0), (masks < 0).to(masks)], 1)
    front = _view(pairs, _uniform(pairs, 0.6, 1.15), _uniform(pairs, -0.2, 0.2, 2), 0.3)
    corners = 0.75 * _uniform(pairs, -1, 1, 2).sign()
    back = _view(pairs.roll(1, 0), _uniform(pairs, 0.4, 0.7), corners, 0.1)
    # A corner that shows part of its own object would be a wrong label.
    clear = back[:, 3:].sum(1, True).mean((2, 3), keepdim=True) < 0.02
    moved = clear & (_uniform(pairs, 0, 1, 1, 1, 1) < 0.5)
    images = torch.lerp(back[:, :3], front[:, :3], front[:, 3:4]).where(moved, front[:, :3])
    return _recolour(images), front[:, 3:4].masked_fill(front[:, 4:] > 0.5, IGNORED)

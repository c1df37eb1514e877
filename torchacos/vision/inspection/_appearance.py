"""What sound patches look like: clusters of like patches, each with a robust covariance.

Pooling patches by likeness, and not by position, serves shaped parts and textures alike.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._base.numerics import root
from ..._operators.linear import product
from ..._operators.statistics import median

_CLUSTERS = 32
_LLOYD_ROUNDS = 12  # of k-means
_MOST_PATCHES = 2**15  # that k-means sees
_LEAST_PRESENCE = 0.4  # A cluster that fewer parts show is a defect.
_TRIMMING_ROUNDS = 2
_POOLED_SHARE = 0.7  # of the pooled covariance in each cluster's
_RIDGE = 0.3  # times the pooled covariance's mean variance
_PLACE_RADIUS = 2  # cells, by which a cluster may move
_OUT_OF_PLACE = 0.1  # as a share of a cluster's presence where it is commonest
_IMAGES_COMPARED = 8
_MIN_DISTANCE_RATIO = 1.4  # the best match in other images, over the best in the same
_MIN_DISTANCE = 0.3  # of that match, over the patches' spread


class Appearance(NamedTuple):
    centres: Tensor  # (clusters, m)
    whiteners: Tensor  # (clusters, m, m)
    expected: Tensor  # 1 where a cluster may lie, (clusters, h, w)


def fit_appearance(
    grids: Tensor,
    stream: np.random.RandomState,
    clusters: int = _CLUSTERS,
    rounds: int = _TRIMMING_ROUNDS,
) -> Appearance:
    """From the sketched features of many parts, (N, m, h, w)."""
    patches = grids.flatten(2).mT.contiguous()
    order = torch.from_numpy(stream.permutation(patches[..., 0].numel())[:_MOST_PATCHES])
    centres = _k_means(patches.flatten(0, 1)[order.to(grids.device)], clusters)
    presence = _members(patches, centres).amax(1).mean(0)
    centres = centres[presence >= min(_LEAST_PRESENCE, float(presence.max()))]
    members = _members(patches, centres).mT
    members = members[:, members.sum((0, 2)) > 0]
    expected = _expected(members.unflatten(2, grids.shape[2:]))
    return Appearance(*_trimmed_fit(patches, members.transpose(0, 1) > 0, rounds), expected)


def distances(grids: Tensor, appearance: Appearance) -> Tensor:
    """Mahalanobis distances from the nearest cluster that may lie at each place, (B, 1, h, w)."""
    centres, whiteners, expected = appearance
    columns = grids.flatten(2)
    apart = product(whiteners.flatten(0, 1), columns).unflatten(1, centres.shape)
    squares = (apart - product(whiteners, centres[..., None])).square().sum(2)
    nearest = squares.where(expected.flatten(1) > 0.5, torch.inf).amin(1, keepdim=True)
    return root(nearest).unflatten(2, grids.shape[2:])


def _members(patches: Tensor, centres: Tensor) -> Tensor:
    """One-hot rows (..., clusters), since summing by products is deterministic on a GPU."""
    nearest = (centres.square().sum(1) - 2 * product(patches, centres.T)).argmin(-1)
    return functional.one_hot(nearest, len(centres)).to(patches)


def _k_means(sample: Tensor, clusters: int) -> Tensor:
    centres = sample[:clusters]
    for _ in range(_LLOYD_ROUNDS):
        members = _members(sample, centres)
        counts = members.sum(0)[:, None]
        centres = (product(members.T, sample) / counts.clamp_min(1)).where(counts > 0, centres)
    return centres


def _trimmed_fit(patches: Tensor, members: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """Fit, leave out what is further off than the usual part's furthest patch, and fit again.

    That keeps a rare look that every part has, such as a screw's tip.
    """
    clusters = kept = [patches[inside] for inside in members]
    for _ in range(rounds):
        fitted = zip(clusters, members, *_gaussians(kept), strict=True)
        kept = []
        for rows, inside, centre, whitener in fitted:
            sizes = product(rows - centre, whitener.T).norm(dim=1)
            furthest = torch.zeros_like(patches[..., 0]).masked_scatter(inside, sizes).amax(1)
            kept.append(rows[sizes <= median(furthest).maximum(median(sizes))])
    return _gaussians(kept)


def _gaussians(clusters: list[Tensor]) -> tuple[Tensor, Tensor]:
    centres = torch.stack([rows.mean(0) for rows in clusters])
    offsets = (rows - centre for rows, centre in zip(clusters, centres, strict=True))
    scatters = torch.stack([product(rows.T, rows) for rows in offsets]).cpu().double()
    counts = torch.tensor([len(rows) for rows in clusters])[:, None, None]
    pooled = scatters.sum(0) / counts.sum()
    identity = torch.eye(centres.shape[1]).double()
    # Parts that are all alike must not make rounding errors count.
    ridge = _RIDGE * pooled.diagonal().mean() + 1e-6 * float(centres.square().mean()) + 1e-30
    factors = torch.linalg.cholesky(
        torch.lerp(scatters / counts, pooled, _POOLED_SHARE) + ridge * identity
    )
    return centres, torch.linalg.solve_triangular(factors, identity, upper=False).to(centres)


def _expected(places: Tensor) -> Tensor:
    """A cluster may lie where it is not far rarer than at its usual place."""
    presence = functional.max_pool2d(places, 2 * _PLACE_RADIUS + 1, 1, _PLACE_RADIUS).mean(0)
    is_common = presence >= _OUT_OF_PLACE * presence.amax((1, 2), keepdim=True)
    return (is_common | (presence == presence.amax(0))).to(places)


def are_unrelated(grids: Tensor) -> bool:
    """Whether patches find far better matches in their own image than in some of the others."""
    patches = grids[:: max(len(grids) // _IMAGES_COMPARED, 1)][:_IMAGES_COMPARED].flatten(2).mT
    patches = patches - patches.mean((0, 1))
    own = []
    others = []
    for at, image in enumerate(patches):
        apart = torch.cdist(image[:: max(len(image) // 128, 1)][None], patches)
        own.append(apart[at].topk(min(2, len(image)), largest=False).values[:, -1])
        others.append(torch.cat([apart[:at], apart[at + 1 :]]).amin((0, 2)))
    near, far, spread = map(
        median, (torch.cat(own), torch.cat(others), patches.norm(dim=2).ravel())
    )
    return bool((far > _MIN_DISTANCE_RATIO * near) & (far > _MIN_DISTANCE * spread))

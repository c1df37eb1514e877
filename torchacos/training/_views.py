"""Augmented views of labelled images: crops of photographs, and windows at their own scale."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import Dataset
from tqdm import trange

from .._media.reading.masks import resized_target
from .._operators.images import resize, size_of, to_float, to_grey
from ._image_data import LabelledImages, check_unit_range

_SQUARE_SIDE = 308  # pixels, as the features of ``objects-hq`` take them
_WINDOW_CELLS = 20
_LARGEST_KEPT = 560  # side of a window, which is twice what the backbone sees of it
_ON_A_LABEL = 0.6  # the share of windows that are put over a labelled pixel
# How often a photograph's view is of each kind. The rest are mild crops.
_CUTTING = 0.27
_CLOSE = 0.1
_EMPTY = 0.1
_PASTED = 0.05
_BUST = 0.4  # of the views of a tall subject
_TALL = 1.25  # its height over its width
_DIMMED = 0.2, 0.6  # of the other views, and of busts
_TRIES = 40

Pair = tuple[Tensor, Tensor]  # an image (3, H, W) and its target (1, H, W)
Random = np.random.Generator


def _random_box(size: tuple[int, int], low: float, high: float, random: Random) -> tuple[Any, ...]:
    shares = random.uniform(low, high) * np.exp(random.uniform(-0.2, 0.2, 2))
    height, width = (shares.clip(0, 1) * size).clip(1).astype(int)
    top = random.integers(size[0] - height + 1)
    left = random.integers(size[1] - width + 1)
    return ..., slice(top, top + height), slice(left, left + width)


def _chosen_box(target: Tensor, random: Random) -> tuple[Any, ...]:
    """One that cuts the subject, that it fills, that misses it, or else a mild crop."""
    subject = (target > 0.5).numpy()
    kind = random.random()
    area = max(subject.sum(), 1)
    for _ in range(_TRIES):
        if kind < _CUTTING:
            box = _random_box(size_of(target), 0.45, 0.9, random)
            is_right = 0.35 < subject[box].sum() / area < 0.9
        elif kind < _CUTTING + _CLOSE:
            box = _random_box(size_of(target), 0.3, 0.7, random)
            is_right = 0.45 < subject[box].mean() < 0.85 and subject[box].sum() > 0.35 * area
        elif kind < _CUTTING + _CLOSE + _EMPTY:
            box = _random_box(size_of(target), 0.25, 0.6, random)
            is_right = not subject[box].any()
        else:
            break
        if is_right:
            return box
    return _random_box(size_of(target), 0.8, 1.1, random)


def _bust_box(target: Tensor, random: Random) -> tuple[Any, ...] | None:
    """The top of a tall subject, cut as in a portrait, of which labelled sets have few."""
    subject = (target[0] > 0.5).numpy()
    rows = np.flatnonzero(subject.any(1))
    columns = np.flatnonzero(subject.any(0))
    if len(rows) <= _TALL * len(columns) or random.random() > _BUST:
        return None
    height = len(rows) * random.uniform(0.35, 0.7)
    bottom = rows[0] + math.ceil(height)
    shown = np.flatnonzero(subject[:bottom].any(0))
    width = max(len(shown) * random.uniform(0.95, 1.5), 0.8 * height)
    top = max(int(rows[0] - height * random.uniform(0.03, 0.3)), 0)
    left = max(int(shown.mean() - width * random.uniform(0.4, 0.6)), 0)
    return ..., slice(top, bottom), slice(left, left + math.ceil(width))


def _dimmed(pair: Pair, random: Random) -> Pair:
    """The subject below some height in dark grey, or else only bright things would be subjects."""
    image, target = pair
    rows = (target[0] > 0.5).any(1).nonzero()[:, 0].tolist() or [0]
    start = rows[0] + random.uniform(0, 0.55) * (rows[-1] - rows[0])
    down, across = (torch.arange(side) for side in size_of(target))
    edge = start + random.uniform(-0.2, 0.4) * (across - len(across) / 2).abs()
    cover = target.clamp_min(0) * ((down[:, None] - edge) / 3).sigmoid()
    dark = to_grey(image).lerp(image, random.uniform(0, 0.6)) * random.uniform(0.08, 0.45)
    return image.lerp(dark, cover), target


def _square(pair: Pair, side: int = _SQUARE_SIDE) -> Pair:
    image, target = pair
    return resize(to_float(image)[None], (side, side))[0], resized_target(target, (side, side))


def _with_pasted_subject(pair: Pair, other: Pair, random: Random) -> Pair:
    """Few photographs have several subjects, or small ones."""
    side = int(_SQUARE_SIDE * random.uniform(0.45, 0.8))
    top, left = (int(each) for each in random.integers(_SQUARE_SIDE - side + 1, size=2))
    edges = left, _SQUARE_SIDE - side - left, top, _SQUARE_SIDE - side - top
    image, cover = (functional.pad(each, edges).clamp(0, 1) for each in _square(other, side))
    return pair[0].lerp(image, cover), pair[1].maximum(cover).where(cover > 0, pair[1])


def _window(pair: Pair, side: int, random: Random) -> Pair:
    """A square at about the image's own scale. Beyond the image it is mirrored."""
    size = np.array(size_of(pair[0]))
    labelled = (pair[1][0] > 0.5).nonzero().numpy()
    reach = side * math.exp(random.uniform(-0.25, 0.25))
    centre = random.uniform(0, size)
    if len(labelled) and random.random() < _ON_A_LABEL:
        centre = random.choice(labelled) + random.uniform(-0.4, 0.4, 2) * reach
    margin = np.minimum(reach, size) / 2
    corner = centre.clip(margin, size - margin) - reach / 2
    rows, columns = (
        _mirrored(torch.arange(int(reach)) + round(start), length)
        for start, length in zip(corner, size, strict=True)
    )
    image, target = (each[:, rows][:, :, columns] for each in pair)
    upright = _square((image, target), side)
    return (upright[0].flip(1), upright[1].flip(1)) if random.random() < 0.5 else upright


def _mirrored(places: Tensor, length: int) -> Tensor:
    folded = places % (2 * length)
    return folded.minimum(2 * length - 1 - folded)


def _recoloured(image: Tensor, random: Random) -> Tensor:
    """So that a dull subject is one too."""
    saturation = 0.0 if random.random() < 0.1 else random.uniform(0.3, 1.2)
    image = to_grey(image).lerp(image, saturation).clamp(1e-4, 1)
    return image ** math.exp(random.uniform(-0.35, 0.35))


def _as_bytes(image: Tensor) -> Tensor:
    return (255 * image.clamp(0, 1)).round().byte()


class Views(Dataset[dict[str, Any]]):
    """All are made at once and then kept, so that each image is read once."""

    def __init__(self, images: LabelledImages, views: int, cell: float | None, seed: int) -> None:
        self.cell = cell
        self.seed = seed
        self.count = len(images)
        self.kept: dict[int, Pair] = {}
        self.first_key = int(np.random.default_rng().integers(2**62))  # unlike any other data's
        for place in trange(self.count, desc="views", unit=" images", delay=2, leave=False):
            whole, labels = images[place]
            check_unit_range(whole, "ViewData")
            for index in range(place, views * self.count, self.count):
                image, target = self._view(index, (whole.expand(3, -1, -1), labels))
                self.kept[index] = _as_bytes(image), target.half()

    def __len__(self) -> int:
        return len(self.kept)

    def __getitem__(self, index: int) -> dict[str, Any]:
        image, target = self.kept[index]
        if self.cell is not None and (side := round(_WINDOW_CELLS * self.cell)) > _LARGEST_KEPT:
            image, target = _square((image, target.float()), side)
            image = _as_bytes(image)
        return {"image": image, "mask": target.float(), "feature_key": self.first_key + index}

    def _view(self, index: int, pair: Pair) -> Pair:
        random = np.random.default_rng([self.seed, index])
        if self.cell is not None:
            image, target = _window(pair, round(_WINDOW_CELLS * self.cell), random)
            if image.shape[1] > _LARGEST_KEPT:
                image, target = _square((image, target), _LARGEST_KEPT)
        elif index < self.count:
            return _square(pair)
        else:
            image, target = self._crop(pair, index % self.count, random)
        image = _recoloured(image, random) if random.random() < 0.6 else image
        return (image.flip(2), target.flip(2)) if random.random() < 0.5 else (image, target)

    def _crop(self, pair: Pair, place: int, random: Random) -> Pair:
        bust = _bust_box(pair[1], random)
        box = bust or _chosen_box(pair[1], random)
        view = _square((pair[0][box], pair[1][box]))
        if random.random() < _DIMMED[bust is not None]:
            view = _dimmed(view, random)
        if random.random() < _PASTED:
            image, target = self.kept[int(random.integers(place + 1))]  # whole, and made already
            view = _with_pasted_subject(view, (image, target.float()), random)
        return view

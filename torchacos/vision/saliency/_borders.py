"""Telling a picture from what surrounds it: a frame, a letterbox, a flat fill or transparency."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._media.reading.pictures import Picture
from ..features._patch_image import PatchImage
from ..features._patches import GreyPatches

_FLAT = 2.5  # a flat fill's own noise, in levels of 255
_DIFFERENT = 10  # the least that differs from a fill despite JPEG
_RINGING = 8  # pixels
_FILLED = 0.7  # of a line, for it to be the picture's edge
_MIN_FRAMED_AREA = 0.3  # a smaller share of the image is an object on a background
_MIN_PART_AREA_ON_BLACK_OR_WHITE = 0.04
_MIN_PART_AREA = 0.15


class Prepared(NamedTuple):
    pixels: Tensor
    valid: Tensor | None  # what the model may look at
    shown: Tensor | None  # what may have a score, though the rest is seen as background


def prepare(picture: Picture, model: Any) -> Prepared:
    """Leave out what is no data. What that is depends on what the ``Saliency`` looks for."""
    if isinstance(model.features, GreyPatches):  # the paper's recipe
        return Prepared(picture.over(1), picture.valid, None)
    if isinstance(model.features, PatchImage):  # a flat sky is no frame
        opaque = None if picture.alpha is None else picture.alpha > 0
        return Prepared(picture.pixels, opaque if picture.valid is None else picture.valid, None)
    finds_objects = _finds_objects(model)
    valid = picture.valid
    if picture.alpha is not None:
        opaque = picture.alpha > picture.alpha.max() / 2
        if finds_objects and _is_cut_out(picture.pixels, opaque[0].numpy()):
            light = picture.pixels[:, opaque[0]].float().mean() > 0.6 * _white(picture.pixels)
            return Prepared(picture.over(0 if light else 1), valid, picture.alpha > 0)
        valid = opaque if valid is None else valid & opaque
    if model.trims_frames and (valid is None or _is_box(valid[0].numpy())):
        inside = _inside_border(picture.pixels, valid, finds_objects)
        valid = valid if inside is None else torch.from_numpy(inside)[None]
    return Prepared(picture.pixels, None if valid is None or valid.all() else valid, None)


def _finds_objects(model: Any) -> bool:
    """A model that works at the scale of the pixels is one for defects."""
    return model.border > 0 or (model.weighting is not None and model.tile is None)


def _white(pixels: Tensor) -> float:
    return 1.0 if pixels.is_floating_point() else 255.0


def _box(inside: np.ndarray) -> tuple[slice, slice]:
    rows = np.flatnonzero(inside.any(1))
    columns = np.flatnonzero(inside.any(0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _is_box(inside: np.ndarray) -> bool:
    return bool(inside.any() and inside[_box(inside)].all())


def _outline(values: np.ndarray) -> list[np.ndarray]:
    return [values[0], values[-1], values[:, 0], values[:, -1]]


def _is_cut_out(pixels: Tensor, opaque: np.ndarray) -> bool:
    if np.concatenate(_outline(opaque)).mean() > 0.5:
        return False  # holes, or rounded corners
    varied = pixels[:, torch.from_numpy(opaque)].float().std(1).max() > 0.03 * _white(pixels)
    return not (varied and opaque[_box(opaque)].mean() > 0.95 and opaque.mean() >= _MIN_FRAMED_AREA)


def _inside_border(pixels: Tensor, valid: Tensor | None, finds_objects: bool) -> np.ndarray | None:
    values = pixels.permute(1, 2, 0).numpy()
    level = _white(pixels) / 255
    inside = np.zeros(values.shape[:2], bool)
    box = (
        (slice(0, len(values)), slice(0, values.shape[1]))
        if valid is None
        else _box(valid[0].numpy())
    )
    whole = values[box].shape
    for _ in range(3):  # a frame may lie within another
        inner = _framed(values[box], level, finds_objects)
        if inner is None:
            break
        rows, columns = (
            slice(a.start + b.start, a.start + b.stop) for a, b in zip(box, inner, strict=True)
        )
        box = rows, columns
    part = None if finds_objects else _part_on_fill(values[box], level)
    if part is None and values[box].shape == whole:
        return None
    inside[box] = True if part is None else part
    return inside


def _distance(values: np.ndarray, colour: np.ndarray, level: float) -> np.ndarray:
    """From a colour, in whole levels, a strip at a time."""
    strips = np.array_split(values, max(values.size // 2**22, 1))
    bands = range(values.shape[-1])
    parts = [
        np.max([np.abs(strip[..., at] - np.float32(colour[at])) for at in bands], 0)
        for strip in strips
    ]
    return np.concatenate([(part / level + 0.5).clip(0, 255).astype(np.uint8) for part in parts])


def _is_plain(values: np.ndarray, level: float) -> bool:
    some = values.reshape(-1, values.shape[-1])[::7].astype(np.float32)
    return bool(np.abs(some - np.median(some, 0)).mean() < _FLAT / 2 * level)


def _framed(values: np.ndarray, level: float, finds_objects: bool) -> tuple[slice, slice] | None:
    """The rectangle of picture inside flat margins, if it has straight, sharp edges."""
    if min(values.shape[:2]) < 4 * _RINGING:
        return None
    lines = [line[::3].astype(np.float32) for line in _outline(values)]
    flat = [
        line.mean(0)
        for line in lines
        if np.abs(line - line[len(line) // 2]).mean() <= _FLAT * level
    ]
    if not flat:
        return None
    distance = _distance(values, flat[0], level)
    different = distance > _DIFFERENT
    spans = [
        np.flatnonzero(shares > shares.max() / 4)
        for shares in (different.mean(1), different.mean(0))
    ]
    if min(map(len, spans)) < 2 * _RINGING:
        return None
    rows, columns = (slice(span[0], span[-1] + 1) for span in spans)
    sides = [
        distance[:, columns],
        distance[::-1, columns],
        distance[rows].T,
        distance[rows].T[::-1],
    ]
    margins, sharp = zip(*map(_margin, sides), strict=True)
    # A side where the picture has the frame's colour is taken to be like the one across from it.
    top, bottom, left, right = margins
    opposites = bottom, top, right, left
    top, bottom, left, right = (
        own if is_sharp else min(own, opposite)
        for own, opposite, is_sharp in zip(margins, opposites, sharp, strict=True)
    )
    box = slice(top, len(values) - bottom), slice(left, values.shape[1] - right)
    share = values[box].size / values.size
    trimmed = sum(margin > 0 for margin in margins)
    if not any(sharp) or 2 * sum(sharp) < trimmed or not share or _is_plain(values[box], level):
        return None
    if not ((top and bottom) or (left and right)):  # alone, it may be a stripe
        fills = [
            side[: max(own - _RINGING, 2)] for side, own in zip(sides, margins, strict=True) if own
        ]
        if max(margins) < _RINGING or max(fill.mean() for fill in fills) > _FLAT / 4:
            return None
    if finds_objects and trimmed > 2:
        centred = min(abs(top - bottom), abs(left - right)) <= 2 + 0.01 * max(values.shape)
        is_frame = sum(sharp) > 2 or max(top, left) < 0.15 * len(values)
        return box if share >= _MIN_FRAMED_AREA and centred and is_frame else None
    return box if share >= _least_part(flat[0] / level) else None


def _margin(distance: np.ndarray) -> tuple[int, bool]:
    """How many leading lines are flat, and whether the picture then starts all at once."""
    shares = (distance > _DIFFERENT).mean(1)
    first = int(np.argmax(shares > 0.25))
    noise = _FLAT if first > 2 * _RINGING else 0.7 * _DIFFERENT  # a thin margin rings throughout
    if first == 0 or np.median(distance[: max(first - _RINGING, 1)]) > noise:
        return 0, False
    near = slice(first, first + _RINGING + 1)
    rises = np.diff(np.median(distance[first - 1 : near.stop], 1))
    sharp = shares[near].max() >= _FILLED and rises.max() > _DIFFERENT / 2
    return first + (int(np.argmax(rises >= rises.max() / 2)) if sharp else 0), bool(sharp)


def _least_part(colour: np.ndarray) -> float:
    return (
        _MIN_PART_AREA_ON_BLACK_OR_WHITE
        if colour.max() < 5 or colour.min() > 250
        else _MIN_PART_AREA
    )


def _part_on_fill(values: np.ndarray, level: float) -> np.ndarray | None:
    """A textured part of any shape, on a flat fill that holds two corners or more."""
    corners = np.stack([values[::y, ::x][:3, :3] for y in (1, -1) for x in (1, -1)]).astype(
        np.float32
    )
    corners = corners.reshape(4, -1, values.shape[2])
    flat = corners[np.ptp(corners, 1).max(1) <= level, 0]
    alike = (np.abs(flat[:, None] - flat).max(2) <= _FLAT * level).sum(1)
    if len(flat) < 2 or alike.max() < 2:
        return None
    from scipy import ndimage

    colour = flat[alike.argmax()]
    distance = _distance(values, colour, level)
    cores = ndimage.maximum_filter(distance, 3) <= _FLAT
    if np.concatenate(_outline(cores)).mean() < 0.15:
        return None
    regions, _ = ndimage.label(cores)
    outer = np.zeros(regions.max() + 1, bool)
    outer[np.concatenate(_outline(regions))] = True
    fill = outer[regions] & cores
    if (~fill).mean() < _least_part(colour / level):
        return None
    contrast = np.median(distance[~fill][::5])
    fill = ndimage.binary_dilation(fill, iterations=2 * _RINGING, mask=distance < contrast / 2)
    part = ~ndimage.maximum_filter(fill, 5)
    solid = part.mean() >= max(_least_part(colour / level), 0.6 * (~fill).mean())
    return (
        part if solid and contrast > 2 * _DIFFERENT and not _is_plain(values[part], level) else None
    )

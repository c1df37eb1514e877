"""What the values in mask files mean, which is decided once for a whole set."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps

from ..._base.diagnostics import DataWarning
from ..reading.masks import IGNORED, is_matting_trimap, is_pet_trimap
from ..reading.pictures import naming, opened
from ..reading.tiff import read_tiff
from .labels import Choice, chosen, listed

_COLOUR = 1 << 24  # is added to 0xRRGGBB, so that no colour is taken for a number
_WHITE = 255
_VOID = 255  # among class labels, as PASCAL VOC and Cityscapes have it
_HIGHEST_BESIDE_VOID = 63
_SOFT = 0.35  # the share of middle values that lie between a lower and a higher neighbour
_MOST_COLOURS = 1024
_SURROUNDING = 0.95  # of a mask's outline
_REMEDY = "name the subject's with --classes (classes= in Python)"


class Values(NamedTuple):
    labels: np.ndarray  # (H, W): numbers, or colours; negative where there is no value
    levels: np.ndarray  # the same as amounts, in case the mask has soft edges
    is_lossy: bool = False
    is_indexed: bool = False


def read_values(path: Path, max_pixels: int) -> Values:
    with naming(path) as is_tiff:
        raster = read_tiff(path, max_pixels) if is_tiff else ""
        if not isinstance(raster, str) and raster.values.dtype != np.uint8:
            return _of_bands(np.nan_to_num(raster.values.astype(np.float32), nan=IGNORED))
        with opened(path, max_pixels) as image:
            is_lossy = image.format in ("JPEG", "MPO", "AVIF", "HEIF")
            ImageOps.exif_transpose(image, in_place=True)
            return _of_image(image)._replace(is_lossy=is_lossy)


def _of_image(image: Image.Image) -> Values:
    if image.mode in ("L", "F") or image.mode.startswith("I"):
        return _of_bands(np.array(image)[..., None])
    if image.mode == "P" and _has_class_palette(image):
        indices = np.array(image)
        return Values(indices, indices, is_indexed=True)
    if not image.has_transparency_data:
        return _of_bands(np.array(image.convert("RGB")))
    pixels = np.array(image.convert("RGBA"))
    colours, alpha = pixels[..., :3], pixels[..., 3]
    if alpha.min() == alpha.max():  # some programs leave it all zero
        is_blank = alpha.max() == 0 and colours.min() == colours.max()
        return _of_bands(np.zeros_like(colours) if is_blank else colours)
    shown = np.unique(_of_bands(colours).labels[alpha > alpha.max() / 2])
    is_drawn_on_black = shown.tolist() == [0, _WHITE]
    return _of_bands(colours * (alpha > 0)[..., None] if is_drawn_on_black else alpha[..., None])


def _has_class_palette(image: Image.Image) -> bool:
    """And not one that a program made of a picture's colours, in any order."""
    palette = np.zeros((256, 3), np.uint8)
    stated = np.reshape(image.getpalette() or [], (-1, 3))
    palette[: len(stated)] = stated
    used = np.unique(np.array(image))
    colours = palette[used]
    if not colours.any():
        return "transparency" not in image.info
    is_grey = (colours.min(1) == colours.max(1)).all()
    has_black_elsewhere = bool((~colours.any(1) & (used > 0)).any()) and palette[0].any()
    return not (is_grey or has_black_elsewhere)


def _of_bands(bands: np.ndarray) -> Values:
    levels = bands.max(2)
    if bands.shape[2] != 3 or bands.dtype != np.uint8:
        return Values(levels, levels)
    red, green, blue = bands.astype(np.int32).transpose(2, 0, 1)
    is_grey = (red == green) & (green == blue)
    return Values(np.where(is_grey, red, _COLOUR | red << 16 | green << 8 | blue), levels)


class Survey(NamedTuple):
    """What one file shows of its set's meaning."""

    labels: frozenset[float]
    peak: float
    middle: int  # pixels that are neither its lowest nor its highest
    between: int  # those of them with a lower and a higher neighbour
    is_soft: bool  # whatever the others are
    trimap: str
    outline: float | None  # the label that surrounds the rest


def survey(values: Values) -> Survey:
    from scipy import ndimage

    labels, levels = values[:2]
    present = np.unique(labels[labels >= 0])
    middle = between = 0
    trimap = ""
    if len(present) > 2:
        is_middle = (levels > max(levels.min(), 0)) & (levels < levels.max())
        has_lower = ndimage.minimum_filter(levels, 3) < levels
        has_higher = ndimage.maximum_filter(levels, 3) > levels
        middle = int(is_middle.sum())
        between = 0 if values.is_indexed else int((is_middle & has_lower & has_higher).sum())
    if len(present) == 3:
        numbers = torch.from_numpy(labels.astype(np.float32))
        trimap = (
            "pets" if is_pet_trimap(numbers) else "matting" if is_matting_trimap(numbers) else ""
        )
    has_shades = (present % 1).any() or (present >= _COLOUR).sum() > _MOST_COLOURS
    edge = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    usual = np.sort(edge)[len(edge) // 2]
    is_surrounded = len(present) > 1 and (edge == usual).mean() >= _SURROUNDING
    return Survey(
        frozenset(present[: 2**16].tolist()),
        float(levels.max()),
        middle,
        between,
        bool(has_shades or (values.is_lossy and len(present) > 2)),
        trimap,
        float(usual) if is_surrounded else None,
    )


class Meaning(NamedTuple):
    subjects: dict[int, str]
    void: set[int]
    half: float | None = None  # of masks with soft edges: the level that parts the two sides
    is_inverted: bool = False

    def target(self, values: Values) -> np.ndarray:
        labels, levels = values[:2]
        if self.half is None:
            subject = np.isin(labels, list(self.subjects))
        else:
            subject = (
                levels > self._half_for(float(levels.max()), values.is_lossy)
            ) ^ self.is_inverted
        is_void = np.isin(labels, list(self.void)) | (labels < 0)
        return np.where(is_void, np.float32(IGNORED), subject)

    def _half_for(self, peak: float, is_lossy: bool) -> float:
        """A set may mix masks from 0 to 1 with masks from 0 to 255."""
        assert self.half is not None
        return 0.5 if peak <= 1 < self.half and not is_lossy else self.half

    def marks(self, seen: Survey) -> bool:
        if self.half is None:
            return not seen.labels.isdisjoint(self.subjects)
        if self.is_inverted:
            return min(seen.labels) <= self.half
        return seen.peak > self._half_for(seen.peak, seen.is_soft)


def meaning_of(
    surveys: Sequence[Survey], names: dict[int, str], choice: Choice, where: object
) -> Meaning:
    """``names`` are those that the set states for its labels."""
    trimaps = {each.trimap for each in surveys}
    between = sum(each.between for each in surveys if not each.trimap)
    has_soft_edges = between > _SOFT * sum(each.middle for each in surveys)
    if has_soft_edges or _has_lifted_black(surveys) or any(each.is_soft for each in surveys):
        return _of_soft_masks(surveys, choice, where)
    present = sorted({int(label) for each in surveys for label in each.labels})
    names = {label: _name_of(label) for label in present} | names
    if choice.void is not None:
        void = chosen(choice.void, names, "void")
    else:
        void = _usual_void(surveys, present, trimaps, names)
    if choice.classes is not None:
        subjects = chosen(choice.classes, names, "classes")
    elif "pets" in trimaps and set(present) <= {1, 2, 3}:
        subjects = {1}
    else:
        rest = [label for label in present if label not in void]
        subjects = set(rest) - {_background(surveys, rest, names, where)}
    return Meaning({label: names[label] for label in sorted(subjects)}, void - subjects)


def _has_lifted_black(surveys: Sequence[Survey]) -> bool:
    """Whether some mask is of a dark and a light grey, as a video's range of levels leaves it."""
    classes = {label for each in surveys if 0 in each.labels for label in each.labels}
    pairs = (sorted(each.labels) for each in surveys if len(each.labels) == 2)
    return any(
        dark not in classes and max(2 * dark, _HIGHEST_BESIDE_VOID) < light < _COLOUR
        for dark, light in pairs
    )


def _name_of(label: int) -> str:
    return f"#{label - _COLOUR:06x}" if label >= _COLOUR else str(label)


def _of_soft_masks(surveys: Sequence[Survey], choice: Choice, where: object) -> Meaning:
    peak = max(each.peak for each in surveys)
    names = {0: "0", round(peak): f"{peak:g}"}
    if choice.classes is None:
        _check_not_inverted(surveys, peak / 2, where)
    if choice.classes is not None and chosen(choice.classes, names, "classes") == {0}:
        return Meaning({0: f"levels up to {peak / 2:g}"}, set(), peak / 2, True)
    return Meaning({1: f"levels above {peak / 2:g}"}, set(), peak / 2)


def _usual_void(
    surveys: Sequence[Survey], present: list[int], trimaps: set[str], names: dict[int, str]
) -> set[int]:
    if "pets" in trimaps and set(present) <= {1, 2, 3}:
        return {3}
    if "matting" in trimaps and set(present) <= {0, 127, 128, _WHITE}:
        return {127, 128}
    others = [label for label in present if label not in (0, _VOID)]
    meets_classes = any(
        _VOID in each.labels and not each.labels.isdisjoint(others) for each in surveys
    )
    is_among_classes = meets_classes and max(others) <= _HIGHEST_BESIDE_VOID
    return {_VOID} if is_among_classes or names.get(_VOID) == "void" else set()


def _background(
    surveys: Sequence[Survey], labels: list[int], names: dict[int, str], where: object
) -> int:
    if 0 in labels or len(labels) < 2:
        _check_not_inverted(surveys, 0, where)
        return 0
    found = f"{where} has the labels {listed([names[label] for label in labels])} and no 0"
    if labels[-1] > _HIGHEST_BESIDE_VOID:
        raise ValueError(f"{found}, so its background is in doubt: {_REMEDY}")
    warnings.warn(
        f"{found}, so the lowest is taken for the background: if that is wrong, {_REMEDY}",
        DataWarning,
        stacklevel=2,
    )
    return labels[0]


def _check_not_inverted(surveys: Sequence[Survey], half: float, where: object) -> None:
    outlines = [each.outline for each in surveys if len(each.labels) > 1]
    if len(outlines) > 1 and all(each == _WHITE > half for each in outlines):
        raise ValueError(
            f"white surrounds the rest in every mask of {where}, so it may be the background: "
            f"{_REMEDY}, as in --classes 0 for black or --classes 255 for white"
        )

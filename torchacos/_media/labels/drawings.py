"""Labels that are drawn shapes: those of COCO, LabelMe and YOLO."""

import base64
import io
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from ..reading.masks import IGNORED
from .labels import Choice, Size, check_size, chosen, read_text

_BACKGROUND = "_background_"  # LabelMe's names
_IGNORE = "__ignore__"
_LINE_WIDTH = 10  # pixels, as LabelMe exports lines and points
_POINT_RADIUS = 5
_FARTHEST = 10  # times a picture's side
_NO_OUTLINE = "a box does not say which pixels are the subject, so export outlines or masks"


class Shape(NamedTuple):
    label: int
    draw: Callable[[Size], np.ndarray]  # to booleans


class Drawing(NamedTuple):
    source: Path
    shapes: list[Shape]
    size: Size | None = None  # of the picture that it was drawn on, if it says


class Drawings:
    def __init__(
        self,
        images: list[Path],
        drawings: Mapping[Path, Drawing],
        names: dict[int, str],
        choice: Choice,
    ) -> None:
        self.images = images
        self.drawings = drawings
        self.names = names
        void = {label for label, name in names.items() if name == _IGNORE}
        void = void if choice.void is None else chosen(choice.void, names, "void")
        erasers = {label for label, name in names.items() if name == _BACKGROUND}
        subjects = names.keys() - void - erasers
        self.subjects = (
            subjects if choice.classes is None else chosen(choice.classes, names, "classes")
        )
        self.values = dict.fromkeys(erasers, 0.0) | dict.fromkeys(void, IGNORED)
        self.values |= dict.fromkeys(self.subjects, 1.0)

    def has_label(self, image: Path) -> bool:
        return image in self.drawings

    def missing(self, image: Path) -> str:
        return "no annotation names it"

    def target(self, image: Path, size: Size) -> np.ndarray:
        source, shapes, drawn_on = self.drawings[image]
        check_size(drawn_on or size, size, f"{source}, for {image.name}")
        target = np.zeros(size, np.float32)
        for label, draw in (shape for shape in shapes if shape.label in self.values):
            try:
                target[draw(size)] = self.values[label]
            except (ValueError, TypeError, KeyError, IndexError, OSError) as error:
                raise ValueError(
                    f"{source}: cannot draw a shape of {image.name}: {error}"
                ) from error
        return target

    def has_subject(self, image: Path) -> bool:
        return any(shape.label in self.subjects for shape in self.drawings[image].shapes)

    def classes(self) -> list[str]:
        return [self.names[label] for label in sorted(self.subjects)]

    def files(self) -> list[Path]:
        sources = {drawing.source for drawing in self.drawings.values()}
        return sorted(source for source in sources if source.is_file())


def coco(files: Mapping[Path, Any], images: list[Path], choice: Choice) -> Drawings:
    """A picture that a file lists with no annotation is sound."""
    by_name = defaultdict(list)
    for image in images:
        by_name[image.name].append(image)
    names: dict[int, str] = {}
    drawings: dict[Path, Drawing] = {}
    for source, content in files.items():
        for each in content.get("categories", ()):
            if names.setdefault(each["id"], str(each["name"])) != str(each["name"]):
                raise ValueError(f"{source} numbers its classes unlike the other files: keep one")
        shapes = defaultdict(list)
        for each in content["annotations"]:
            names.setdefault(each["category_id"], str(each["category_id"]))
            draw = partial(_coco_mask, each.get("segmentation"))
            shapes[each["image_id"]].append(Shape(each["category_id"], draw))
        listed = [each["id"] for each in content["images"]]
        if strays := shapes.keys() - set(listed):
            raise ValueError(f"{source} annotates the image {strays.pop()!r}, and does not list it")
        if len(set(listed)) < len(listed):
            raise ValueError(f"{source} gives two images one id: export it again")
        for each in content["images"]:
            stated = Path(each["file_name"].replace("\\", "/"))
            image = _picture_named(stated, by_name[stated.name], source)
            _check_drawn_once(image, drawings, source)
            size = (each["height"], each["width"]) if each.get("height") else None
            drawings[image] = Drawing(source, shapes[each["id"]], size)
    return Drawings(images, drawings, names, choice)


def _check_drawn_once(image: Path, drawings: Mapping[Path, Drawing], source: Path) -> None:
    if image in drawings:
        raise ValueError(f"{image} is in {drawings[image].source} and {source}: keep one")


def _picture_named(stated: Path, candidates: list[Path], source: Path) -> Path:
    """Tools state a name, a part of the path, or a path on another machine."""
    by_path = [each for each in candidates if each.parts[-len(stated.parts) :] == stated.parts]
    beside = [each for each in by_path if each.is_relative_to(source.parent)]
    by_split = [each for each in by_path if each.parent.name in source.stem]
    for found in (candidates, by_path, beside, by_split):
        if len(found) == 1:
            return found[0]
    how_many = "several pictures" if candidates else "no picture"
    raise ValueError(f"{source} lists {stated}, and the folder has {how_many} of that name")


def _points(numbers: Any, size: Size) -> np.ndarray:
    """(n, 2). Drawing to a wild one would take all of the memory."""
    points = np.array(numbers, float).reshape(-1, 2)
    if not (np.abs(points) <= _FARTHEST * max(size)).all():
        raise ValueError("a point is no number, or lies far outside the picture")
    return points


def _coco_mask(segmentation: Any, size: Size) -> np.ndarray:
    try:
        from pycocotools import mask as codec
    except ImportError as error:
        raise ImportError(
            "COCO's labels need the package pycocotools: install torchacos with its extra, as in "
            "pip install '.[coco]'"
        ) from error
    if not segmentation:
        raise ValueError(_NO_OUTLINE)
    if isinstance(segmentation, list):
        # Four numbers would be taken for a box.
        polygons = [_points(each, size).ravel().tolist() for each in segmentation if len(each) >= 6]
        if not polygons:
            return np.zeros(size, bool)
        runs = codec.merge(codec.frPyObjects(polygons, *size))
    else:
        check_size(segmentation["size"], size, "its run lengths")
        is_plain = isinstance(segmentation["counts"], list)
        runs = codec.frPyObjects(segmentation, *size) if is_plain else segmentation
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of its own use of NumPy
        return codec.decode(runs) > 0


def labelme(files: Mapping[Path, Any], images: list[Path], choice: Choice) -> Drawings:
    labels = sorted(
        {str(each["label"]) for content in files.values() for each in content["shapes"]}
    )
    by_stem = defaultdict(list)
    for image in images:
        by_stem[image.stem].append(image)
    drawings: dict[Path, Drawing] = {}
    for source, content in files.items():
        stated = Path(str(content.get("imagePath") or source.name).replace("\\", "/"))
        candidates = by_stem[source.stem] or by_stem[stated.stem]
        beside = [each for each in candidates if each.parent == source.parent]
        image = beside[0] if len(beside) == 1 else _picture_named(stated, candidates, source)
        _check_drawn_once(image, drawings, source)
        shapes = [
            Shape(labels.index(str(each["label"])), partial(_labelme_mask, each))
            for each in content["shapes"]
        ]
        size = content.get("imageHeight"), content.get("imageWidth")
        drawings[image] = Drawing(source, shapes, size if all(size) else None)
    return Drawings(images, drawings, dict(enumerate(labels)), choice)


def _labelme_mask(shape: Mapping[str, Any], size: Size) -> np.ndarray:
    canvas = Image.new("L", size[::-1])
    pen = ImageDraw.Draw(canvas)
    points = [(x, y) for x, y in _points(shape["points"], size).tolist()]
    corners = [*np.min(points, 0), *np.max(points, 0)]
    kind = shape.get("shape_type") or "polygon"
    if kind in ("polygon", "oriented_rectangle"):
        pen.polygon(points, 1, 1)
    elif kind == "rectangle":
        pen.rectangle(corners, 1)
    elif kind in ("circle", "point"):
        pen.circle(points[0], math.dist(*points) if kind == "circle" else _POINT_RADIUS, 1)
    elif kind in ("line", "linestrip"):
        pen.line(points, 1, _LINE_WIDTH)
    elif kind == "mask":
        with Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"]) as painted:
            canvas.paste(painted.convert("L"), (int(corners[0]), int(corners[1])))
    else:
        raise ValueError(f"the kind {kind!r} is unknown")
    return np.array(canvas) > 0


def yolo(files: Mapping[Path, Path], names: dict[int, str], choice: Choice) -> Drawings:
    """``files`` has each picture's text file. In this format a picture without one is sound."""
    drawings = {}
    for image, source in files.items():
        lines = read_text(source).splitlines() if source.is_file() else []
        numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
        shapes = [_yolo_shape(line, f"{source}, line {number}") for number, line in numbered]
        names = {shape.label: str(shape.label) for shape in shapes} | names
        drawings[image] = Drawing(source, shapes)
    return Drawings(list(files), drawings, names, choice)


def _yolo_shape(line: str, where: str) -> Shape:
    try:
        label, *numbers = map(float, line.split())
    except ValueError:
        numbers = []
    if len(numbers) == 4:
        raise ValueError(f"{where}: {_NO_OUTLINE}")
    if len(numbers) < 6 or len(numbers) % 2 or not all(-0.5 <= each <= 1.5 for each in numbers):
        raise ValueError(f"{where}: expected a class and three or more points from 0 to 1")
    return Shape(int(label), partial(_yolo_mask, numbers))


def _yolo_mask(numbers: Sequence[float], size: Size) -> np.ndarray:
    canvas = Image.new("L", size[::-1])
    points = np.reshape(numbers, (-1, 2)) * size[::-1]
    ImageDraw.Draw(canvas).polygon(points.round(3).ravel().tolist(), 1)
    return np.array(canvas) > 0

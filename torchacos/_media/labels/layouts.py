"""Finding out how a folder holds its pictures and their labels."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from ..reading.listing import list_images, without_outputs
from . import drawings
from .labels import Choice, Labels, read_json, read_text
from .mask_files import MaskFiles

_MASK_ENDING = "_mask"
_SOUND = "good"  # MVTec AD's folder
_VOC_CLASSES = (
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse "
    "motorbike person pottedplant sheep sofa train tvmonitor"
)
_NAME_FILES = "class_names.txt", "classes.txt", "labelmap.txt", "labels.txt"


def pictures_in(folder: Path) -> list[Path]:
    return without_outputs(list_images(folder), folder) if folder.is_dir() else []


class _Folder:
    """Every layout is tried, and what several of them look at is read once."""

    def __init__(self, root: Path) -> None:
        self.root = root

    @cached_property
    def pictures(self) -> list[Path]:
        return pictures_in(self.root)

    @cached_property
    def _json_files(self) -> dict[Path, Any]:
        paths = sorted(self.root.rglob("*.[jJ][sS][oO][nN]"))
        return {path: read_json(path) for path in paths if not path.name.startswith(".")}

    def json_files_with(self, keys: set[str]) -> dict[Path, Any]:
        return {
            path: content
            for path, content in self._json_files.items()
            if isinstance(content, dict) and keys <= content.keys()
        }


def find_labels(root: Path, choice: Choice, layout: str | None = None) -> tuple[str, Labels]:
    """The layout's name and its reader."""
    source = _Folder(root)
    if layout is None and (own := _own(source, choice)) is not None:
        return "masks", own
    found = {}
    for name in LAYOUTS if layout is None else [layout]:
        if (labels := LAYOUTS[name](source, choice)) is not None:
            found[name] = labels
    if len(found) > 1:
        raise ValueError(
            f"{root} has labels as {' and '.join(found)}: choose with --layout (layout= in Python)"
        )
    if not found:
        raise ValueError(
            f"{root} has no folder masks/ beside images/, and no other labels that can be read: "
            "STEM_mask.png, COCO, LabelMe, PASCAL VOC's segmentations, YOLO's polygons or MVTec AD"
        )
    return found.popitem()


def _paired(
    images: Iterable[Path], base: Path, masks: Iterable[Path], folder: Path
) -> dict[Path, list[Path]]:
    """Each image's masks: those at its own place and stem, or else with the ending."""
    by_stem = defaultdict(list)
    for path in masks:
        by_stem[path.relative_to(folder).with_suffix("").as_posix()].append(path)
    stems = {image: image.relative_to(base).with_suffix("").as_posix() for image in images}
    return {image: by_stem[stem] or by_stem[stem + _MASK_ENDING] for image, stem in stems.items()}


def _stated_names(root: Path) -> dict[int, str]:
    """A name on each line, or ``name:colour:…`` as CVAT writes them."""
    for path in (root / name for name in _NAME_FILES if (root / name).is_file()):
        lines = [line.split(":")[0].strip() for line in read_text(path).splitlines()]
        names = [name for name in lines if name and name[0] != "#" and name != "__ignore__"]
        return dict(enumerate(names))
    return {}


def _own(source: _Folder, choice: Choice) -> Labels | None:
    root = source.root
    base, folder = root / "images", root / "masks"
    if not (base.is_dir() and folder.is_dir()):
        return None
    images = pictures_in(base)
    masks = _paired(images, base, list_images(folder), folder)
    return MaskFiles(images, masks, folder, choice, _stated_names(root))


def _beside(source: _Folder, choice: Choice) -> Labels | None:
    root = source.root
    pictures = [] if (root / "ground_truth").is_dir() else source.pictures
    masks = {path for path in pictures if path.stem.endswith(_MASK_ENDING)}
    images = [path for path in pictures if path not in masks]
    paired = _paired(images, root, sorted(masks), root)
    if not any(paired.values()):
        return None
    return MaskFiles(images, paired, root, choice, _stated_names(root))


def _mvtec(source: _Folder, choice: Choice) -> Labels | None:
    root = source.root
    base, folder = root / "test", root / "ground_truth"
    if not (base.is_dir() and folder.is_dir()):
        return None
    images = pictures_in(base) + pictures_in(root / "train" / _SOUND)
    kinds = {image: image.parent.name for image in images if image.parent.name != _SOUND}
    masks = _paired(kinds, base, list_images(folder), folder)
    return MaskFiles(images, masks, folder, choice, kinds=kinds)


def _voc(source: _Folder, choice: Choice) -> Labels | None:
    """Only some of its pictures are segmented, and the others are no part of the set."""
    root = source.root
    base = root / "JPEGImages"
    kinds = "SegmentationClass", "SegmentationClassPNG", "SegmentationObject"
    for folder in (root / kind for kind in kinds if base.is_dir() and (root / kind).is_dir()):
        masks = _paired(pictures_in(base), base, list_images(folder), folder)
        if images := [image for image in masks if masks[image]]:
            is_by_class = folder.name != kinds[-1]
            names = _stated_names(root) or dict(enumerate(_VOC_CLASSES.split()))
            names = (names if is_by_class else {}) | {255: "void"}
            return MaskFiles(images, masks, folder, choice, names)
    return None


def _from_json(
    keys: set[str], read: Callable[..., Labels], source: _Folder, choice: Choice
) -> Labels | None:
    files = source.json_files_with(keys)
    try:
        return read(files, source.pictures, choice) if files else None
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"the annotations in {source.root} are not complete: {error!r}") from error


def _coco(source: _Folder, choice: Choice) -> Labels | None:
    return _from_json({"images", "annotations", "categories"}, drawings.coco, source, choice)


def _labelme(source: _Folder, choice: Choice) -> Labels | None:
    return _from_json({"shapes"}, drawings.labelme, source, choice)


def _yolo(source: _Folder, choice: Choice) -> Labels | None:
    root = source.root
    files = {}
    for image in source.pictures:
        parts = list(image.relative_to(root).with_suffix(".txt").parts)
        if "images" in parts:
            parts[len(parts) - 1 - parts[::-1].index("images")] = "labels"
        files[image] = root.joinpath(*parts)
    if not any(path.is_file() for path in files.values()):
        return None
    return drawings.yolo(files, _yolo_names(root) or _stated_names(root), choice)


def _yolo_names(root: Path) -> dict[int, str]:
    for path in [*sorted(root.glob("*.y*ml")), root.parent / "data.yaml"]:
        try:
            content = yaml.safe_load(read_text(path)) if path.is_file() else None
        except yaml.YAMLError as error:
            raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
        if names := isinstance(content, dict) and content.get("names"):
            pairs = names.items() if isinstance(names, dict) else enumerate(names)
            return {int(label): str(name) for label, name in pairs}
    return {}


LAYOUTS: dict[str, Callable[[_Folder, Choice], Labels | None]] = {
    "masks": _own,
    "beside": _beside,
    "coco": _coco,
    "labelme": _labelme,
    "voc": _voc,
    "yolo": _yolo,
    "mvtec": _mvtec,
}

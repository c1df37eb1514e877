"""A folder of images with labels."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset

from .._base.checks import check_choice
from .._base.limits import MAX_PIXELS
from .._base.naming import public
from .._media.labels.labels import Choice, listed
from .._media.labels.layouts import LAYOUTS, find_labels, pictures_in
from .._media.reading.pictures import read_picture
from .._operators.images import mirrored_in, size_of


@public("torchacos.vision")
class MaskFolder(VisionDataset):
    """Pictures and their labels, in any of the usual layouts, sub-folders included.

    An item is an image (1 or 3, H, W), uint8 or float in [0, 1], and a boolean mask (1, H, W),
    which is false where the label is void. What a mask's values mean is decided once for the whole
    set.

    Args:
        root: holds ``images/`` and ``masks/``; ``STEM_mask.png`` beside the pictures; or the labels
            of COCO, LabelMe, PASCAL VOC, YOLO or MVTec AD.
        labelled: if false, no labels are read, and the second part of an item is ``None``.
        classes: the labels that count, by name, number or colour, as in ``"#ff0000"``. ``None``
            takes all but the background.
        void: the labels that count in no figure or loss. ``None`` follows the conventions.
        unlabelled: a picture with no label is an ``"error"``, is ``"sound"``, or is to ``"skip"``.
        layout: which labels to read, if the folder has several kinds.

    The transforms are torchvision's. Unless ``transform`` or ``target_transform`` is given, the two
    are a ``tv_tensors.Image`` and a ``tv_tensors.Mask``, which ``v2`` transforms change together.

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> from torchacos.vision import MaskFolder
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("RGB", (80, 60), "red").save(f"{folder}/a.png")
        ...     Image.new("1", (80, 60), 1).save(f"{folder}/a_mask.png")
        ...     image, mask = MaskFolder(folder)[0]
        >>> image.shape, mask.shape
        (torch.Size([3, 60, 80]), torch.Size([1, 60, 80]))
    """

    def __init__(
        self,
        root: str | PathLike[str],
        transforms: Callable[..., Any] | None = None,
        transform: Callable[..., Any] | None = None,
        target_transform: Callable[..., Any] | None = None,
        *,
        labelled: bool = True,
        max_pixels: int = MAX_PIXELS,
        classes: Sequence[str | int] | None = None,
        void: Sequence[str | int] | None = None,
        unlabelled: str = "error",
        layout: str | None = None,
    ) -> None:
        super().__init__(str(root), transforms, transform, target_transform)
        self.labelled = labelled
        self.max_pixels = max_pixels
        self.unlabelled = check_choice("unlabelled", unlabelled, ("error", "sound", "skip"))
        self.layout = layout and check_choice("layout", layout, tuple(LAYOUTS))
        folder = Path(self.root)
        if not folder.is_dir():
            raise ValueError(f"there is no folder {root}: expected images/ beside masks/")
        if labelled:
            choice = Choice(_as_names(classes), _as_names(void), max_pixels)
            self.layout, self._labels = find_labels(folder, choice, layout)
            has_label = self._labels.has_label
            self.images = [
                each for each in self._labels.images if unlabelled != "skip" or has_label(each)
            ]
        else:
            self.images = pictures_in(folder / "images" if (folder / "images").is_dir() else folder)
        if not self.images:
            raise ValueError(f"{root} holds no images")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"unlabelled": "error", "layout": None} | state)
        if self.labelled and "_labels" not in state:  # as earlier releases pickled it
            choice = Choice(None, None, self.max_pixels)
            self.layout, self._labels = find_labels(Path(self.root), choice)

    def describe(self) -> str:
        """One line: the layout, the classes, and how many pictures have a subject."""
        labelled = list(filter(self._labels.has_label, self.images))
        marked = sum(map(self._labels.has_subject, labelled))
        missing = len(self.images) - len(labelled)
        return (
            f"layout: {self.layout}; classes: {listed(self._labels.classes()) or 'none'}; "
            f"{marked} of {len(self.images)} pictures have a subject"
            + (f", and {missing} have no label" if missing else "")
        )

    def label_files(self) -> list[Path]:
        return self._labels.files()

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        image = self.image_for(index)
        mask = self.mask_for(index, image) if self.labelled else None
        if self.transform is None and self.target_transform is None:
            image = tv_tensors.Image(image)
            mask = None if mask is None else tv_tensors.Mask(mask)
        return (image, mask) if self.transforms is None else self.transforms(image, mask)

    def image_for(self, index: int) -> Tensor:
        """An item's image, before any transform."""
        picture = read_picture(self.images[index], self.max_pixels)
        image = picture.over(1)
        return image if picture.valid is None else mirrored_in(image[None], picture.valid[None])[0]

    def mask_for(self, index: int, image: Tensor) -> Tensor:
        """An item's mask, checked against the size of its ``image``."""
        return self.target_for(index, image) > 0

    def target_for(self, index: int, image: Tensor) -> Tensor:
        """The same as floats: 1 for the subject, 0 for the background, and −1 where it is void."""
        source = self.images[index]
        if self._labels.has_label(source):
            return torch.from_numpy(self._labels.target(source, size_of(image)))[None]
        if self.unlabelled == "sound":
            return torch.zeros(1, *size_of(image), dtype=torch.float32)
        raise ValueError(
            f"{source}: {self._labels.missing(source)}. Label it, or say what that means with "
            "--unlabelled sound or skip (unlabelled= in Python)"
        )


def _as_names(names: Sequence[str | int] | None) -> list[str | int] | None:
    if names is None:
        return None
    return [names] if isinstance(names, (str, int)) else list(names)

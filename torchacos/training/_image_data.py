"""Batches of images with masks."""

from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset, Subset

from .._base.checks import check_count
from .._base.naming import public
from .._base.numerics import result_dtype
from .._media.reading.masks import resized_target, to_target
from .._operators.images import as_images, from_pillow, resize, size_of, to_float, to_grey
from ..vision import MaskFolder
from ._augment import augment
from ._batches import IMAGE_FIELDS, MASK_FIELDS, first_field, shuffled_split
from ._split_data import SplitData

Source = str | Path | Dataset
_MOST_KEPT_BYTES = 2**31
_OVERSHOOT = 0.25  # beyond [0, 1], as bicubic resizing or added noise leaves it


class LabelledImages(Subset[tuple[Tensor, ...]]):
    """Some of a dataset's items: an image (1 or 3, H, W) and, if labelled, a target (1, H, W)."""

    dataset: Any

    def __init__(self, items: Any, indices: Sequence[int], labelled: bool) -> None:
        super().__init__(items, indices)
        self.labelled = labelled

    def __getitems__(self, indices: list[int]) -> list[tuple[Tensor, ...]]:
        return [self[index] for index in indices]

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        index = self.indices[index]
        if isinstance(self.dataset, LabelledImages):
            return self.dataset[index]
        if type(self.dataset) is MaskFolder and self.dataset.transforms is None:
            pixels = self.dataset.image_for(index)  # its items have no room for void pixels
            return (pixels, self.dataset.target_for(index, pixels)) if self.labelled else (pixels,)
        image, mask = _image_and_mask(self.dataset[index])
        image = as_images((from_pillow(image) if isinstance(image, Image.Image) else image)[None])[
            0
        ]
        if not self.labelled:
            return (image,)
        is_picture = isinstance(mask, Image.Image) or getattr(mask, "ndim", 0) >= 2
        target = to_target(mask, f"the mask of item {index}") if is_picture else None
        if target is None or size_of(target) != size_of(image):
            raise ValueError(
                f"item {index}: expected a mask of the image's size {size_of(image)}, got "
                f"{type(mask).__name__ if target is None else size_of(target)}; for data "
                "without masks, set labelled=False"
            )
        return image, target


class KeptImages(LabelledImages):
    """A labelled set that keeps what it decodes, as far as it has room."""

    def __init__(self, items: Any) -> None:
        super().__init__(items, range(len(items)), labelled=True)
        self.kept: dict[int, tuple[Tensor, Tensor]] = {}
        self.room = _MOST_KEPT_BYTES

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        if index in self.kept:
            image, target = self.kept[index]
            return image, target.float()
        image, target = super().__getitem__(index)
        if (size := image.nbytes + target.numel()) <= self.room:
            self.room -= size
            self.kept[index] = image, target.char()  # it holds 1, 0 and −1
        return image, target


def _image_and_mask(item: Any) -> tuple[Any, Any]:
    if isinstance(item, Mapping):
        masks = (item[name] for name in MASK_FIELDS if name in item)
        return first_field(item, IMAGE_FIELDS, "images"), next(masks, None)
    fields = list(item) if isinstance(item, tuple | list) else [item]
    return fields[0], fields[1] if len(fields) > 1 else None


def split(
    train: Source, validation: float | Source, test: Source | None, seed: int, **options: Any
) -> tuple[LabelledImages, LabelledImages, LabelledImages]:
    """The images to train, to validate and to test on. With no ``test``, the last two are one."""

    labelled = options["labelled"]

    def whole(source: Any) -> LabelledImages:
        items = MaskFolder(source, **options) if isinstance(source, str | Path) else source
        if isinstance(items, MaskFolder) and items.labelled:
            items.describe()  # which reads the labels once, and not in each worker
        return LabelledImages(items, range(len(items)), labelled)

    training = whole(train)
    share = validation if isinstance(validation, Real) else None
    training.indices, held_out = shuffled_split(len(training), share, seed, "images")
    validating = (
        LabelledImages(training.dataset, held_out, labelled) if held_out else whole(validation)
    )
    return training, validating, validating if test is None else whole(test)


def check_unit_range(images: Tensor, user: str) -> None:
    """Augmentation changes colours, and so must know what black and white are."""
    if (
        images.is_floating_point()
        and not -_OVERSHOOT <= images.min() <= images.max() <= 1 + _OVERSHOOT
    ):
        raise ValueError(
            f"{user} needs float images in the range [0, 1], got {images.min():.3g} to "
            f"{images.max():.3g}: leave out any normalisation, or divide by 255"
        )


class _Resized(LabelledImages):
    """As float RGB images and soft masks of one size."""

    def __init__(self, items: LabelledImages, size: tuple[int, int], cache: bool) -> None:
        super().__init__(items.dataset, items.indices, items.labelled)
        self.size = size
        self.kept: dict[int, tuple[Tensor, ...]] | None = {} if cache else None

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        if self.kept is None:
            return self._load(index)
        if index not in self.kept:
            self.kept[index] = self._load(index)
        return self.kept[index]

    def _load(self, index: int) -> tuple[Tensor, ...]:
        image, *targets = super().__getitem__(index)
        resized = resize(to_float(image)[None], self.size)[0].expand(3, -1, -1)
        return resized, *(resized_target(target, self.size) for target in targets)


@public("torchacos.training")
class ImageData(SplitData):
    """Batches of images (B, 3, H, W) and masks (B, 1, H, W), both float in [0, 1].

    A mask is −1 where its label is void. A folder may have any layout that ``MaskFolder`` reads.

    Args:
        train: a folder with ``images/`` and ``masks/``, or any dataset of (image, mask) pairs, as
            PIL images or tensors.
        validation: another such, or the share of ``train`` to hold out.
        size: the height and width that everything is resized to.
        batch_size: images in a batch.
        labelled: whether there are masks. If not, a batch is ``(images,)``.
        augment: crop, mirror and recolour the training images, and swap their backgrounds.
        cache: keep the resized items in memory.
        workers: processes that load the data.
        seed: of the split.
        test: a folder or dataset for ``test`` and ``predict``, in place of the validation images.
        classes: the labels of a folder that count, as in :class:`~torchacos.vision.MaskFolder`.
        grey: give images (B, 1, H, W).

    Example:
        >>> import torch
        >>> from torchacos.training import ImageData
        >>> pairs = [(image, image[:1] > 0.5) for image in torch.rand(6, 3, 60, 80)]
        >>> data = ImageData(pairs, size=(32, 48), batch_size=2)
        >>> data.setup("fit")
        >>> [tuple(part.shape) for part in next(iter(data.train_dataloader()))]
        [(2, 3, 32, 48), (2, 1, 32, 48)]
    """

    classes: Sequence[str | int] | None = None
    grey = False

    def __init__(
        self,
        train: str | Path | Dataset,
        validation: float | str | Path | Dataset = 0.1,
        *,
        size: tuple[int, int] = (300, 400),
        batch_size: int = 16,
        labelled: bool = True,
        augment: bool = False,
        cache: bool = False,
        workers: int = 0,
        seed: int = 0,
        test: str | Path | Dataset | None = None,
        classes: Sequence[str | int] | None = None,
        grey: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(size, tuple | list) or len(size) != 2:
            raise ValueError(f"size must be (height, width), got {size!r}")
        if augment and not labelled:
            raise ValueError("augment moves objects by their masks, so it needs labelled=True")
        self.size = check_count("height", size[0]), check_count("width", size[1])
        self.batch_size = check_count("batch_size", batch_size)
        self.workers = check_count("workers", workers, 0)
        self.labelled = labelled
        self.augment = augment
        self.cache = cache
        self.classes = classes
        self.grey = grey
        self.seed = seed
        self._sources = train, validation, test

    def setup(self, stage: str) -> None:
        parts = split(*self._sources, self.seed, labelled=self.labelled, classes=self.classes)
        self._train, self._validation, self._test = (
            _Resized(part, self.size, self.cache) for part in parts
        )

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        training = self.trainer is not None and self.trainer.training
        if self.augment and training:
            check_unit_range(batch[0], "augment")
            batch = augment(*(each.to(result_dtype(each)) for each in batch))
        return [to_grey(batch[0]), *batch[1:]] if self.grey else batch

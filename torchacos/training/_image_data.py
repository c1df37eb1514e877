"""Batches of images with masks."""

from collections.abc import Sized
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np
from lightning.pytorch import LightningDataModule
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .._core.checks import check_count, check_positive
from .._core.numerics import result_dtype
from .._media.reading.masks import to_mask
from .._runtime.naming import public
from ..vision import MaskFolder
from ..vision._images import as_images, from_pillow, resize, to_float
from ._augment import augment


class _Resized(Dataset[tuple[Tensor, ...]]):
    """Some of a dataset's items, as float RGB images and soft masks of one size."""

    def __init__(self, items: Any, indices: list[int], data: "ImageData") -> None:
        self.items, self.indices = items, indices
        self.size, self.labelled = data.size, data.labelled
        self.kept: dict[int, tuple[Tensor, ...]] | None = {} if data.cache else None

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        if self.kept is None:
            return self._load(self.indices[index])
        if index not in self.kept:
            self.kept[index] = self._load(self.indices[index])
        return self.kept[index]

    def _load(self, index: int) -> tuple[Tensor, ...]:
        item = self.items[index]
        image, target = item[:2] if isinstance(item, tuple | list) else (item, None)
        image = as_images((from_pillow(image) if isinstance(image, Image.Image) else image)[None])
        resized = resize(to_float(image), self.size)[0].expand(3, -1, -1)
        if not self.labelled:
            return (resized,)
        is_picture = isinstance(target, Image.Image) or getattr(target, "ndim", 0) >= 2
        mask = to_mask(target) if is_picture else None
        if mask is None or mask.shape[1:] != image.shape[2:]:
            raise ValueError(
                f"item {index}: expected a mask of the image's size {tuple(image.shape[2:])}, got "
                f"{type(target).__name__ if mask is None else tuple(mask.shape[1:])}; for data "
                "without masks, set labelled=False"
            )
        return resized, resize(mask[None].float(), self.size)[0]


@public("torchacos.training")
class ImageData(LightningDataModule):
    """Batches of images (B, 3, H, W) and masks (B, 1, H, W), both float in [0, 1].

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

    Example:
        >>> data = ImageData(getfixture("mask_folder"), size=(32, 48), batch_size=2)
        >>> data.setup("fit")
        >>> [tuple(part.shape) for part in next(iter(data.train_dataloader()))]
        [(2, 3, 32, 48), (2, 1, 32, 48)]
    """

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
    ) -> None:
        super().__init__()
        if not isinstance(size, tuple | list) or len(size) != 2:
            raise ValueError(f"size must be (height, width), got {size!r}")
        if augment and not labelled:
            raise ValueError("augment moves objects by their masks, so it needs labelled=True")
        self.size = check_count("height", size[0]), check_count("width", size[1])
        self.batch_size = check_count("batch_size", batch_size)
        self.workers = check_count("workers", workers, 0)
        self.labelled, self.augment, self.cache, self.seed = labelled, augment, cache, seed
        self._sources = train, validation

    def setup(self, stage: str) -> None:
        train, validation = (
            MaskFolder(source, labelled=self.labelled) if isinstance(source, str | Path) else source
            for source in self._sources
        )
        order = np.random.RandomState(self.seed).permutation(len(cast(Sized, train))).tolist()
        if isinstance(validation, Real):
            count = max(round(check_positive("validation", validation, 1) * len(order)), 1)
            if count >= len(order):
                raise ValueError(
                    f"holding out {count} of {len(order)} images leaves none to train on"
                )
            self._train = _Resized(train, order[count:], self)
            self._validation = _Resized(train, order[:count], self)
        else:
            self._train = _Resized(train, order, self)
            self._validation = _Resized(validation, list(range(len(cast(Sized, validation)))), self)

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._train, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._validation, shuffle=False)

    def _loader(self, items: _Resized, shuffle: bool) -> DataLoader[Any]:
        return DataLoader(
            items,
            batch_size=self.batch_size,
            shuffle=shuffle,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            pin_memory=self.trainer is not None
            and self.trainer.strategy.root_device.type == "cuda",
        )

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        training = self.trainer is not None and self.trainer.training
        if not (self.augment and training):
            return batch
        return augment(*(each.to(result_dtype(each)) for each in batch))

"""A fixed set of augmented views of labelled images, whose frozen features can be kept."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from .._base.checks import check_count, check_positive
from .._base.naming import public
from ._image_data import Source, split
from ._views import Views


@public("torchacos.training")
class ViewData(LightningDataModule):
    """A few fixed views of each image, for a model with a frozen backbone, such as ``objects-hq``.

    Every epoch has the same views, so :class:`SaliencyTask` runs the backbone once for each and
    keeps its features, about 2 MB a view. Validation sees whole images, one at a time.

    Args:
        train: a folder with ``images/`` and ``masks/``, or any dataset of (image, mask) pairs.
        validation: another such, or the share of ``train`` to hold out.
        views: how many to make of each image.
        cell: as in the task. With ``None`` a view is a crop that is squeezed to a square, and
            otherwise a window of 20 cells at the image's own scale.
        batch_size: views in a batch.
        seed: of the split and the views.
        test: a folder or dataset for ``test`` and ``predict``, in place of the validation images.
        classes: the labels of a folder that count, as in :class:`~torchacos.vision.MaskFolder`.

    Example:
        >>> import torch
        >>> from torchacos.training import ViewData
        >>> pairs = [(image, image[:1] > 0.5) for image in torch.rand(6, 3, 60, 80)]
        >>> data = ViewData(pairs, views=2, batch_size=4)
        >>> data.setup("fit")
        >>> next(iter(data.train_dataloader()))["image"].shape
        torch.Size([4, 3, 308, 308])
    """

    classes: Sequence[str | int] | None = None

    def __init__(
        self,
        train: str | Path | Dataset,
        validation: float | str | Path | Dataset = 0.1,
        *,
        views: int = 4,
        cell: float | None = None,
        batch_size: int = 8,
        seed: int = 0,
        test: str | Path | Dataset | None = None,
        classes: Sequence[str | int] | None = None,
    ) -> None:
        super().__init__()
        self.views = check_count("views", views)
        self.cell = None if cell is None else check_positive("cell", cell)
        self.batch_size = check_count("batch_size", batch_size)
        self.seed = seed
        self.classes = classes
        self._sources: tuple[Source, float | Source, Source | None] = train, validation, test
        self._train: Views | None = None

    def setup(self, stage: str) -> None:
        self._images, self._validation, self._test = split(
            *self._sources, self.seed, labelled=True, classes=self.classes
        )

    def train_dataloader(self) -> DataLoader[Any]:
        if self._train is None:
            self._train = Views(self._images, self.views, self.cell, self.seed)
        return DataLoader(self._train, batch_size=self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._validation)

    def test_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._test)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

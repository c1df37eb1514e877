"""The loaders of a data module that has a training, a validation and a test part."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset


class SplitData(LightningDataModule):
    """A subclass sets the three parts in ``setup``."""

    batch_size: int
    workers: int
    _train: Any
    _validation: Any
    _test: Any
    _collate: Callable[[list[Any]], Any] | None = None

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._train, shuffle=not isinstance(self._train, IterableDataset))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._validation, shuffle=False)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._test, shuffle=False)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

    def _loader(self, items: Any, shuffle: bool) -> DataLoader[Any]:
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(
            items,
            batch_size=self.batch_size,
            shuffle=shuffle,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            collate_fn=self._collate,
            pin_memory=on_gpu,
        )

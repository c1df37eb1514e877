"""Batches of planted matrices."""

from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from .._core.checks import check_count
from .._core.synthetic import planted_matrix
from .._runtime.naming import public


@public("torchacos.training")
class PlantedData(LightningDataModule):
    """Batches from :func:`torchacos.planted_matrix`, with new matrices in every epoch.

    A batch is a dictionary of ``matrix`` and ``low_rank`` (B, n1, n2), ``outliers`` (B, n2) and,
    if entries are missing, ``mask``.

    Args:
        n1: rows.
        n2: columns.
        rank: the rank, or the least and greatest to draw it from.
        outliers: their number, or the least and greatest.
        noise: σ, on columns of unit length.
        observed: the share of entries observed.
        batch_size: matrices in a batch.
        batches: training batches in an epoch.
        validation_batches: batches to validate on, which are always the same.
        seed: of all the data.
        errors: the share of entries with a gross error. Then ``outliers`` may be 0.

    Example:
        >>> data = PlantedData(20, 200, rank=(2, 5), outliers=10, batch_size=4)
        >>> next(iter(data.train_dataloader()))["matrix"].shape
        torch.Size([4, 20, 200])
    """

    errors = 0.0

    def __init__(
        self,
        n1: int = 100,
        n2: int = 1000,
        *,
        rank: int | tuple[int, int] = 5,
        outliers: int | tuple[int, int] = 20,
        noise: float = 0.0,
        observed: float = 1.0,
        batch_size: int = 16,
        batches: int = 50,
        validation_batches: int = 4,
        seed: int = 0,
        errors: float = 0.0,
    ) -> None:
        super().__init__()
        self.shape = check_count("n1", n1), check_count("n2", n2)
        self.ranks = _span("rank", rank, 1, min(n1, n2))
        self.outliers = _span("outliers", outliers, 0 if errors else 1, n2 - 1)
        self.noise, self.observed, self.errors = noise, observed, errors
        self.batch_size = check_count("batch_size", batch_size)
        self.batches = check_count("batches", batches)
        self.validation_batches = check_count("validation_batches", validation_batches)
        self.seed = check_count("seed", seed, 0, 2**32 - 1)

    def train_dataloader(self) -> DataLoader[Any]:
        def draw(indices: list[int]) -> dict[str, Tensor]:
            return self._draw(indices, 1 + (self.trainer.current_epoch if self.trainer else 0))

        return self._loader(self.batches, draw)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.validation_batches, lambda indices: self._draw(indices, 0))

    def _loader(self, batches: int, draw: Any) -> DataLoader[Any]:
        indices: Any = range(batches * self.batch_size)
        return DataLoader(indices, batch_size=self.batch_size, collate_fn=draw)

    def _draw(self, indices: list[int], epoch: int) -> dict[str, Tensor]:
        items = []
        for index in indices:
            stream = np.random.RandomState([self.seed, epoch, index])
            planted = planted_matrix(
                *self.shape,
                rank=stream.randint(*self.ranks),
                outliers=stream.randint(*self.outliers),
                unit_norm=self.noise > 0,
                noise=self.noise,
                observed=self.observed,
                errors=self.errors,
                seed=stream.randint(2**31),
            )
            items.append({name: part for name, part in vars(planted).items() if part is not None})
        batch = default_collate(items)
        return {
            name: part for name, part in batch.items() if name != "outliers" or self.outliers[1] > 1
        }


def _span(name: str, value: int | tuple[int, int], least: int, most: int) -> tuple[int, int]:
    low, high = value if isinstance(value, tuple | list) else (value, value)
    return check_count(name, low, least, most), check_count(name, high, low, most) + 1

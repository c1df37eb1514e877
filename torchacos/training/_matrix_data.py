"""Batches of matrices: the user's own, or planted ones."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, default_collate

from .._base.checks import as_matrix, check_count
from .._base.naming import public
from .._base.synthetic import planted_matrix
from ._batches import MATRIX_FIELDS, first_field, named_fields, shuffled_split
from ._split_data import SplitData

Matrices = str | Path | Dataset | Tensor | np.ndarray
_TEST_EPOCH = 2**32 - 1


@public("torchacos.training")
class MatrixData(SplitData):
    """Batches of your own matrices, as dicts with ``matrix``, (B, n1, n2).

    Matrices of several shapes make a batch that is a list of such dicts, one for each shape. Each
    then has ``places``, its matrices' positions in the batch.

    Args:
        source: a tensor or array (N, n1, n2), a ``.npy`` file of one, or any dataset. Its items are
            matrices, tuples that start with one, or dicts like those of :class:`PlantedData`. NaN
            is a missing entry.
        validation: another such, or the share of ``source`` to hold out.
        batch_size: matrices in a batch.
        workers: processes that load the data.
        seed: of the split.
        test: another source, for ``test`` and ``predict``, in place of the validation matrices.

    Example:
        >>> import torch
        >>> from torchacos.training import MatrixData
        >>> data = MatrixData(torch.randn(50, 20, 100), batch_size=8)
        >>> data.setup("fit")
        >>> next(iter(data.train_dataloader()))["matrix"].shape
        torch.Size([8, 20, 100])
    """

    def __init__(
        self,
        source: Matrices,
        validation: float | Matrices = 0.1,
        *,
        batch_size: int = 16,
        workers: int = 0,
        seed: int = 0,
        test: Matrices | None = None,
    ) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.workers = check_count("workers", workers, 0)
        self.seed = seed
        self._sources = source, validation, test
        self._collate = _collated

    def setup(self, stage: str) -> None:
        source, validation, test = self._sources
        self._train = items = _opened(source)
        if not isinstance(validation, Real):
            self._validation = _opened(validation)
        elif isinstance(items, IterableDataset):
            raise ValueError("no share of an iterable dataset can be held out: pass validation=")
        else:
            parts = shuffled_split(len(items), validation, self.seed, "matrices")
            self._train, self._validation = (Subset(items, part) for part in parts)
        self._test = self._validation if test is None else _opened(test)


def _opened(source: Any) -> Any:
    if isinstance(source, str | Path):
        if Path(source).suffix != ".npy" or not Path(source).is_file():
            raise ValueError(f"there is no .npy file {source}: save the matrices with numpy.save")
        source = np.load(source, mmap_mode="r")
    if isinstance(source, Tensor | np.ndarray) and source.ndim != 3:
        raise ValueError(
            f"expected matrices of shape (N, n1, n2), got {tuple(source.shape)}: cut one wide "
            "matrix into blocks of columns"
        )
    return source


def _fields(item: Any) -> dict[str, Any]:
    if isinstance(item, Mapping):
        fields = {**item, "matrix": first_field(item, MATRIX_FIELDS, "matrices")}
    else:
        first, *rest = item if isinstance(item, tuple | list) else [item]
        if not isinstance(first, Tensor | np.ndarray):
            raise ValueError(
                f"expected matrices, got {type(first).__name__}: give a dataset of images the "
                "transform torchacos.vision.ToPatchMatrix()"
            )
        fields = named_fields([as_matrix(first, complex_too=True), *rest])
    matrix = fields["matrix"] = as_matrix(fields["matrix"], complex_too=True)
    if matrix.ndim != 2:
        raise ValueError(
            f"expected each item to be a matrix (n1, n2), got {tuple(matrix.shape)}: give a "
            "dataset of images the transform torchacos.vision.ToPatchMatrix()"
        )
    if matrix.isnan().any():
        fields["mask"] = ~matrix.isnan() & fields.get("mask", True)
        fields["matrix"] = matrix.where(fields["mask"], 0)
    return fields


def _collated(items: Sequence[Any]) -> Any:
    alike = defaultdict(list)
    for place, fields in enumerate(map(_fields, items)):
        alike[(fields["matrix"].shape, *fields)].append((place, fields))
    if len(alike) == 1:
        (group,) = alike.values()
        return default_collate([fields for _, fields in group])
    return [
        default_collate([fields | {"places": place} for place, fields in group])
        for group in alike.values()
    ]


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
        >>> from torchacos.training import PlantedData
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
        self.noise = noise
        self.observed = observed
        self.errors = errors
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

    def test_dataloader(self) -> DataLoader[Any]:
        """As many batches again, which neither training nor validation has."""
        return self._loader(
            self.validation_batches, lambda indices: self._draw(indices, _TEST_EPOCH)
        )

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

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

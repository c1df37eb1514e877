"""From a user's table to columns of numbers: checked, encoded, sampled, and in chunks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data
from torch import Tensor

from .._core.checks import as_tensor

Table = Any  # an array, a DataFrame or a sparse matrix
# Entries that are dense at once: while applying a model, and while fitting one.
_APPLIED_ENTRIES, _FITTED_ENTRIES = 2**22, 2**25
_MOST_LEVELS, _FEWEST_OF_A_LEVEL = 50, 3


def is_frame(table: Table) -> bool:
    return hasattr(table, "iloc") and table.ndim == 2


def like_input(values: np.ndarray, table: Table) -> Table:
    """A DataFrame with the input's labels, if that was one."""
    return (
        type(table)(values, index=table.index, columns=table.columns) if is_frame(table) else values
    )


def _unusable(name: object, problem: str) -> ValueError:
    return ValueError(f"the column {name!r} holds {problem}: drop it, or turn it into numbers")


def _numbers(column: Table) -> np.ndarray | None:
    if column.dtype.kind in "mM" or column.dtype.name == "category":
        return None
    try:
        return column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return None


class Encoder:
    """Turns a DataFrame's categories into indicators. Rare and unseen levels share one."""

    def __init__(self, frame: Table) -> None:
        self.levels: list[list[object] | None] = []
        for name, column in frame.items():
            if _numbers(column) is not None:
                self.levels.append(None)
                continue
            if column.dtype.kind in "mM" or any(
                hasattr(value, "year") for value in column.dropna()[:1]
            ):
                raise _unusable(name, "dates or times")
            counts = column.value_counts()
            common = counts[counts >= _FEWEST_OF_A_LEVEL][:_MOST_LEVELS]
            if (
                column.dtype.name != "category"
                and counts.gt(0).sum() > 10
                and common.sum() < counts.sum() / 2
            ):
                raise _unusable(name, "free text or identifiers")
            self.levels.append(list(common.index))

    @property
    def sources(self) -> np.ndarray:
        """For each encoded feature, the index of the column that it comes from."""
        widths = [1 if levels is None else len(levels) + 1 for levels in self.levels]
        return np.repeat(np.arange(len(widths)), widths)

    def __call__(self, frame: Table) -> np.ndarray:
        if not is_frame(frame):
            raise ValueError("this model was fitted on a DataFrame with categories: pass one")
        parts = []
        for (name, column), levels in zip(frame.items(), self.levels, strict=True):
            if levels is None:
                if (numbers := _numbers(column)) is None:
                    raise _unusable(name, "other values than the numbers of the fit")
                parts.append(numbers[:, None])
                continue
            codes = column.astype(object).map({level: at for at, level in enumerate(levels)})
            indicators = np.eye(len(levels) + 1)[codes.fillna(len(levels)).to_numpy(int)]
            parts.append(np.where(column.isna().to_numpy()[:, None], np.nan, indicators))
        return np.hstack(parts)


def encoder_for(table: Table) -> Encoder | None:
    """``None`` if it is all plain numbers."""
    plain = not is_frame(table) or all(kind.kind in "biuf" for kind in table.dtypes)
    encoder = None if plain else Encoder(table)
    return encoder if encoder and any(levels is not None for levels in encoder.levels) else None


def checked(
    estimator: BaseEstimator, table: Table, *, reset: bool, encoder: Encoder | None = None
) -> Table:
    """Floats (n, d). Infinity is found later, which saves a pass over the table."""
    if encoder is not None:
        return encoder(validate_data(estimator, table, reset=reset, skip_check_array=True))
    if is_frame(table) and any(kind.kind not in "biuf" for kind in table.dtypes):
        for name, column in table.items():
            if _numbers(column) is None:
                raise _unusable(name, f"values of type {column.dtype}")
    return validate_data(
        estimator,
        table,
        reset=reset,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        ensure_all_finite=False,
    )


def sample_of(table: Table, most: int, random_state: object) -> tuple[Tensor, int]:
    """Some rows in random order, as float64 columns; and a seed."""
    generator = np.random.default_rng(seed := int(check_random_state(random_state).randint(2**31)))
    count = min(table.shape[0], most, max(_FITTED_ENTRIES // table.shape[1], 256))
    columns = _columns(table[generator.choice(table.shape[0], count, replace=False)])
    return known(columns)[0].contiguous(), seed


def chunks(table: Table) -> Iterator[Tensor]:
    height = max(_APPLIED_ENTRIES // table.shape[1], 64)
    return (_columns(table[start : start + height]) for start in range(0, table.shape[0], height))


def known(columns: Tensor) -> tuple[Tensor, Tensor | None]:
    """The columns in float64, and their mask if they have gaps."""
    if columns.isinf().any():
        raise ValueError("Input X contains infinity: replace it by NaN if the value is missing")
    mask = ~columns.isnan()
    return columns.double(), None if mask.all() else mask


def _columns(rows: Table) -> Tensor:
    return as_tensor("X", rows.toarray() if sparse.issparse(rows) else rows).T

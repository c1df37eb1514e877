"""From a user's table to columns of numbers: checked, encoded, sampled, and in chunks."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import validate_data
from torch import Tensor

from .._base.checks import as_tensor
from ._frames import Encoder, as_numbers, frame_like, has_plain_numbers, is_frame, is_missing

Table = Any  # an array, a DataFrame or a sparse matrix
_APPLIED_ENTRIES = 2**22  # that are dense at once while a model is applied
_FITTED_ENTRIES = 2**25  # and while one is fitted,
_FEWEST_FITTED_ROWS = 256  # unless that leaves fewer rows than this
_MOST_SPARSE_COLUMNS = _FITTED_ENTRIES // _FEWEST_FITTED_ROWS
_MOST_MADE_DENSE = 2**28  # entries of a result for a sparse table


def like_input(values: np.ndarray, table: Table) -> Table:
    """A DataFrame with the input's labels, if that was one."""
    return frame_like(values, table) if is_frame(table) else values


def encoder_for(table: Table) -> Encoder | None:
    """``None`` if it is all numbers."""
    if not is_frame(table) or has_plain_numbers(table):
        return None
    encoder = Encoder(table)
    return encoder if any(levels is not None for levels in encoder.levels) else None


def checked(
    estimator: BaseEstimator, table: Table, *, reset: bool, encoder: Encoder | None = None
) -> Table:
    """Floats (n, d). Infinity is found later, which saves a pass over the table."""
    if reset and sparse.issparse(table) and table.shape[-1] > _MOST_SPARSE_COLUMNS:
        raise ValueError(
            f"this sparse table has {table.shape[-1]:,} columns, and the limit is "
            f"{_MOST_SPARSE_COLUMNS:,}, since the model is dense: reduce it first, as with "
            "sklearn.decomposition.TruncatedSVD(300).fit_transform(X)"
        )
    floats = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}
    if encoder is not None or (is_frame(table) and not has_plain_numbers(table)):
        validate_data(estimator, table, reset=reset, skip_check_array=True)
        return check_array(as_numbers(table), **floats) if encoder is None else encoder(table)
    return validate_data(estimator, _gaps_as_nan(table), reset=reset, accept_sparse="csr", **floats)


def _gaps_as_nan(table: Table) -> Table:
    if isinstance(table, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(table), np.nan, table.data)
    if isinstance(table, np.ndarray) and table.dtype == object:
        return np.where(np.vectorize(is_missing, [bool])(table), np.nan, table)
    return table


def sample_of(table: Table, most: int, random_state: object) -> tuple[Tensor, int]:
    """Some rows in random order, as float64 columns; and a seed."""
    generator = np.random.default_rng(seed := int(check_random_state(random_state).randint(2**31)))
    count = min(table.shape[0], most, max(_FITTED_ENTRIES // table.shape[1], _FEWEST_FITTED_ROWS))
    columns = _columns(table[generator.choice(table.shape[0], count, replace=False)])
    return known(columns)[0].contiguous(), seed


def chunks(table: Table) -> Iterator[Tensor]:
    height = max(_APPLIED_ENTRIES // table.shape[1], 1)
    return (_columns(table[start : start + height]) for start in range(0, table.shape[0], height))


def by_chunks(table: Table, function: Callable[[Tensor], np.ndarray]) -> np.ndarray:
    """The rows that ``function`` makes of each chunk's columns, (n, k)."""
    results = np.empty(0)
    done = 0
    for columns in chunks(table):
        rows = function(columns)
        if done == 0:
            shape = table.shape[0], rows.shape[1]
            if sparse.issparse(table) and shape[0] * shape[1] > _MOST_MADE_DENSE:
                raise ValueError(
                    f"the result would be a dense table of {shape[0]:,} × {shape[1]:,}, and the "
                    f"limit for sparse input is {_MOST_MADE_DENSE:,} entries: pass fewer rows at "
                    f"a time, as in X[:{_MOST_MADE_DENSE // shape[1]}]"
                )
            results = np.empty(shape, rows.dtype)
        results[done : done + len(rows)] = rows
        done += len(rows)
    return results


def known(columns: Tensor) -> tuple[Tensor, Tensor | None]:
    """The columns in float64, and their mask if they have gaps."""
    if columns.isinf().any():
        raise ValueError("Input X contains infinity: replace it by NaN if the value is missing")
    mask = ~columns.isnan()
    return columns.double(), None if mask.all() else mask


def _columns(rows: Table) -> Tensor:
    return as_tensor("X", rows.toarray() if sparse.issparse(rows) else rows).T

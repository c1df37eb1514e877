"""Outlier detection for tables, by scikit-learn's conventions: the items are rows."""

from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ._core.checks import as_tensor
from ._detectors.tables import fit_table, row_scores

try:
    from scipy import sparse
    from sklearn.base import BaseEstimator, OutlierMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torchacos.sklearn needs scikit-learn 1.6 or later: install torchacos with its extra, as "
        "in pip install '.[sklearn]'"
    ) from error

__all__ = ["SubspaceOutliers"]

# Entries that are dense at once: while scoring, and while fitting.
_SCORED_ENTRIES, _FITTED_ENTRIES = 2**22, 2**25


class SubspaceOutliers(OutlierMixin, BaseEstimator):
    """Finds the rows that lie far from the shape of a table's densest part.

    It takes arrays, DataFrames and sparse matrices (n, d), in any units. NaN is a missing value.

    Args:
        contamination: the share of the training rows to call outliers, or ``"auto"`` for a
            threshold from the spread of their scores.
        keep: the share of the rows that the shape is fitted to. With 1 it is not robust.
        ridge: added to each variance, as a share of their mean.
        sketch_size: a table with more features is sketched down to this many.
        max_samples: the most rows that the fit looks at.
        random_state: of the sketch and those rows.

    Attributes:
        scorer_: the fitted :class:`torchacos.Scorer`, whose items are columns.
        offset_: ``decision_function`` is ``score_samples`` less this.

    Example:
        >>> table = np.random.RandomState(0).normal(size=(500, 2)) @ [[1, 0, 900], [0, 2, 50]]
        >>> model = SubspaceOutliers().fit(table)
        >>> model.predict([[1, 0, 900], [1, 0, -900]]).tolist()
        [1, -1]
    """

    # Each argument's kind, and the test of its value.
    _rules: ClassVar[dict[str, tuple[type, Any, str]]] = {
        "contamination": (Real, lambda x: 0 < x <= 0.5, "'auto' or a number in (0, 0.5]"),
        "keep": (Real, lambda x: 0.5 <= x <= 1, "a number from 0.5 to 1"),
        "ridge": (Real, lambda x: 0 < x < np.inf, "a positive number"),
        "sketch_size": (Integral, lambda x: x >= 1, "a positive integer"),
        "max_samples": (Integral, lambda x: x >= 2, "an integer of at least 2"),
    }

    def __init__(
        self,
        *,
        contamination: float | str = "auto",
        keep: float = 0.7,
        ridge: float = 0.05,
        sketch_size: int = 300,
        max_samples: int = 8192,
        random_state: Any = 0,
    ) -> None:
        self.contamination, self.keep, self.ridge = contamination, keep, ridge
        self.sketch_size, self.max_samples = sketch_size, max_samples
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any = None) -> "SubspaceOutliers":
        """Learn from the rows of ``X``, outliers among them. ``y`` is not used."""
        for name, (kind, holds, wanted) in self._rules.items():
            value = getattr(self, name)
            if not (isinstance(value, kind) and holds(value)) and (name, value) != (
                "contamination",
                "auto",
            ):
                raise ValueError(f"{name} must be {wanted}, got {value!r}")
        table, stream = self._checked(X, reset=True), check_random_state(self.random_state)
        generator = np.random.default_rng(seed := int(stream.randint(2**31)))
        count = min(table.shape[0], self.max_samples, max(_FITTED_ENTRIES // table.shape[1], 256))
        rows = np.sort(generator.choice(table.shape[0], count, replace=False))
        sample = _columns(table[rows]).double().contiguous()
        _refuse_infinity(sample)
        self.scorer_ = fit_table(sample, self.sketch_size, self.keep, self.ridge, seed)
        if self.contamination == "auto":
            self.offset_ = -max(self.scorer_.threshold.item(), 1e-6)
        else:
            self.offset_ = float(np.quantile(self._scores(table), float(self.contamination)))
            self.scorer_.threshold.fill_(-self.offset_)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The negative of each row's distance, (n,): the lower, the more abnormal."""
        check_is_fitted(self)
        return self._scores(self._checked(X, reset=False))

    def decision_function(self, X: Any) -> np.ndarray:
        """Negative for outliers, (n,)."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """-1 for outliers and 1 for inliers, (n,)."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def explain(self, X: Any) -> Any:
        """How far each value is from what the row's others suggest, (n, d), in the feature's scale.

        The largest in size make a row an outlier. A DataFrame gives a DataFrame.
        """
        check_is_fitted(self)
        parts = [
            self.scorer_.explain(*self._known(part)) for part in _chunks(self._checked(X, False))
        ]
        values = torch.cat(parts, 1).T.numpy()
        is_pandas = hasattr(X, "iloc")
        return type(X)(values, index=X.index, columns=X.columns) if is_pandas else values

    def _checked(self, X: Any, reset: bool) -> Any:
        # Infinity is found from the scores, which saves a pass over the table.
        return validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
        )

    def _known(self, columns: Tensor) -> tuple[Tensor, Tensor | None]:
        """The columns and their mask. Under a mixing sketch, a missing value is the centre."""
        _refuse_infinity(columns)
        columns, mask = columns.double(), ~columns.isnan()
        if mask.all() or len(columns) > len(self.scorer_.sketch):
            return columns.where(mask, self.scorer_.centre), None
        return columns, mask

    def _scores(self, table: Any) -> np.ndarray:
        parts, score = [], row_scores(self.scorer_)
        for columns in _chunks(table):
            scores = score(columns.T)
            if (odd := ~scores.isfinite()).any():
                scores[odd] = self.scorer_(*self._known(columns[:, odd])).scores
            parts.append(scores)
        return -torch.cat(parts).numpy()


def _columns(rows: Any) -> Tensor:
    return as_tensor("X", rows.toarray() if sparse.issparse(rows) else rows).T


def _chunks(table: Any) -> Iterator[Tensor]:
    height = max(_SCORED_ENTRIES // table.shape[1], 64)
    return (_columns(table[start : start + height]) for start in range(0, table.shape[0], height))


def _refuse_infinity(columns: Tensor) -> None:
    if columns.isinf().any():
        raise ValueError("Input X contains infinity: replace it by NaN if the value is missing")

"""The rows of a table that are outliers."""

import warnings

import numpy as np
import torch
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import migration
from .._base.checks import check_count, check_positive
from .._base.diagnostics import DataWarning
from .._base.naming import public
from .._tables.neighbours import fit_neighbours
from ._input import Table, by_chunks, checked, chunks, encoder_for, known, like_input, sample_of


@public("torchacos.sklearn")
class SubspaceOutliers(OutlierMixin, BaseEstimator):
    """Finds the rows that lie far from the others, by a distance that is learned robustly.

    It takes arrays, sparse matrices and DataFrames (n, d), in any units. NaN is a missing value.
    A DataFrame may hold booleans and categories.

    Args:
        contamination: the share of the training rows to call outliers, or ``"auto"`` for a
            threshold from the scores of rows that were held out of the fit.
        keep: the share of the rows that the distance is fitted to. With 1 it is not robust.
        ridge: added to each variance, as a share of their mean.
        sketch_size: a table with more features is sketched down to this many.
        max_samples: the most rows that the fit looks at.
        random_state: of the sketch and those rows.

    Attributes:
        scorer_: the fitted :class:`torchacos.Scorer`, whose items are columns.
        offset_: ``decision_function`` is ``score_samples`` less this.

    Example:
        >>> import numpy as np
        >>> from torchacos.sklearn import SubspaceOutliers
        >>> table = np.random.RandomState(0).normal(size=(500, 2)) @ [[1, 0, 900], [0, 2, 50]]
        >>> model = SubspaceOutliers().fit(table)
        >>> model.predict([[1, 0, 900], [1, 0, -900]]).tolist()
        [1, -1]
    """

    def __init__(
        self,
        *,
        contamination: float | str = "auto",
        keep: float = 0.7,
        ridge: float = 0.05,
        sketch_size: int = 300,
        max_samples: int = 8192,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.contamination = contamination
        self.keep = keep
        self.ridge = ridge
        self.sketch_size = sketch_size
        self.max_samples = max_samples
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        migration.migrate_pickle(self)

    def fit(self, X: Table, y: object = None) -> "SubspaceOutliers":
        """Learn from the rows of ``X``, outliers among them. ``y`` is not used."""
        auto = self.contamination == "auto"
        share = None if auto else check_positive("contamination", self.contamination, 0.5)
        if check_positive("keep", self.keep, 1) < 0.5:
            raise ValueError(f"keep must be a number from 0.5 to 1, got {self.keep!r}")
        settings = (
            check_count("sketch_size", self.sketch_size),
            self.keep,
            check_positive("ridge", self.ridge),
        )
        self._encoder = encoder_for(X)
        table = checked(self, X, reset=True, encoder=self._encoder)
        sample, seed = sample_of(
            table, check_count("max_samples", self.max_samples, 2), self.random_state
        )
        self.scorer_, unflagged = fit_neighbours(sample, *settings, seed)
        if share is not None:
            self.scorer_.threshold.fill_(-np.quantile(self._scores(table), share))
        elif unflagged:
            warnings.warn(
                f"{unflagged:.0%} of the rows lie far from the rest, too many to call outliers "
                "unasked: if they are, pass their share as contamination",
                DataWarning,
                stacklevel=2,
            )
        self.offset_ = -self.scorer_.threshold.item()
        return self

    def score_samples(self, X: Table) -> np.ndarray:
        """The negative of each row's distance, (n,): the lower, the more abnormal."""
        check_is_fitted(self)
        return self._scores(checked(self, X, reset=False, encoder=self._encoder))

    def decision_function(self, X: Table) -> np.ndarray:
        """Negative for outliers, (n,)."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Table) -> np.ndarray:
        """-1 for outliers and 1 for inliers, (n,)."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def explain(self, X: Table) -> Table:
        """How far each value is from what the row's others suggest, (n, d), in deviations.

        The largest in size make a row an outlier. A DataFrame gives a DataFrame.
        """
        check_is_fitted(self)
        table = checked(self, X, reset=False, encoder=self._encoder)
        return like_input(by_chunks(table, self._explained), X)

    def _explained(self, columns: torch.Tensor) -> np.ndarray:
        values = self.scorer_.explain(*known(columns)).T.numpy()
        if self._encoder is None:
            return values
        # A category's answer is the largest of its indicators'.
        starts = np.flatnonzero(np.diff(self._encoder.sources, prepend=-1))
        high = np.maximum.reduceat(values, starts, 1)
        low = np.minimum.reduceat(values, starts, 1)
        return np.where(high >= -low, high, low)

    def _scores(self, table: Table) -> np.ndarray:
        parts = []
        for columns in chunks(table):
            scores = self.scorer_.score_rows(columns.T)
            if (gapped := ~scores.isfinite()).any():
                scores[gapped] = self.scorer_(*known(columns[:, gapped])).scores
            parts.append(scores)
        return -torch.cat(parts).numpy()

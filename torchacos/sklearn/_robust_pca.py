"""Principal components of a table with wrong and missing cells."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._base import migration
from .._base.checks import check_count, check_flag
from .._base.diagnostics import DataWarning
from .._base.naming import public
from .._base.numerics import ones_for_zeros
from .._tables.components import FILL_VALUE, fit_factors
from ._input import Table, by_chunks, checked, known, like_input, sample_of

_FAR_DEVIATIONS = 6  # which normal noise does not reach


@public("torchacos.sklearn")
class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """PCA that wrong and missing cells do not move, and that finds and repairs them.

    It takes arrays, sparse matrices and DataFrames (n, d), in any units. NaN is a missing value.

    Args:
        n_components: a count, or a share of the variance. ``None`` keeps what stands above the
            noise, and at least one.
        whiten: give the components unit variance.
        max_samples: the most rows that the fit looks at.
        random_state: of those rows.

    Attributes:
        components_: (n_components_, d), with orthonormal rows.
        mean_, explained_variance_, explained_variance_ratio_, singular_values_: as in ``PCA``, of
            the repaired rows.
        noise_: each feature's deviation from what the others suggest, (d,).
        predictable_: whether the others say anything about each feature, (d,). The cells of
            those of which they do not, such as a running number, are never judged wrong.
        cleaner_: the fitted :class:`torchacos.Cleaner`, whose items are columns.

    Example:
        >>> import numpy as np
        >>> from torchacos.sklearn import RobustPCA
        >>> random = np.random.RandomState(0)
        >>> table = random.normal(size=(500, 2)) @ random.normal(size=(2, 12))
        >>> table += random.normal(0, 0.05, table.shape)
        >>> table[3, 7] = 99
        >>> model = RobustPCA().fit(table)
        >>> model.n_components_, model.flag(table)[3].nonzero()[0].tolist()
        (2, [7])
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        max_samples: int = 8192,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.max_samples = max_samples
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        migration.migrate_pickle(self)

    def fit(self, X: Table, y: object = None) -> "RobustPCA":
        """Learn from the rows of ``X``. ``y`` is not used."""
        check_flag("whiten", self.whiten)
        table = checked(self, X, reset=True)
        sample, _ = sample_of(
            table, check_count("max_samples", self.max_samples, 2), self.random_state
        )
        wanted = self.n_components
        most = min(sample.shape)
        if wanted is not None and not (isinstance(wanted, float) and 0 < wanted < 1):
            check_count("n_components, unless a share under 1,", wanted, 1, most)
        self.cleaner_, predictable = fit_factors(sample)
        self.predictable_ = predictable.numpy()
        self.noise_ = self.cleaner_.noise[:, 0].numpy()
        rank = self.cleaner_.basis.shape[1]
        # Unasked, the components are the model's, whatever noise a feature in large units has.
        self._of_model = wanted is None and rank > 0
        repaired = self._repaired(sample)
        rows = self._projected(sample)
        self.mean_ = rows.mean(1).numpy()
        freedom = max(sample.shape[1] - 1, 1)
        vectors, singular, _ = torch.linalg.svd(
            rows - rows.mean(1, keepdim=True), full_matrices=False
        )
        total = (repaired - repaired.mean(1, keepdim=True)).square().sum()
        shares = (singular.square() / ones_for_zeros(total)).numpy()
        if isinstance(wanted, float):
            wanted = min(int(np.searchsorted(shares.cumsum(), wanted, "right")) + 1, most)
        self.n_components_ = count = int(max(rank, 1) if wanted is None else wanted)
        signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
        self.components_ = (vectors * signs)[:, :count].T.contiguous().numpy()
        self.singular_values_ = singular[:count].numpy()
        self.explained_variance_ratio_ = shares[:count]
        self.explained_variance_ = self.singular_values_**2 / freedom
        return self

    def transform(self, X: Table) -> np.ndarray:
        """Each row's coordinates along the components, (n, n_components_)."""
        return self._applied(
            X,
            lambda part: (
                (self._projected(part).T.numpy() - self.mean_) @ self.components_.T / self._gains()
            ),
        )

    def inverse_transform(self, X: Table) -> np.ndarray:
        """From coordinates back to rows, (n, d)."""
        check_is_fitted(self)
        return check_array(X) * self._gains() @ self.components_ + self.mean_

    def reconstruct(self, X: Table) -> Table:
        """``X`` with the model's values in its wrong and missing cells. A DataFrame gives one."""
        return self._judged(
            X, lambda given, fitted, wrong: fitted.where(wrong | given.isnan(), given)
        )

    def flag(self, X: Table) -> Table:
        """The cells that are judged wrong, boolean, (n, d). A DataFrame gives one."""
        return self._judged(X, lambda given, fitted, wrong: wrong)

    def _judged(self, X: Table, answer: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Table:
        """``answer`` takes columns, the model's values for them, and which entries are wrong."""
        check_is_fitted(self)
        predictable = torch.tensor(self.predictable_)[:, None]
        has_far_cells = np.zeros(len(predictable), bool)

        def judge(columns: Tensor) -> np.ndarray:
            split = self.cleaner_(*known(columns))
            wrong = split.flagged & (predictable | (columns.abs() >= FILL_VALUE))
            far = ~wrong & (split.sparse.abs() > _FAR_DEVIATIONS * self.cleaner_.noise)
            has_far_cells[far.any(1).numpy()] = True
            return answer(columns, split.low_rank, wrong).T.numpy()

        values = self._applied(X, judge)
        if has_far_cells.any():
            names = getattr(self, "feature_names_in_", np.arange(len(predictable)))
            warnings.warn(
                f"the columns {names[has_far_cells].tolist()} hold values far outside those of "
                "the fit. The other columns do not predict them, so they are neither flagged nor "
                "replaced: check them yourself, or leave those columns out",
                DataWarning,
                stacklevel=3,
            )
        return like_input(values, X)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _gains(self) -> np.ndarray | float:
        return np.sqrt(self.explained_variance_).clip(1e-30) if self.whiten else 1.0

    def _repaired(self, columns: Tensor) -> Tensor:
        split = self.cleaner_(*known(columns))
        return split.low_rank.where(split.flagged | columns.isnan(), columns)

    def _projected(self, columns: Tensor) -> Tensor:
        """The columns whose principal components these are."""
        return (
            self.cleaner_(*known(columns)).low_rank if self._of_model else self._repaired(columns)
        )

    def _applied(self, X: Table, function: Callable[[Tensor], np.ndarray]) -> np.ndarray:
        check_is_fitted(self)
        table = checked(self, X, reset=False)

        def in_input_precision(columns: Tensor) -> np.ndarray:
            values = function(columns)
            return values if values.dtype == bool else values.astype(table.dtype, copy=False)

        return by_chunks(table, in_input_precision)

"""Robust PCA and outliers for tables, by scikit-learn's conventions: the items are rows."""

try:
    import sklearn as _sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torchacos.sklearn needs scikit-learn 1.6 or later: install torchacos with its extra, as "
        "in pip install '.[sklearn]'"
    ) from error

from .._tables.mahalanobis import MahalanobisScorer as MahalanobisScorer  # for pickles alone
from ._frames import Encoder as Encoder  # for pickles alone
from ._outliers import SubspaceOutliers
from ._robust_pca import RobustPCA

__all__ = ["RobustPCA", "SubspaceOutliers"]

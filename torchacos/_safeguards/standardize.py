"""Each feature's centre and scale: taking them out, and saying when they dominate the rest."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base import tuning
from .._base.diagnostics import DataWarning, diagnostic, warn_where
from .._base.draws import device_constants
from .._base.numerics import ones_for_zeros, result_dtype, root
from .._base.runtime import needs_gradient
from .._base.tuning import MAD_TO_DEVIATION
from .._operators.chunks import Chunks
from .._operators.linear import MaskedMatrix
from .._operators.sparse import Sparse
from .._operators.statistics import dominance, median
from .repeats import distinct_columns

# A robust scale is at least this share of the standard deviation, for features of few values.
_LEAST_SCALE = 0.05
# With fewer rows, a column's entries are often equal by chance, and it is no padding.
_FEWEST_ROWS = 8


@dataclass
class Standardizer:
    centre: Tensor  # (..., n1, 1)
    scale: Tensor

    def __call__(self, given: MaskedMatrix, empty_too: Tensor | bool = False) -> MaskedMatrix:
        """(M − centre) / scale. Missing entries stay zero, and as a rule padding becomes zero."""
        matrix, mask = given
        if isinstance(matrix, Sparse):
            return MaskedMatrix(
                matrix.standardised(self.centre, self.scale, empty_too=bool(empty_too)), None
            )
        matrix = matrix.to(result_dtype(matrix))
        high = matrix.detach().amax(-2, True)
        low = matrix.detach().amin(-2, True)
        padding = (
            (high == low) if int(matrix.shape[-2]) >= _FEWEST_ROWS else (high == 0) & (low == 0)
        )
        centre = self.centre.to(matrix)
        scale = self.scale.to(matrix)
        is_data = ~padding if empty_too is False else ~padding | empty_too
        if needs_gradient(matrix):
            matrix = (matrix - centre) / scale * is_data
        else:
            matrix = (matrix - centre).div_(scale).mul_(is_data)
        return MaskedMatrix(matrix if mask is None else matrix * mask, mask)


def _counted(columns: Tensor, mask: Tensor | None, kept: Tensor) -> Tensor:
    return columns.where(
        kept.unsqueeze(-2) if mask is None else kept.unsqueeze(-2) & mask, torch.nan
    )


def fit_standardizer(
    columns: Tensor, mask: Tensor | None, valid: Tensor | None, *, center: bool, scale: bool
) -> Standardizer:
    """Medians, and median deviations from them, of some columns. Those not ``valid`` are zero."""
    columns = columns.to(result_dtype(columns))
    values = _counted(columns, mask, distinct_columns(columns))
    centre = median(values).nan_to_num(0) * float(center)
    if not scale:
        return Standardizer(centre, torch.ones_like(centre))
    # NaN must not reach the centre's gradient.
    deviations = (values.nan_to_num(0) - centre).abs().where(~values.isnan(), torch.nan)
    robust = MAD_TO_DEVIATION * median(deviations)
    # A feature that is mostly one value has no median deviation.
    count = columns.shape[-1] if valid is None else valid.sum(-1)[..., None, None].clamp_min(1)
    differing = (deviations > 0).to(values).sum(-1, True) / count
    rare = median(deviations, deviations > 0) * root(differing)
    return Standardizer(centre, ones_for_zeros(robust.where(robust > _LEAST_SCALE * rare, rare)))


@device_constants
def _places() -> tuple[np.ndarray]:
    strides = np.arange(tuning.INSPECTED_COLUMNS) * tuning.INSPECTION_STRIDE
    return ((tuning.INSPECTION_START + strides) % 1,)


def _inspected(sampled: Tensor, counted: Tensor | None) -> tuple[Tensor, Tensor]:
    """A few of the sampled columns that count, and whether there were enough."""
    total = sampled.shape[-1]
    (places,) = _places(sampled.device, torch.float32)
    if counted is None:
        picks = (places * total).long()
        enough = places.new_full((1,), total)
    else:
        ranks = counted.cumsum(-1)
        enough = ranks[..., -1:]
        picks = torch.searchsorted(ranks, (places.to(ranks.device) * enough).long() + 1)
        sampled = sampled.to(picks.device).expand_as(counted)
    chosen = sampled.gather(-1, picks.clamp_max(total - 1).expand(*sampled.shape[:-1], -1))
    return chosen, enough[..., 0] >= tuning.INSPECTED_COLUMNS


@diagnostic
def warn_if_dominated(
    data: MaskedMatrix | Chunks, sampled: Tensor, counted: Tensor | None, by_energy: bool
) -> None:
    """Warn if an offset, or a few large features, leave the rest too small a share of a column."""
    chosen, enough = _inspected(sampled, counted)
    columns, mask = data.take(chosen)
    columns = columns.detach().to(result_dtype(columns))
    offset, varied, at_median_spread = dominance(
        columns if mask is None else columns.where(mask, torch.nan)
    ).unbind(-1)
    enough = enough.to(varied.device) & (varied > 0)
    share = tuning.MIN_VARIED_SHARE_BY_ENERGY if by_energy else tuning.MIN_VARIED_SHARE
    warn_where(enough & (varied < share**2 * offset), DataWarning, OFFSET)
    warn_where(
        enough & (at_median_spread < tuning.MIN_VARIED_SHARE**2 * varied),
        DataWarning,
        LARGE_FEATURES,
    )


OFFSET = "an offset dominates the variation in {}, so outliers may be missed: pass center=True"
LARGE_FEATURES = (
    "a few features are far larger than the rest in {}, so outliers may be missed: pass "
    "scale=True, with center=True if they have offsets"
)

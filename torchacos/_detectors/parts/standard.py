"""Each feature's centre and scale: taking them out, and saying when they drown the rest."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import MAD_TO_DEVIATION, ones_for_zeros, result_dtype, root
from ..._core.reports import DataWarning, warn_where
from ..._operators.sparse import Sparse
from ..._operators.statistics import median
from .repeats import distinct_columns
from .sketch import Given

# A robust scale is at least this share of the standard deviation, for features of few values.
_LEAST_SCALE = 0.05
# The share of a column under which the rest is lost to the solver's tolerance. A cut by energy
# is for photographs, whose offset is often larger and does no harm.
_DROWNED, _OFFSET_BY_ENERGY = 0.06, 0.01
_FEWEST_COLUMNS = 7
# With fewer rows, a column's entries are often equal by chance, and it is no padding.
_FEWEST_ROWS = 8


class Standard(NamedTuple):
    centre: Tensor  # (..., n1, 1)
    scale: Tensor

    def __call__(self, given: Given, empty_too: Tensor | bool = False) -> Given:
        """(M − centre) / scale. Missing entries stay zero, and as a rule padding becomes zero."""
        matrix, mask = given
        if isinstance(matrix, Sparse):
            return Given(matrix.standardised(*self, empty_too=bool(empty_too)), None)
        matrix = matrix.to(result_dtype(matrix))
        high, low = matrix.detach().amax(-2, True), matrix.detach().amin(-2, True)
        padding = (
            (high == low) if int(matrix.shape[-2]) >= _FEWEST_ROWS else (high == 0) & (low == 0)
        )
        centre, scale = (part.to(matrix) for part in self)
        matrix = (
            (matrix - centre)
            .div_(scale)
            .mul_(~padding if empty_too is False else ~padding | empty_too)
        )
        return Given(matrix if mask is None else matrix * mask, mask)


def _counted(columns: Tensor, mask: Tensor | None, kept: Tensor) -> Tensor:
    return columns.where(
        kept.unsqueeze(-2) if mask is None else kept.unsqueeze(-2) & mask, torch.nan
    )


def fit_standard(columns: Tensor, mask: Tensor | None, *, center: bool, scale: bool) -> Standard:
    """Medians, and median deviations from them, of some of a matrix's columns."""
    columns = columns.detach().to(result_dtype(columns))
    values = _counted(columns, mask, distinct_columns(columns))
    centre = median(values).nan_to_num(0) * float(center)
    if not scale:
        return Standard(centre, torch.ones_like(centre))
    deviations = (values - centre).abs()
    robust = MAD_TO_DEVIATION * median(deviations)
    # A feature that is mostly one value has no median deviation.
    rare = median(deviations, deviations > 0) * root((deviations > 0).to(values).mean(-1, True))
    return Standard(centre, ones_for_zeros(robust.where(robust > _LEAST_SCALE * rare, rare)))


def warn_if_drowned(columns: Tensor, mask: Tensor | None, kept: Tensor, by_energy: bool) -> None:
    """Warn if an offset, or a few large features, leave the rest too small a share of a column."""
    columns = columns.detach().to(result_dtype(columns))
    values = _counted(columns, mask, kept)
    centre = median(values)
    spread = MAD_TO_DEVIATION * median((values - centre).abs())
    sizes = torch.cat([centre, spread], -1).nan_to_num(0)
    squares = (sizes / ones_for_zeros(sizes.abs().amax((-2, -1), True))).square()
    offset, varied = squares.sum(-2).unbind(-1)
    spreads = squares[..., 1]
    usual = median(spreads, spreads > 0)[..., 0] * (spreads > 0).sum(-1)
    enough = (kept.sum(-1) >= _FEWEST_COLUMNS) & (varied > 0)
    share = _OFFSET_BY_ENERGY if by_energy else _DROWNED
    warn_where(enough & (varied < share**2 * offset), DataWarning, _OFFSET)
    warn_where(enough & (usual < _DROWNED**2 * varied), DataWarning, _SCALE)


_OFFSET = "an offset drowns the variation in {}, so outliers may be missed: pass center=True"
_SCALE = (
    "a few features are far larger than the rest in {}, so outliers may be missed: pass "
    "scale=True, with center=True if they have offsets"
)

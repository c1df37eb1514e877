"""Step 1 around its learner: scaling the sample, and leaving out the columns that say nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._columns import repeats
from .._core.checks import Observed
from .._core.numerics import result_dtype, without_autocast
from .._kernels import accelerated, cuda
from .._operators.linear import take_columns
from .._operators.scaling import rescale, scaled_back
from .._runtime.devices import surely_all, surely_none
from .._runtime.diagnostics import RankWarning, diagnostic, warn_where
from .._solvers.pursuit import OutlierPursuit
from .distances import Subspace
from .learners import Learner, Sample


class Screen(NamedTuple):
    """What it takes to tell empty, padded and repeated columns from the others."""

    phi: Tensor
    by_energy: bool  # a share of the energy is one of all columns, as in the paper's flat skies


def learn_from(
    sample: Observed,
    learner: Learner,
    pursuit: OutlierPursuit,
    screen: Screen | None,
    weights: Tensor | None = None,
) -> Subspace:
    """The subspace of the columns that pass the ``screen``, each times its weight, (..., n).

    A column of weight zero is as if it were not there.
    """
    matrix, observed = sample
    with without_autocast(matrix.device):
        data, peak, spoilt = rescale(matrix.to(result_dtype(matrix)))
        counted = kept = padded = None
        if screen is not None and not surely_all(distinct := repeats.distinct_columns(data)):
            counted, kept, padded = screen_columns(data, distinct, *screen)
        if weights is not None:
            present = (weights > 0).expand_as(data[..., 0, :])
            counted = present if counted is None else counted & present
            kept = present if kept is None else kept & present
        if weights is not None and weights.is_floating_point():
            data, weighted_peak, _ = rescale(data * weights.to(data).unsqueeze(-2))
            peak, spoilt = peak * weighted_peak, spoilt | weighted_peak.isnan()
        given = Sample(data, observed, None, screen is not None)
        span = learner(pursuit, given if kept is None else given.keeping(kept))
        projector, rank = span.projector, span.rank
        if screen is not None and padded is not None and not surely_none(padded):
            projector, rank = repeats.absorb_padding(projector, rank, screen.phi, padded)
    if counted is not None and screen is not None:
        _warn_if_few(counted, matrix.shape[-2])
    projector = projector.to(matrix.dtype).masked_fill(spoilt[..., None, None], torch.nan)
    objective = scaled_back(span.objective, peak).to(matrix.dtype)
    status = span.exact, span.converged & ~spoilt, span.degenerate
    return Subspace(projector, rank, *status, objective, matrix, observed, counted)


@accelerated(cuda=cuda.safeguards.screen_columns)
def screen_columns(
    sample: Tensor, distinct: Tensor, phi: Tensor, by_energy: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The columns that count in statistics, those that the learner gets, and who has padding."""
    kept = counted = distinct | ~repeats.drop_repeats(sample, distinct, phi.shape[1])
    if by_energy:
        kept = counted | repeats.ordinary_repeats(sample, distinct)
    padding = repeats.padding_columns(sample, ~kept, phi)
    return counted, kept & ~padding, padding.any(-1)


def refill_sample(sampled: Tensor, sketch: Tensor, screen: Screen, seed: int) -> Tensor:
    """Give the places that empty and repeated columns take in a sample to other columns."""
    if surely_all(repeats.distinct_columns(take_columns(sketch, sampled))):
        return sampled
    live = repeats.distinct_columns(sketch)
    if screen.by_energy:
        live = live | repeats.ordinary_repeats(sketch, live)
    return repeats.refill(sampled, sketch, live, screen.phi.shape[1], seed)


@diagnostic
def _warn_if_few(counted: Tensor, rows: int) -> None:
    warn_where(counted.sum(-1) < min(counted.shape[-1], rows), RankWarning, _FEW)


_FEW = (
    "nearly all sampled columns are empty or repeated in {}, which leaves too few to learn from: "
    "sample more columns"
)

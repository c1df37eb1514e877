"""Outlier rows, by the distance within which a row finds a fair share of the others.

One cloud, several, skewed amounts and repeats are all alike to it. A cluster that is smaller than
that share counts as outliers.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from .._base.naming import public
from .._base.numerics import column_norms, ones_for_zeros, result_dtype, root
from .._base.results import Detection
from .._detectors.scorer import Scorer, fit_back_projection
from .._detectors.scores import filled_in
from .._detectors.sketch import Sketch
from .._kernels import accelerated, cpu
from .._operators.linear import as_masked, product
from .._operators.statistics import median, quantile
from .calibration import calibrate
from .metric import Metric, fit_metric
from .units import fit_units

_ANCHORS = 192  # rows that stand for all the others
_NEIGHBOUR_SHARE = 0.14  # of those, within the radius that is a score
_FOLDS = 5  # of the cross-validation that sets the threshold
_ENOUGH_HELD_OUT = 3000  # rows, after which the other folds are skipped
_RARE = 0.01  # Changing to a value that is rarer counts for more than one deviation.
_FILLING_ROUNDS = 10
_SCORED_AT_ONCE = 4096


@public("torchacos.parts")
class NeighbourScorer(Scorer):
    """The :class:`~torchacos.Scorer` of a table: distances are to ``anchors``, not to a subspace.

    Attributes:
        projector: the whitener of the sketch, (m, m).
        anchors: some of the fitted columns, whitened, (m, count).
    """

    anchors: Tensor

    def forward(self, matrix: Tensor, mask: Tensor | None = None) -> Detection:
        """Score columns (..., n1, n), or one column (n1,)."""
        standard = self._standard(matrix, mask)
        scores = _radius(product(self.projector @ self.sketch, standard).mT, self.anchors)
        batch = scores.shape[:-1]
        converged = scores.new_ones(batch, dtype=torch.bool)
        scores = scores[0] if matrix.ndim == 1 else scores
        return Detection(
            scores=scores,
            outliers=scores > self.threshold,
            undecided=scores.isnan(),
            rank=scores.new_zeros(batch, dtype=torch.int64),  # there is no subspace
            converged=converged,
            degenerate=~converged,
            objective=self.objective.expand(batch),
            measurements=len(self.sketch) * standard.shape[-1],
        )

    def explain(self, matrix: Tensor, mask: Tensor | None = None) -> Tensor:
        """How far each entry is from what the column's others and its neighbours suggest."""
        whitener = self.projector @ self.sketch
        standard = self._standard(matrix, mask)
        whitener = whitener.to(standard)
        anchors = self.anchors.to(standard)
        points = whitener @ standard
        squares = _squared_distances(points.mT, anchors)
        near = (squares <= quantile(squares, _NEIGHBOUR_SHARE)).to(points)
        apart = points - anchors @ (near / near.sum(-1, keepdim=True)).mT
        surprise = whitener.T @ apart / ones_for_zeros(column_norms(whitener))[:, None]
        surprise = surprise[..., 0] if matrix.ndim == 1 else surprise
        return surprise if mask is None else surprise * mask

    def score_rows(self, rows: Tensor) -> Tensor:
        """The scores of very many rows (n, n1), with NaN for those that have gaps."""
        dtype = torch.float32 if len(rows) > _SCORED_AT_ONCE else torch.float64
        whitener = (self.projector @ self.sketch).to(dtype)
        anchors = self.anchors.to(dtype)
        units = self.centre[:, 0], 1 / self.scale[:, 0]
        return radius_of_rows(rows, *units, whitener, anchors, _NEIGHBOUR_SHARE).double()

    def _standard(self, matrix: Tensor, mask: Tensor | None) -> Tensor:
        if matrix.ndim == 1:
            matrix = matrix[:, None]
            mask = None if mask is None else mask[:, None]
        columns, mask = as_masked(matrix, mask, len(self.centre)).dense()
        standard = ((columns - self.centre) / self.scale).to(result_dtype(columns))
        if mask is None:
            return standard
        return _filled(standard * mask, mask, self.sketch, self.projector, self.lift)


def _squared_distances(points: Tensor, anchors: Tensor) -> Tensor:
    """Of rows (..., n, m) from columns (m, count), less each row's own square."""
    anchors = anchors.to(points)
    return functional.linear(points, -2 * anchors.T, anchors.square().sum(0))


def _radius(points: Tensor, anchors: Tensor, share: float = _NEIGHBOUR_SHARE) -> Tensor:
    squares = quantile(_squared_distances(points, anchors), share)[..., 0] + points.square().sum(-1)
    return root(squares)


@accelerated(cpu=cpu.matrices.radius_of_rows)
def radius_of_rows(
    rows: Tensor, centre: Tensor, gain: Tensor, whitener: Tensor, anchors: Tensor, share: float
) -> Tensor:
    """Of rows (n, n1) in their own units, in the precision of the whitener (m, n1)."""
    parts = (torch.sub(part, centre).mul_(gain) for part in rows.split(_SCORED_AT_ONCE))
    return torch.cat([_radius(part.to(whitener) @ whitener.T, anchors, share) for part in parts])


def _filled(standard: Tensor, mask: Tensor, phi: Tensor, whitener: Tensor, lift: Tensor) -> Tensor:
    """Gaps, which are zero, take the values that the other entries suggest."""
    if phi.shape[0] == phi.shape[1]:
        return filled_in(whitener / whitener.diagonal().min(), standard, mask).to(standard)
    for _ in range(_FILLING_ROUNDS):
        standard = standard.where(mask, product(lift, product(phi, standard)))
    return standard


def _lift(standard: Tensor, phi: Tensor, metric: Metric) -> Tensor:
    """From a sketch to the whole column, along the directions that stand above the rest."""
    core = standard[:, metric.distances <= median(metric.distances)]
    gains, vectors = torch.linalg.eigh(metric.whitener)
    weak = vectors[:, gains > 0.4 * gains.median()]
    return fit_back_projection(core, None, phi @ core, weak @ weak.T)


def fit_neighbours(
    columns: Tensor, sketch_size: int, keep: float, ridge: float, seed: int
) -> tuple[NeighbourScorer, float]:
    """Fit to float64 columns (n1, n) in random order. More rows than m are sketched.

    Also returns :attr:`Calibration.unflagged`.
    """
    rows, count = columns.shape
    mask = ~columns.isnan()
    centre, scale, minority = fit_units(columns)
    standard = ((columns - centre) / scale).nan_to_num(0)
    phi = (
        torch.eye(rows).to(columns)
        if rows <= sketch_size
        else Sketch.build("rademacher", rows, sketch_size, seed).matrix.to(columns)
    )
    floor = phi * (minority.T / _RARE).clamp_max(1).square() @ phi.T
    metric = fit_metric(phi @ standard, floor, keep, ridge)
    for _ in range(0 if mask.all() else 2):
        middle = standard[:, metric.distances <= quantile(metric.distances, keep)].mean(
            1, keepdim=True
        )
        lift = _lift(standard - middle, phi, metric)
        standard = middle + _filled((standard - middle) * mask, mask, phi, metric.whitener, lift)
        metric = fit_metric(phi @ standard, floor, keep, ridge)
    middle = standard[:, metric.distances <= quantile(metric.distances, keep)].mean(1, keepdim=True)
    standard = standard - middle
    sketch = phi @ standard

    # Evenly over the distances, so that each cluster has its share of the anchors.
    size = min(count, _ANCHORS)
    chosen = metric.distances.argsort()[((torch.arange(size) + 0.5) * count / size).long()]
    refit = partial(fit_metric, floor=floor, keep=keep, ridge=ridge)
    points = metric.whitener @ sketch
    calibration = calibrate(
        _held_out_scores(sketch, chosen, refit), _radius(points.T, points[:, chosen])
    )
    scorer = NeighbourScorer(
        sketch=phi,
        centre=centre + scale * middle,
        scale=scale,
        projector=metric.whitener,
        anchors=points[:, chosen],
        lift=_lift(standard, phi, metric),
        threshold=calibration.threshold,
        objective=columns.new_zeros(()),
    )
    return scorer, calibration.unflagged


def _held_out_scores(sketch: Tensor, chosen: Tensor, fit: Callable[[Tensor], Metric]) -> Tensor:
    """Each fold's scores under a fit to the other columns, until there are enough."""
    places = torch.arange(sketch.shape[1])
    scores = []
    for fold in range(min(_FOLDS, len(places))):
        held = places % _FOLDS == fold
        if len(places) > 10 * _ANCHORS:  # then the same anchors serve every fold
            held[chosen] = False
        if held.all():
            return sketch.new_zeros(1)
        whitener = fit(sketch[:, ~held]).whitener
        scores.append(
            _radius((whitener @ sketch[:, held]).T, whitener @ sketch[:, chosen[~held[chosen]]])
        )
        if sum(map(len, scores)) >= _ENOUGH_HELD_OUT:
            break
    return torch.cat(scores)

"""A small call of each GPU kernel, by which it is checked against plain torch at first use.

An example takes the number that selects the kernel's binary, usually its block size, and a device.
Its data leaves no decision to rounding.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ._columns.repeats import absorb_padding, distinct_columns
from ._core.draws import random_stream
from ._core.synthetic import planted_matrix
from ._operators.compression import draw_compression
from ._operators.linear import multiply
from ._operators.scaling import divide_by_peak
from ._operators.spectral import gram_eigh
from ._operators.statistics import dominance, quantile
from ._solvers.admm import Plan, Problem
from ._solvers.dispatch import pursue
from ._solvers.ista import Lasso, solve_lasso
from ._solvers.penalties import ByColumn
from ._subspaces.clustered import clustered_outliers
from ._subspaces.distances import Subspace, column_distances
from ._subspaces.exact import exact_span
from ._subspaces.learners import clip_long_columns
from ._subspaces.residuals import Residuals, flag_outliers
from ._subspaces.screening import Screen, screen_columns
from ._subspaces.spans import Cut, span_of
from .vision._images import blur, resize, stretch
from .vision._refine import paint, spread_by_colour
from .vision.features._evidence import weigh
from .vision.features._patches import sketch_patches

Outputs = Sequence[Tensor]
_COLUMNS = 70  # more than one strip


def _normal(device: torch.device, *shape: int) -> Tensor:
    return (
        torch.from_numpy(random_stream(sum(shape), "start").standard_normal(shape))
        .float()
        .to(device)
    )


def _floats(device: torch.device, values: Sequence[object]) -> Tensor:
    """Never in the default dtype, which Lightning's half precisions change."""
    return torch.tensor(values, dtype=torch.float32).to(device)


def _sample(size: int, device: torch.device, noise: float = 0.02) -> Tensor:
    """Two matrices of rank 2 with 4 outliers, and too many rows for a smaller block."""
    matrix = planted_matrix(size // 2 + 3, _COLUMNS, 2, 4, batch=2, noise=noise).matrix
    return (matrix / matrix.abs().max()).to(device)


def _off_leading(matrix: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    basis = torch.linalg.svd(matrix.cpu().double()).U[..., rank:]
    return (basis @ basis.mT).to(matrix), torch.full((len(matrix),), rank).to(matrix.device)


def _with_gradients(outputs: Outputs, *inputs: Tensor) -> Outputs:
    """Of the inputs that ask for one."""
    if not inputs[0].requires_grad:
        return outputs
    loss = torch.stack([(each * _normal(each.device, *each.shape)).sum() for each in outputs]).sum()
    return *outputs, *torch.autograd.grad(loss, inputs, materialize_grads=True)


def _gram_eigh(size: int, device: torch.device) -> Outputs:
    values, vectors = gram_eigh(_normal(device, 2, size // 2 + 1, _COLUMNS))
    return values, vectors * values[:, None] @ vectors.mT


def _pursue(size: int, device: torch.device, backward: bool = False) -> Outputs:
    data, lam = _sample(size, device)[:1], _floats(device, [[[0.4]]])
    adaptive = (
        () if backward else pursue(Problem(data, None, lam), Plan(ByColumn, None, 1e-5, limit=3))
    )
    steps = _floats(device, [[0.08, 1.0, 1.6], [0.06, 0.9, 1.4]]).requires_grad_(backward)
    fixed = pursue(Problem(data.requires_grad_(backward), None, lam), Plan(ByColumn, steps, 0.5, 0))
    return *adaptive, fixed[2], *_with_gradients(fixed[:2], data, steps)


def _solve_lasso(size: int, device: torch.device) -> Outputs:
    final = _floats(device, [[0.05], [0.05]])
    lasso = Lasso(
        draw_compression("gaussian", 20, size - 9, 0, final), _normal(device, 2, 20), None
    )
    steps = _floats(device, [[1.0, 0.5, 0.2], [0.9, 0.2, 0.4]])
    return *solve_lasso(lasso, final, steps, 0, False), *solve_lasso(lasso, final, None, 9, False)


def _divide_by_peak(size: int, device: torch.device) -> Outputs:
    factors = _floats(device, [1e-20, torch.inf, 0.0])[:, None, None]
    return divide_by_peak(_sample(size, device)[:1] * factors)


def _screen_columns(size: int, device: torch.device) -> Outputs:
    sample = _sample(size, device).repeat(2, 1, 1)
    phi = _normal(device, sample.shape[1], 90)
    sample[1:, :, :45] = sample[1:, :, -1:]
    sample[2, :, :9] = phi.sum(1, keepdim=True)
    sample[3, :, 45:] = _normal(device, sample.shape[1], _COLUMNS - 45)
    distinct = distinct_columns(sample.cpu()).to(device)
    return [
        each
        for flag in (False, True)
        for each in screen_columns(sample, distinct, Screen(phi, flag))
    ]


def _absorb_padding(size: int, device: torch.device) -> Outputs:
    projector, rank = _off_leading(_sample(size, device), 2)
    phi = _normal(device, projector.shape[1], 90)
    return absorb_padding(projector, rank, phi, torch.tensor([True, False]).to(device))


def _span_of(size: int, device: torch.device, backward: bool = False) -> Outputs:
    inliers = planted_matrix(size // 2 + 3, _COLUMNS, 2, 4, noise=0.02)
    low_rank, data = (
        each[None].to(device).requires_grad_(backward)
        for each in (inliers.low_rank, inliers.matrix)
    )
    found: list[Tensor] = []
    for energy, ridge in ((None, None), (0.3, None), (None, 0.01)):
        projector, rank = span_of(low_rank, data, data[:, 0] > -1, Cut(energy, ridge, 1e-3, "eigh"))
        found += rank, *_with_gradients([projector.float()], low_rank, *[data] * bool(ridge))
    return found


def _exact_span(size: int, device: torch.device) -> Outputs:
    planted = planted_matrix(size // 2 + 3, _COLUMNS, 2, 4)
    noise = _normal(torch.device("cpu"), *planted.matrix.shape)
    sample = torch.stack([planted.matrix, planted.matrix + noise]).to(device)
    rough = _off_leading((planted.low_rank + 0.02 * noise).expand(2, -1, -1).to(device), 3)
    return exact_span(sample, None, *rough, Cut(None, None, 1e-3, "eigh"))


def _clustered_outliers(size: int, device: torch.device) -> Outputs:
    rows = size // 2 + 3
    sample = torch.stack([planted_matrix(rows, _COLUMNS, 2, 0, noise=0.01).matrix] * 2).to(device)
    sample[0, :, :8] = _normal(device, rows, 1) + 0.01 * _normal(device, rows, 8)
    return [clustered_outliers(sample, *_off_leading(sample, 3))]


def _column_distances(size: int, device: torch.device, backward: bool = False) -> Outputs:
    sample = _sample(size, device)
    projector = _off_leading(sample, 1)[0].requires_grad_(backward)
    scores, peaks = column_distances(projector, sample.requires_grad_(backward), None)
    return peaks, *_with_gradients([scores], projector, sample)


def _order_statistic(rows_at_once: int, device: torch.device) -> Outputs:
    values = _normal(device, 2, 1100 if rows_at_once == 1 else _COLUMNS, 2).mT
    values[0, 0], values[1, :, ::3] = torch.nan, torch.nan
    return [quantile(values, 0.3)]


def _distinct_keys(_: int, device: torch.device) -> Outputs:
    matrix = _normal(device, 2, 5, 50).repeat(1, 1, 3) * (torch.arange(150) % 50 > 2).to(device)
    return [distinct_columns(matrix).view(2, 3, 50).sum(1)]


def _flag_outliers(_: int, device: torch.device) -> Outputs:
    scores, exact = _normal(device, 2, _COLUMNS).exp(), torch.tensor([False, True]).to(device)
    subspace = Subspace(scores, exact, exact, exact, exact, scores, scores, None, scores > 0.2)
    found = Residuals(scores, scores.flip(1), scores < 0.1, scores > 0.3)
    return [flag_outliers(subspace, found, scores > 0.3, 2.0, (0.5, 0.9))]


def _sketch_patches(size: int, images: Tensor) -> Outputs:
    phi = _normal(images.device, size // 2 + 3, 81)
    return sketch_patches(images, phi, 9), sketch_patches(images[:, :1], phi, 9)


def _images(device: torch.device, channels: int = 3, height: int = 20, width: int = 31) -> Tensor:
    return _normal(device, 2, channels, height, width).sigmoid()


def _paint(_: int, device: torch.device) -> Outputs:
    terms, extent = _images(device, 4, 7, 9) / 2, _images(device)[:, 0, 0, :2]
    return paint(terms, _images(device), extent, 10.0), paint(
        terms[:, :2], _images(device, 1), extent, 0.0
    )


EXAMPLES: dict[str, Callable[[int, torch.device], Outputs]] = {
    "absorb_padding": _absorb_padding,
    "clip_long_columns": lambda size, on: [clip_long_columns(_sample(size, on), 1.5)],
    "clustered_outliers": _clustered_outliers,
    "column_distances": _column_distances,
    "column_distances_backward": partial(_column_distances, backward=True),
    "distinct_keys": _distinct_keys,
    "divide_by_peak": _divide_by_peak,
    "dominance": lambda _, on: [dominance(_normal(on, 2, _COLUMNS, 15) + 0.3)],
    "exact_span": _exact_span,
    "flag_outliers": _flag_outliers,
    "gram_eigh": _gram_eigh,
    "multiply": lambda size, on: [
        multiply(_normal(on, size - 1, 90), _normal(on, 2, 90, _COLUMNS))
    ],
    "order_statistic": _order_statistic,
    "paint": _paint,
    "pursue": _pursue,
    "pursue_backward": partial(_pursue, backward=True),
    "resample": lambda _, on: [blur(_images(on), 1.3), resize(_images(on), (7, 9))],
    "screen_columns": _screen_columns,
    "sketch_bytes": lambda size, on: _sketch_patches(size, (255 * _images(on)).byte()),
    "sketch_floats": lambda size, on: _sketch_patches(size, _images(on)),
    "solve_lasso": _solve_lasso,
    "span_of": _span_of,
    "span_of_backward": partial(_span_of, backward=True),
    "spread_by_colour": lambda _, on: [spread_by_colour(_images(on, 1), _images(on), 2, 0.3)],
    "stretch": lambda _, on: [stretch(_images(on)), stretch(1 + 1e-6 * _images(on))],
    "weigh": lambda _, on: [
        weigh(_images(on, 19).flatten(2), _normal(on, 40, 20), _normal(on, 3, 41))
    ],
}

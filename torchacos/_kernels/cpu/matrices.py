"""The CPU's operators on matrices."""

from typing import Any

import torch
from torch import Tensor

from ..._base.numerics import flatten_batch
from ..registry import (
    LIBRARY,
    distance_gradients,
    fresh,
    new_flags,
    new_row,
    new_spectrum,
    operator,
    register_backward,
    unflattened,
)
from .native import run, supports

# Past these sizes torch's own routines are faster.
MOST_ROWS = 160
_FEWEST_COLUMNS = 64
_MOST_GRAM_ROWS = 32
_MOST_CLUSTERED_COLUMNS = 20_000


@operator("gram_eigh")
def _gram_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    spectrum = new_spectrum(matrix)
    run("eigh", "b,m,n -> b,m:double b,m,m:double", [matrix], spectrum)
    return spectrum


def gram_eigh(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    fits = supports(matrix, differentiable=True) and matrix.shape[1] <= MOST_ROWS
    return _gram_eigh(matrix) if fits else None


@operator("product")
def _product(left: Tensor, right: Tensor) -> Tensor:
    out = right.new_empty(right.shape[0], left.shape[1], right.shape[2])
    run("product", "b,m,k b,k,n -> b,m,n", [left, right], [out])
    return out


def _pull_product(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Each gradient by a product whose long side is contiguous."""
    left, right = ctx.saved_tensors
    gradient = gradient.contiguous()
    of_left = of_right = None
    if ctx.needs_input_grad[0]:
        of_left = _product(gradient, right.mT)
    if ctx.needs_input_grad[1] and right.stride(-1) == 1:
        of_right = _product(left.mT, gradient)
    elif ctx.needs_input_grad[1]:
        of_right = _product(gradient.mT, left).mT
    return of_left, of_right


def _keep_factors(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


torch.library.register_autograd(
    "torchacos::product", _pull_product, setup_context=_keep_factors, lib=LIBRARY
)


def multiply(left: Tensor, right: Tensor) -> Tensor | None:
    """A few rows times long contiguous ones, as in a sketch; or two such, row by row."""
    if not (supports(right, left, differentiable=True) and right.ndim >= left.ndim >= 2):
        return None
    *batch, depth, columns = right.shape
    shapes_fit = left.shape[:-2] in ((), tuple(batch)) and left.shape[-1] == depth > 0
    if not shapes_fit or left.shape[-2] > MOST_ROWS:
        return None
    if right.stride(-1) == 1:
        is_long = columns >= _FEWEST_COLUMNS
    else:
        is_row_by_row = left.stride(-1) == 1 and right.stride(-2) == 1
        is_long = is_row_by_row and depth >= _FEWEST_COLUMNS and columns <= MOST_ROWS
    if not is_long:
        return None
    out = _product(flatten_batch(left.to(right).expand(*batch, -1, -1)), flatten_batch(right))
    return unflattened(batch, out)[0]


def gram_matrix(matrix: Tensor) -> Tensor | None:
    rows, columns = matrix.shape[-2:]
    is_wide = 0 < rows <= _MOST_GRAM_ROWS and columns >= _FEWEST_COLUMNS
    if not (supports(matrix, differentiable=True) and is_wide):
        return None
    wide = flatten_batch(matrix).to(torch.float64, memory_format=torch.contiguous_format)
    return unflattened(matrix.shape[:-2], _product(wide, wide.mT))[0]


@operator("distances")
def _distances(projector: Tensor, sketch: Tensor) -> tuple[Tensor, Tensor]:
    outputs = new_row(sketch), new_row(sketch)
    run("distances", "b,m,m b,m,n -> b,n b,n", [projector, sketch], outputs)
    return outputs


@operator("distances_backward")
def _distances_backward(
    projector: Tensor, sketch: Tensor, of_lengths: Tensor
) -> tuple[Tensor, Tensor]:
    gradients = fresh(projector), fresh(sketch)
    forms = "b,n b,m,m b,m,n -> b,m,m b,m,n"
    run("distances_backward", forms, [of_lengths, projector, sketch], gradients)
    return gradients


register_backward(
    _distances,
    _distances_backward,
    outputs=["lengths", "peaks"],
    differentiated=["projector", "sketch"],
    twice=distance_gradients,
)


def column_distances(
    projector: Tensor, sketch: Tensor, observed: Tensor | None
) -> tuple[Tensor, ...] | None:
    *batch, rows, _ = sketch.shape
    shapes_fit = projector.shape in ((rows, rows), (*batch, rows, rows)) and rows <= MOST_ROWS
    is_supported = supports(sketch, projector, differentiable=True)
    if observed is not None or not (is_supported and shapes_fit):
        return None
    projector = flatten_batch(projector.to(sketch).expand(*batch, rows, rows))
    lengths, peaks = _distances(projector, flatten_batch(sketch))
    return unflattened(batch, lengths, peaks.detach())


@operator("fill_in")
def _fill_in(sketch: Tensor, metric: Tensor, observed: Tensor) -> Tensor:
    filled = fresh(sketch)
    run("fill_in", "b,m,n b,m,m b,m,n:bool -> b,m,n", [sketch, metric, observed], [filled])
    return filled


def filled_in(projector: Tensor, sketch: Tensor, observed: Tensor) -> Tensor | None:
    *batch, rows, _ = sketch.shape
    shapes_fit = projector.shape in ((rows, rows), (*batch, rows, rows)) and rows <= MOST_ROWS
    if not (supports(sketch, projector) and shapes_fit and observed.shape == sketch.shape):
        return None
    metric = (projector.double().mT @ projector.double()).expand(*batch, rows, rows)
    parts = map(flatten_batch, (sketch.double(), metric, observed))
    return unflattened(batch, _fill_in(*parts))[0]


@operator("clustered")
def _clustered(sample: Tensor, projector: Tensor, rank: Tensor) -> Tensor:
    cluster = new_flags(sample, sample.shape[0], sample.shape[2])
    run("clustered", "b,m,n b,m,m b:long -> b,n:bool", [sample, projector, rank], [cluster])
    return cluster


def clustered_outliers(sample: Tensor, projector: Tensor, rank: Tensor) -> Tensor | None:
    sample = sample.detach()
    projector = projector.detach()
    *batch, rows, columns = sample.shape
    shapes_fit = projector.shape == (*batch, rows, rows) and rank.shape == tuple(batch)
    is_small = rows <= MOST_ROWS and columns <= _MOST_CLUSTERED_COLUMNS
    if not (supports(sample, projector) and shapes_fit and is_small):
        return None
    projector = flatten_batch(projector).to(sample)
    return unflattened(batch, _clustered(flatten_batch(sample), projector, rank.flatten().long()))[
        0
    ]


@operator("quantile")
def _quantile(values: Tensor, share: float) -> Tensor:
    out = values.new_empty(values.shape[:2])
    run("quantile", "a,b,n -> a,b", [values], [out], share=share)
    return out


def order_statistic(values: Tensor, share: float) -> Tensor | None:
    if not supports(values) or values.shape[-1] == 0:
        return None
    return _quantile(flatten_batch(values.unsqueeze(0)), share).view(*values.shape[:-1], 1)


@operator("radius", shared=["centre", "gain", "whitener", "anchors"])
def _radius(
    rows: Tensor, centre: Tensor, gain: Tensor, whitener: Tensor, anchors: Tensor, share: float
) -> Tensor:
    out = rows.new_empty(rows.shape[0], dtype=torch.float32)
    forms = "n,d d:double! d:double! m,d:float m,k:float -> n:float"
    run("radius", forms, [rows, centre, gain, whitener, anchors], [out], share=share)
    return out


def radius_of_rows(
    rows: Tensor, centre: Tensor, gain: Tensor, whitener: Tensor, anchors: Tensor, share: float
) -> Tensor | None:
    if not supports(rows, whitener) or whitener.dtype != torch.float32:
        return None
    rotation, triangle = torch.linalg.qr(whitener.double())
    centre, gain = (each.double().contiguous() for each in (centre, gain))
    turned = (rotation.T @ anchors.double()).float()
    return _radius(rows, centre, gain, triangle.float(), turned, share)


@operator("distinct")
def _distinct(keys: Tensor, tolerance: float) -> Tensor:
    out = new_flags(keys, keys.shape[0], keys.shape[2])
    run("distinct", "b,2,n -> b,n:bool", [keys], [out], tolerance=tolerance)
    return out


def distinct_keys(keys: Tensor, tolerance: float) -> Tensor | None:
    if not supports(keys):
        return None
    return unflattened(keys.shape[:-2], _distinct(flatten_batch(keys), tolerance))[0]

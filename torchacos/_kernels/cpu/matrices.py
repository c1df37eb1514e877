"""The CPU's operators on matrices."""

from typing import Any

import torch
from torch import Tensor

from ..._core.numerics import flatten_batch
from ..._runtime.devices import needs_gradient
from ..registry import LIBRARY, new_spectrum, operator
from .native import run, supports

# Past these sizes torch's own routines are faster.
MOST_ROWS, _FEWEST_COLUMNS = 160, 64


@operator("gram_eigh(Tensor matrix) -> (Tensor, Tensor)", new_spectrum)
def _gram_eigh(*tensors: Tensor) -> None:
    run("eigh", "b,m,n b,m:double b,m,m:double", tensors)


def gram_eigh(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    fits = supports(matrix, differentiable=True) and matrix.shape[1] <= MOST_ROWS
    return _gram_eigh(matrix) if fits else None


@operator(
    "product(Tensor left, Tensor right) -> Tensor",
    lambda left, right: right.new_empty(right.shape[0], left.shape[1], right.shape[2]),
)
def _product(*tensors: Tensor) -> None:
    run("product", "b,m,k b,k,n b,m,n", tensors)


def _pull_product(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
    left, right = ctx.saved_tensors
    return (
        _product(gradient, right.mT) if ctx.needs_input_grad[0] else None,
        _product(left.mT, gradient) if ctx.needs_input_grad[1] else None,
    )


def _keep_factors(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


torch.library.register_autograd(_product, _pull_product, setup_context=_keep_factors, lib=LIBRARY)


def multiply(left: Tensor, right: Tensor) -> Tensor | None:
    """A few rows times long contiguous ones, which is what a sketch is."""
    batch = right.shape[:-2]
    if not (
        supports(right, left, differentiable=not needs_gradient(left))
        and right.ndim >= left.ndim >= 2
        and left.shape[:-2] in ((), batch)
        and left.shape[-1] == right.shape[-2] > 0
        and left.shape[-2] <= MOST_ROWS
        and right.shape[-1] >= _FEWEST_COLUMNS
        and right.stride(-1) == 1
    ):
        return None
    found = _product(flatten_batch(left.to(right).expand(*batch, -1, -1)), flatten_batch(right))
    return found.view(*batch, *found.shape[1:])


@operator(
    "distances(Tensor projector, Tensor sketch) -> (Tensor, Tensor)",
    lambda _, sketch: tuple(sketch.new_empty(sketch.shape[0], sketch.shape[2]) for _ in range(2)),
)
def _distances(*tensors: Tensor) -> None:
    run("distances", "b,m,m b,m,n b,n b,n", tensors)


def column_distances(
    projector: Tensor, sketch: Tensor, observed: Tensor | None
) -> tuple[Tensor, Tensor] | None:
    *batch, rows, columns = sketch.shape
    shared = projector.shape in ((rows, rows), (*batch, rows, rows))
    if not (observed is None and supports(sketch, projector) and shared and rows <= MOST_ROWS):
        return None
    projector = flatten_batch(projector.to(sketch).expand(*batch, rows, rows))
    lengths, peaks = _distances(projector, flatten_batch(sketch))
    return lengths.view(*batch, columns), peaks.view(*batch, columns)


@operator(
    "quantile(Tensor values, float share) -> Tensor",
    lambda values, _: values.new_empty(values.shape[:2]),
)
def _quantile(values: Tensor, share: float, out: Tensor) -> None:
    run("quantile", "a,b,n a,b", [values, out], share)


def order_statistic(values: Tensor, share: float) -> Tensor | None:
    if not supports(values) or values.shape[-1] == 0:
        return None
    return _quantile(flatten_batch(values.unsqueeze(0)), share).view(*values.shape[:-1], 1)


@operator(
    "reach(Tensor rows, Tensor centre, Tensor gain, Tensor whitener, Tensor anchors, float share)"
    " -> Tensor",
    lambda rows, *_: rows.new_empty(len(rows), dtype=torch.float32),
    shared=(1, 2, 3, 4),
)
def _reach(*arguments: Any) -> None:
    *tensors, share, out = arguments
    run("reach", "n,d d:double! d:double! m,d:float m,k:float n:float", [*tensors, out], share)


def reach_of_rows(
    rows: Tensor, centre: Tensor, gain: Tensor, whitener: Tensor, anchors: Tensor, share: float
) -> Tensor | None:
    if not supports(rows, whitener) or whitener.dtype != torch.float32:
        return None
    rotation, triangle = torch.linalg.qr(whitener.double())
    centre, gain = (each.double().contiguous() for each in (centre, gain))
    turned = (rotation.T @ anchors.double()).float()
    return _reach(rows, centre, gain, triangle.float(), turned, share)


@operator(
    "distinct(Tensor keys, float tolerance) -> Tensor",
    lambda keys, _: keys.new_empty(keys.shape[0], keys.shape[2], dtype=torch.bool),
)
def _distinct(keys: Tensor, tolerance: float, out: Tensor) -> None:
    run("distinct", "b,2,n b,n:bool", [keys, out], tolerance)


def distinct_keys(keys: Tensor, tolerance: float) -> Tensor | None:
    if not supports(keys):
        return None
    return _distinct(flatten_batch(keys), tolerance).view(*keys.shape[:-2], keys.shape[-1])

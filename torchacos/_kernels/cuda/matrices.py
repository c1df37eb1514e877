"""The GPU's operators on every column of a matrix."""

from torch import Tensor

from ..._base.numerics import flatten_batch, in_myriads, parts_of, products_are_lossy
from ..registry import (
    distance_gradients,
    fresh,
    new_flags,
    new_row,
    operator,
    register_backward,
    unflattened,
)
from . import examples
from .launch import (
    MOST_ROWS,
    ONE_BINARY,
    STRIP_COLUMNS,
    as_float,
    block_size,
    gpu_kernel,
    launch,
    takes,
)

_MOST_COMPARED = 16_384  # columns, each with all the others
_MOST_SELECTED = 2**18  # entries in a row, past which sorting is faster
_MOST_IN_A_SHORT_ROW = 512
_SHORT_ROWS_AT_ONCE = 16


def _strips(matrix: Tensor) -> int:
    return matrix.shape[0] * parts_of(matrix.shape[2], STRIP_COLUMNS)


@operator("gpu_multiply")
def _multiply(left: Tensor, right: Tensor) -> Tensor:
    batch, depth, columns = right.shape
    rows = left.shape[1]
    out = right.new_empty(batch, rows, columns)
    is_shared = left.stride(0) == 0
    tensors = left[0] if is_shared else left, right, out
    sizes = rows, depth, columns, 0 if is_shared else rows * depth, block_size(rows)
    launch("columns.multiply", _strips(right), *tensors, *sizes)
    return out


def _product_block(left: Tensor, right: Tensor) -> int | None:
    """Only where TF32 is allowed, which plain torch avoids by a copy in float64."""
    is_wanted = products_are_lossy(right.device.type) and takes(right, left)
    if not (is_wanted and right.ndim >= left.ndim >= 2):
        return None
    rows, depth = left.shape[-2:]
    shapes_fit = left.shape[:-2] in ((), right.shape[:-2]) and depth == right.shape[-2]
    return block_size(rows) if shapes_fit and 0 < rows <= MOST_ROWS else None


@gpu_kernel(_product_block, examples.multiply)
def multiply(left: Tensor, right: Tensor) -> Tensor:
    batch = right.shape[:-2]
    out = _multiply(flatten_batch(left.float().expand(*batch, -1, -1)), flatten_batch(right))
    return unflattened(batch, out)[0]


@operator("gpu_distances")
def _distances(projector: Tensor, sketch: Tensor) -> tuple[Tensor, Tensor]:
    _, rows, columns = sketch.shape
    outputs = new_row(sketch), new_row(sketch)
    sizes = rows, columns, block_size(rows)
    launch("columns.distances", _strips(sketch), projector, sketch, *outputs, *sizes)
    return outputs


@operator("gpu_distances_backward")
def _distances_backward(
    projector: Tensor, sketch: Tensor, of_lengths: Tensor
) -> tuple[Tensor, Tensor]:
    batch, rows, columns = sketch.shape
    gradients = fresh(projector), fresh(sketch)
    tensors = projector, sketch, of_lengths, *gradients
    launch("columns.distances_backward", batch, *tensors, rows, columns, block_size(rows))
    return gradients


register_backward(
    _distances,
    _distances_backward,
    outputs=["lengths", "peaks"],
    differentiated=["projector", "sketch"],
    twice=distance_gradients,
)


def _distances_block(projector: Tensor, sketch: Tensor, observed: Tensor | None) -> int | None:
    if observed is not None or not takes(sketch, projector, differentiable=True):
        return None
    *batch, rows, _ = sketch.shape
    shapes_fit = projector.shape in ((rows, rows), (*batch, rows, rows))
    return block_size(rows) if shapes_fit and rows <= MOST_ROWS else None


@gpu_kernel(_distances_block, examples.column_distances, differentiated=(0, 1))
def column_distances(projector: Tensor, sketch: Tensor, observed: None) -> tuple[Tensor, ...]:
    *batch, rows, _ = sketch.shape
    projector = flatten_batch(projector.float().expand(*batch, rows, rows))
    lengths, peaks = _distances(projector, flatten_batch(sketch))
    return unflattened(batch, lengths, peaks.detach())


def _rows_at_once(count: int) -> int:
    return _SHORT_ROWS_AT_ONCE if count <= _MOST_IN_A_SHORT_ROW else 1


@operator("gpu_quantile")
def _quantile(values: Tensor, share: float) -> Tensor:
    outer, inner, count = values.shape
    out = values.new_empty(outer, inner)
    tall = _rows_at_once(count)
    numbers = outer * inner, inner, count, *values.stride(), in_myriads(share), tall
    programs = parts_of(outer * inner, tall)
    launch("columns.order_statistic", programs, values, out, *numbers, strided=True)
    return out


def _quantile_variant(values: Tensor, share: float) -> int | None:
    fits = takes(values) and values.shape[-1] <= _MOST_SELECTED
    return _rows_at_once(values.shape[-1]) if fits else None


@gpu_kernel(_quantile_variant, examples.order_statistic, variants=(_SHORT_ROWS_AT_ONCE, 1))
def order_statistic(values: Tensor, share: float) -> Tensor:
    out = _quantile(flatten_batch(values.unsqueeze(0)), as_float(share))
    return out.view(*values.shape[:-1], 1)


@operator("gpu_distinct")
def _distinct(keys: Tensor, tolerance: float) -> Tensor:
    batch, _, columns = keys.shape
    out = new_flags(keys, batch, columns)
    launch("columns.distinct", _strips(keys), keys, out, columns, tolerance)
    return out


def _distinct_variant(keys: Tensor, tolerance: float) -> int | None:
    return 0 if takes(keys) and keys.shape[-1] <= _MOST_COMPARED else None


@gpu_kernel(
    _distinct_variant,
    examples.distinct_keys,
    variants=ONE_BINARY,
    invariants=examples.once_in_three,
)
def distinct_keys(keys: Tensor, tolerance: float) -> Tensor:
    return unflattened(keys.shape[:-2], _distinct(flatten_batch(keys), tolerance))[0]


@operator("gpu_flag_outliers")
def _flag_outliers(
    scores: Tensor,
    peaks: Tensor,
    undecided: Tensor,
    distinct: Tensor,
    sampled_distinct: Tensor,
    counted: Tensor,
    exact: Tensor,
    deviations: float,
    exact_floor: float,
    floor: float,
) -> Tensor:
    batch, columns = scores.shape
    out = new_flags(scores, batch, columns)
    inputs = scores, peaks, undecided, distinct, sampled_distinct, counted, exact
    numbers = columns, counted.shape[1], deviations, exact_floor, floor
    launch("columns.flag_outliers", batch, *inputs, out, fresh(scores), *numbers)
    return out


def _flags_variant(
    scores: Tensor,
    peaks: Tensor,
    undecided: Tensor,
    distinct: Tensor,
    sampled_distinct: Tensor | None,
    counted: Tensor | None,
    exact: Tensor,
    *_: float,
) -> int | None:
    if counted is None or sampled_distinct is None or exact.shape != scores.shape[:-1]:
        return None
    return 0 if takes(scores, peaks) and scores.shape[-1] <= _MOST_SELECTED else None


@gpu_kernel(_flags_variant, examples.flag_outliers, variants=ONE_BINARY)
def flag_outliers(
    scores: Tensor,
    peaks: Tensor,
    undecided: Tensor,
    distinct: Tensor,
    sampled_distinct: Tensor,
    counted: Tensor,
    exact: Tensor,
    deviations: float,
    exact_floor: float,
    floor: float,
) -> Tensor:
    out = _flag_outliers(
        flatten_batch(scores, 1),
        flatten_batch(peaks, 1),
        flatten_batch(undecided, 1),
        flatten_batch(distinct, 1),
        flatten_batch(sampled_distinct, 1),
        flatten_batch(counted, 1),
        exact.flatten(),
        as_float(deviations),
        as_float(exact_floor),
        as_float(floor),
    )
    return out.view(scores.shape)

"""The GPU's operators on every column of a matrix."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..._core.draws import fixed_float
from ..._core.numerics import flatten_batch, products_are_lossy
from .. import route
from ..registry import fresh, operator, register_backward
from .launch import (
    MOST_ROWS,
    WIDTH,
    as_floats,
    block_size,
    flags,
    launch,
    takes,
    unflattened,
    with_gradient,
)

if TYPE_CHECKING:
    from ..._subspaces.distances import Subspace
    from ..._subspaces.residuals import Residuals
    from ..._subspaces.threshold import Threshold

_MOST_COMPARED = 16_384  # columns, each with all the others
_MOST_SELECTED, _MOST_SHORT = 2**18, 512  # entries in a row: past the first, sorting is faster


def _strips(matrix: Tensor) -> int:
    return len(matrix) * -(-matrix.shape[2] // WIDTH)


@operator(
    "gpu_multiply(Tensor left, Tensor right) -> Tensor",
    lambda left, right: right.new_empty(right.shape[0], left.shape[1], right.shape[2]),
)
def _multiply(left: Tensor, right: Tensor, out: Tensor) -> None:
    (rows, depth), shared = left.shape[1:], left.stride(0) == 0
    launch(
        "columns.multiply",
        _strips(right),
        left[0] if shared else left,
        right,
        out,
        rows,
        depth,
        right.shape[2],
        0 if shared else rows * depth,
        block_size(rows),
    )


def multiply(left: Tensor, right: Tensor) -> Tensor | None:
    """Where TF32 is allowed, which plain torch avoids only by a copy in float64."""
    batch = right.shape[:-2]
    if not (
        products_are_lossy(right.device.type)
        and takes(right, left)
        and right.ndim >= left.ndim >= 2
    ):
        return None
    alike = left.shape[:-2] in ((), batch) and left.shape[-1] == right.shape[-2]
    if not (
        alike
        and 0 < left.shape[-2] <= MOST_ROWS
        and route.passes_check("multiply", right.device, block_size(left.shape[-2]))
    ):
        return None
    found = _multiply(flatten_batch(left.float().expand(*batch, -1, -1)), flatten_batch(right))
    return unflattened(batch, found)[0]


@operator(
    "gpu_distances(Tensor projector, Tensor sketch) -> (Tensor, Tensor)",
    lambda _, sketch: tuple(sketch.new_empty(sketch.shape[0], sketch.shape[2]) for _ in range(2)),
)
def _distances(projector: Tensor, sketch: Tensor, *outputs: Tensor) -> None:
    launch(
        "columns.distances",
        _strips(sketch),
        projector,
        sketch,
        *outputs,
        *sketch.shape[1:],
        block_size(sketch.shape[1]),
    )


@operator(
    "gpu_distances_backward(Tensor of_scores, Tensor of_peaks, Tensor projector,"
    " Tensor sketch) -> (Tensor, Tensor)",
    lambda *given: (fresh(given[2]), fresh(given[3])),
)
def _distances_backward(
    of_scores: Tensor, _: Tensor, projector: Tensor, sketch: Tensor, *outputs: Tensor
) -> None:
    batch, rows, columns = sketch.shape
    launch(
        "columns.distances_backward",
        batch,
        projector,
        sketch,
        of_scores,
        *outputs,
        rows,
        columns,
        block_size(rows),
    )


register_backward(_distances, _distances_backward, differentiated=(0, 1))


def column_distances(
    projector: Tensor, sketch: Tensor, observed: Tensor | None
) -> tuple[Tensor, ...] | None:
    *batch, rows, _ = sketch.shape
    if (
        observed is not None
        or not takes(sketch, projector, differentiable=True)
        or rows > MOST_ROWS
    ):
        return None
    shared = projector.shape in ((rows, rows), (*batch, rows, rows))
    check = with_gradient("column_distances", projector, sketch)
    if not (shared and route.passes_check(check, sketch.device, block_size(rows))):
        return None
    scores, peaks = _distances(
        flatten_batch(projector.float().expand(*batch, rows, rows)), flatten_batch(sketch)
    )
    return unflattened(batch, scores, peaks.detach())


def _rows_at_once(count: int) -> int:
    return 16 if count <= _MOST_SHORT else 1


@operator(
    "gpu_quantile(Tensor values, float share) -> Tensor",
    lambda values, _: values.new_empty(values.shape[:2]),
)
def _quantile(values: Tensor, share: float, out: Tensor) -> None:
    tall = _rows_at_once(values.shape[2])
    launch(
        "columns.order_statistic",
        -(-out.numel() // tall),
        values,
        out,
        out.numel(),
        *values.shape[1:],
        *values.stride(),
        round(share * 10_000),
        tall,
        strided=True,
    )


def order_statistic(values: Tensor, share: float) -> Tensor | None:
    if not takes(values) or values.shape[-1] > _MOST_SELECTED:
        return None
    if not route.passes_check("order_statistic", values.device, _rows_at_once(values.shape[-1])):
        return None
    return _quantile(flatten_batch(values.unsqueeze(0)), fixed_float(share)).view(
        *values.shape[:-1], 1
    )


@operator(
    "gpu_distinct(Tensor keys, float tolerance) -> Tensor",
    lambda keys, _: flags(keys, keys.shape[0], keys.shape[2]),
)
def _distinct(keys: Tensor, tolerance: float, out: Tensor) -> None:
    launch("columns.distinct", _strips(keys), keys, out, keys.shape[2], tolerance)


def distinct_keys(keys: Tensor, tolerance: float) -> Tensor | None:
    if not (
        takes(keys)
        and keys.shape[-1] <= _MOST_COMPARED
        and route.passes_check("distinct_keys", keys.device, 0)
    ):
        return None
    return unflattened(keys.shape[:-2], _distinct(flatten_batch(keys), tolerance))[0]


@operator(
    "gpu_flag_outliers(Tensor scores, Tensor peaks, Tensor undecided, Tensor distinct,"
    " Tensor sampled_distinct,"
    " Tensor counted, Tensor exact, float[] settings) -> Tensor",
    lambda scores, *_: flags(scores, *scores.shape),
)
def _flag_outliers(scores: Tensor, *rest: Any) -> None:
    *tensors, settings, out = rest
    launch(
        "columns.flag_outliers",
        len(scores),
        scores,
        *tensors,
        out,
        fresh(scores),
        scores.shape[1],
        tensors[3].shape[1],
        *settings,
    )


def flag_outliers(
    subspace: "Subspace",
    found: "Residuals",
    sampled_distinct: Tensor | None,
    rule: "Threshold | float",
    floors: tuple[float, float],
) -> Tensor | None:
    scores, counted = found.scores.detach(), subspace.counted
    if (
        callable(rule)
        or counted is None
        or sampled_distinct is None
        or subspace.exact.shape != scores.shape[:-1]
    ):
        return None
    if not (
        takes(scores, found.peaks)
        and scores.shape[-1] <= _MOST_SELECTED
        and route.passes_check("flag_outliers", scores.device, 0)
    ):
        return None
    rows = scores, found.peaks, found.undecided, found.distinct, sampled_distinct, counted
    return _flag_outliers(
        *(flatten_batch(row, 1) for row in rows), subspace.exact.flatten(), as_floats(rule, *floors)
    ).view(scores.shape)

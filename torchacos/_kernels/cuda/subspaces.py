"""The GPU's operators on a column sample, before and after the pursuit."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._core.numerics import flatten_batch
from .. import route
from ..registry import fresh, operator, register_backward
from .launch import WIDTH, as_floats, block_size, flags, launch, takes, takes_samples, unflattened

if TYPE_CHECKING:
    from ..._subspaces.screening import Screen
    from ..._subspaces.spans import Cut


def _row(matrix: Tensor) -> Tensor:
    """Room for a number for each column."""
    return matrix.new_empty(matrix.shape[0], matrix.shape[2])


def _new_span(matrix: Tensor) -> tuple[Tensor, Tensor]:
    batch, rows = matrix.shape[:2]
    return matrix.new_empty(batch, rows, rows), matrix.new_empty(batch, dtype=torch.int64)


@operator(
    "gpu_rescale(Tensor matrix) -> (Tensor, Tensor)",
    lambda matrix: (fresh(matrix), matrix.new_empty(matrix.shape[0])),
)
def _rescale(matrix: Tensor, *outputs: Tensor) -> None:
    launch("screening.rescale", len(matrix), matrix, *outputs, matrix.shape[1] * matrix.shape[2])


def divide_by_peak(matrix: Tensor) -> tuple[Tensor, ...] | None:
    if not takes_samples("divide_by_peak", matrix):
        return None
    return unflattened(matrix.shape[:-2], *_rescale(flatten_batch(matrix)))


@operator(
    "gpu_clip_long_columns(Tensor sample, float longest) -> Tensor", lambda sample, _: fresh(sample)
)
def _clip_long_columns(sample: Tensor, longest: float, out: Tensor) -> None:
    batch, rows, columns = sample.shape
    launch(
        "screening.clip_long_columns",
        batch,
        sample,
        out,
        _row(sample),
        rows,
        columns,
        longest,
        block_size(rows),
    )


def clip_long_columns(sample: Tensor, longest: float) -> Tensor | None:
    if not takes_samples("clip_long_columns", sample):
        return None
    return _clip_long_columns(flatten_batch(sample), longest).view(sample.shape)


@operator(
    "gpu_screen(Tensor sample, Tensor distinct, Tensor phi, bool by_energy)"
    " -> (Tensor, Tensor, Tensor)",
    lambda _, distinct, *rest: (
        fresh(distinct),
        fresh(distinct),
        flags(distinct, distinct.shape[0]),
    ),
    shared=[2],
)
def _screen(
    sample: Tensor, distinct: Tensor, phi: Tensor, by_energy: bool, *outputs: Tensor
) -> None:
    batch, rows, columns = sample.shape
    launch(
        "screening.screen",
        batch,
        sample,
        distinct,
        phi,
        *outputs,
        _row(sample),
        rows,
        columns,
        phi.shape[1],
        int(by_energy),
        block_size(rows),
    )


def screen_columns(sample: Tensor, distinct: Tensor, screen: "Screen") -> tuple[Tensor, ...] | None:
    sample, phi = sample.detach(), screen.phi.detach()
    if not takes_samples("screen_columns", sample, phi):
        return None
    found = _screen(
        flatten_batch(sample), flatten_batch(distinct, 1), phi.float(), screen.by_energy
    )
    return unflattened(sample.shape[:-2], *found)


@operator(
    "gpu_absorb_padding(Tensor projector, Tensor rank, Tensor phi, Tensor padded)"
    " -> (Tensor, Tensor)",
    lambda projector, *_: _new_span(projector),
    shared=[2],
)
def _absorb_padding(projector: Tensor, rank: Tensor, phi: Tensor, *rest: Tensor) -> None:
    launch(
        "screening.absorb_padding",
        len(rank),
        projector,
        rank,
        phi,
        *rest,
        *phi.shape,
        block_size(len(phi)),
    )


def absorb_padding(
    projector: Tensor, rank: Tensor, phi: Tensor, where: Tensor
) -> tuple[Tensor, ...] | None:
    alike = projector.shape == (*where.shape, len(phi), len(phi)) and rank.shape == where.shape
    if not (alike and takes_samples("absorb_padding", projector, phi.detach())):
        return None
    found = _absorb_padding(
        flatten_batch(projector), rank.flatten().long(), phi.detach().float(), where.flatten()
    )
    return unflattened(rank.shape, *found)


@operator(
    "gpu_span(Tensor low_rank, Tensor data, Tensor? kept, float[] cut) -> (Tensor, Tensor, Tensor)",
    lambda matrix, *_: (
        *_new_span(matrix),
        matrix.new_empty(matrix.shape[0], 3, block_size(matrix.shape[1]) ** 2),
    ),
)
def _span(
    low_rank: Tensor, data: Tensor, kept: Tensor | None, cut: list[float], *outputs: Tensor
) -> None:
    batch, rows, columns = data.shape
    launch(
        "subspace.span",
        batch,
        low_rank,
        data,
        flags(data, 1) if kept is None else kept,
        *outputs,
        _row(data),
        rows,
        columns,
        int(kept is None),
        *cut,
        block_size(rows),
    )


@operator(
    "gpu_span_backward(Tensor of_projector, Tensor low_rank, Tensor data,"
    " Tensor spectra, float ridge) -> (Tensor, Tensor)",
    lambda _, low_rank, *rest: (fresh(low_rank), fresh(low_rank)),
)
def _span_backward(
    of_projector: Tensor,
    low_rank: Tensor,
    data: Tensor,
    spectra: Tensor,
    ridge: float,
    *outputs: Tensor,
) -> None:
    batch, rows, columns = data.shape
    launch(
        "subspace.span_backward",
        batch,
        low_rank,
        data,
        spectra,
        of_projector,
        *outputs,
        rows,
        columns,
        ridge,
        block_size(rows),
    )


register_backward(
    _span,
    _span_backward,
    differentiated=(0, 1),
    arrange=lambda gradients, inputs, outputs: (
        gradients[0],
        *inputs[:2],
        outputs[2],
        inputs[3][1],
    ),
)


def span_of(
    low_rank: Tensor, data: Tensor, kept: Tensor | None, cut: "Cut"
) -> tuple[Tensor, ...] | None:
    if cut.spectral != "eigh" or cut.rank is not None:
        return None
    if not takes_samples("span_of", low_rank, data, differentiable=True):
        return None
    kept = None if kept is None else flatten_batch(kept, 1)
    found = _span(
        flatten_batch(low_rank),
        flatten_batch(data),
        kept,
        as_floats(cut.energy, cut.ridge, cut.tolerance),
    )
    return unflattened(data.shape[:-2], *found[:2])


@operator(
    "gpu_exact_span(Tensor sample, Tensor kept, Tensor projector, Tensor rank, float least)"
    " -> (Tensor, Tensor, Tensor)",
    lambda sample, *_: (*_new_span(sample), flags(sample, sample.shape[0])),
)
def _exact_span(
    sample: Tensor, kept: Tensor, projector: Tensor, rank: Tensor, least: float, *outputs: Tensor
) -> None:
    batch, rows, columns = sample.shape
    scratch = sample.new_empty(batch, rows + 1, columns)
    launch(
        "subspace.exact_span",
        batch,
        sample,
        kept,
        projector,
        rank,
        *outputs,
        scratch,
        rows,
        columns,
        least,
        block_size(rows),
    )


def exact_span(
    sample: Tensor, kept: Tensor | None, projector: Tensor, rank: Tensor, cut: "Cut"
) -> tuple[Tensor, ...] | None:
    if cut.spectral != "eigh" or not takes_samples("exact_span", sample, projector):
        return None
    kept = torch.ones_like(sample[..., 0, :], dtype=torch.bool) if kept is None else kept
    found = _exact_span(
        flatten_batch(sample),
        flatten_batch(kept, 1),
        flatten_batch(projector).float(),
        rank.flatten(),
        5 * cut.tolerance,
    )
    return unflattened(rank.shape, *found)


@operator(
    "gpu_clustered_outliers(Tensor sample, Tensor projector, Tensor rank) -> Tensor",
    lambda sample, *_: flags(sample, sample.shape[0], sample.shape[2]),
)
def _clustered_outliers(sample: Tensor, *rest: Tensor) -> None:
    batch, rows, columns = sample.shape
    scratch = sample.new_empty(batch, rows + 1 + WIDTH, columns)
    launch(
        "subspace.clustered_outliers",
        batch,
        sample,
        *rest,
        scratch,
        rows,
        columns,
        block_size(rows),
    )


def clustered_outliers(sample: Tensor, projector: Tensor, rank: Tensor) -> Tensor | None:
    sample, projector = sample.detach(), projector.detach()
    if not takes_samples("clustered_outliers", sample, projector):
        return None
    found = _clustered_outliers(
        flatten_batch(sample), flatten_batch(projector).float(), rank.flatten()
    )
    return unflattened(rank.shape, found)[0]


@operator("gpu_dominance(Tensor columns) -> Tensor", lambda data: data.new_empty(data.shape[0], 3))
def _dominance(data: Tensor, out: Tensor) -> None:
    batch, rows, columns = data.shape
    launch(
        "screening.dominance",
        batch,
        data,
        out,
        data.new_empty(batch, rows, columns + 2),
        rows,
        columns,
    )


def dominance(columns: Tensor) -> Tensor | None:
    if not (
        takes(columns)
        and columns.shape[-1] <= WIDTH
        and route.passes_check("dominance", columns.device, 0)
    ):
        return None
    return unflattened(columns.shape[:-2], _dominance(flatten_batch(columns)))[0]

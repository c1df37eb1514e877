"""The GPU's operators on a column sample, before and after the pursuit."""

import torch
from torch import Tensor

from ..._base.numerics import flatten_batch
from ..registry import fresh, new_flags, new_row, operator, unflattened
from . import examples
from .launch import (
    ONE_BINARY,
    STRIP_COLUMNS,
    as_float,
    block_for,
    block_size,
    gpu_kernel,
    launch,
    new_square_scratch,
    takes,
)
from .solvers import new_span


@operator("gpu_rescale")
def _rescale(matrix: Tensor) -> tuple[Tensor, Tensor]:
    batch, rows, columns = matrix.shape
    outputs = fresh(matrix), matrix.new_empty(batch)
    launch("screening.rescale", batch, matrix, *outputs, rows * columns)
    return outputs


@gpu_kernel(block_for, examples.divide_by_peak)
def divide_by_peak(matrix: Tensor) -> tuple[Tensor, ...]:
    return unflattened(matrix.shape[:-2], *_rescale(flatten_batch(matrix)))


@operator("gpu_clip_long_columns")
def _clip_long_columns(sample: Tensor, longest: float) -> Tensor:
    batch, rows, columns = sample.shape
    out = fresh(sample)
    numbers = rows, columns, longest, block_size(rows)
    launch("screening.clip_long_columns", batch, sample, out, new_row(sample), *numbers)
    return out


@gpu_kernel(lambda sample, _: block_for(sample), examples.clip_long_columns)
def clip_long_columns(sample: Tensor, longest: float) -> Tensor:
    return _clip_long_columns(flatten_batch(sample), longest).view(sample.shape)


@operator("gpu_screen", shared=["phi"])
def _screen(
    sample: Tensor, distinct: Tensor, phi: Tensor, by_energy: bool
) -> tuple[Tensor, Tensor, Tensor]:
    batch, rows, columns = sample.shape
    outputs = fresh(distinct), fresh(distinct), new_flags(distinct, batch)
    numbers = rows, columns, phi.shape[1], int(by_energy), block_size(rows)
    launch("screening.screen", batch, sample, distinct, phi, *outputs, new_row(sample), *numbers)
    return outputs


def _screening_block(sample: Tensor, distinct: Tensor, phi: Tensor, by_energy: bool) -> int | None:
    return block_for(sample.detach(), phi.detach())


@gpu_kernel(_screening_block, examples.screen_columns)
def screen_columns(
    sample: Tensor, distinct: Tensor, phi: Tensor, by_energy: bool
) -> tuple[Tensor, ...]:
    inputs = flatten_batch(sample.detach()), flatten_batch(distinct, 1), phi.detach().float()
    return unflattened(sample.shape[:-2], *_screen(*inputs, by_energy))


@operator("gpu_absorb_padding", shared=["phi"])
def _absorb_padding(
    projector: Tensor, rank: Tensor, phi: Tensor, padded: Tensor
) -> tuple[Tensor, Tensor]:
    rows, features = phi.shape
    outputs = new_span(projector)
    tensors = projector, rank, phi, padded, *outputs
    launch("screening.absorb_padding", rank.shape[0], *tensors, rows, features, block_size(rows))
    return outputs


def _padding_block(projector: Tensor, rank: Tensor, phi: Tensor, padded: Tensor) -> int | None:
    rows = phi.shape[0]
    shapes_fit = projector.shape == (*padded.shape, rows, rows) and rank.shape == padded.shape
    return block_for(projector, phi.detach()) if shapes_fit else None


@gpu_kernel(_padding_block, examples.absorb_padding)
def absorb_padding(
    projector: Tensor, rank: Tensor, phi: Tensor, padded: Tensor
) -> tuple[Tensor, ...]:
    inputs = flatten_batch(projector), rank.flatten().long(), phi.detach().float(), padded.flatten()
    return unflattened(rank.shape, *_absorb_padding(*inputs))


@operator("gpu_exact_span")
def _exact_span(
    sample: Tensor, kept: Tensor, projector: Tensor, rank: Tensor, least_sine: float
) -> tuple[Tensor, Tensor, Tensor]:
    batch, rows, columns = sample.shape
    outputs = *new_span(sample), new_flags(sample, batch)
    scratch = sample.new_empty(batch, rows + 1, columns), new_square_scratch(sample)
    tensors = sample, kept, projector, rank, *outputs, *scratch
    launch("subspace.exact_span", batch, *tensors, rows, columns, least_sine, block_size(rows))
    return outputs


def _refit_block(
    sample: Tensor,
    kept: Tensor | None,
    projector: Tensor,
    rank: Tensor,
    least_sine: float,
    spectral: str,
) -> int | None:
    return block_for(sample, projector) if spectral == "eigh" else None


@gpu_kernel(_refit_block, examples.exact_span)
def exact_span(
    sample: Tensor,
    kept: Tensor | None,
    projector: Tensor,
    rank: Tensor,
    least_sine: float,
    spectral: str,
) -> tuple[Tensor, ...]:
    kept = torch.ones_like(sample[..., 0, :], dtype=torch.bool) if kept is None else kept
    inputs = flatten_batch(sample), flatten_batch(kept, 1), flatten_batch(projector).float()
    return unflattened(rank.shape, *_exact_span(*inputs, rank.flatten(), as_float(least_sine)))


@operator("gpu_clustered_outliers")
def _clustered_outliers(sample: Tensor, projector: Tensor, rank: Tensor) -> Tensor:
    batch, rows, columns = sample.shape
    cluster = new_flags(sample, batch, columns)
    scratch = sample.new_empty(batch, rows + 1 + STRIP_COLUMNS, columns), new_square_scratch(sample)
    tensors = sample, projector, rank, cluster, *scratch
    launch("subspace.clustered_outliers", batch, *tensors, rows, columns, block_size(rows))
    return cluster


def _cluster_block(sample: Tensor, projector: Tensor, rank: Tensor) -> int | None:
    return block_for(sample.detach(), projector.detach())


@gpu_kernel(_cluster_block, examples.clustered_outliers)
def clustered_outliers(sample: Tensor, projector: Tensor, rank: Tensor) -> Tensor:
    inputs = flatten_batch(sample.detach()), flatten_batch(projector.detach()).float()
    return unflattened(rank.shape, _clustered_outliers(*inputs, rank.flatten()))[0]


@operator("gpu_dominance")
def _dominance(data: Tensor) -> Tensor:
    batch, rows, columns = data.shape
    out = data.new_empty(batch, 3)
    scratch = data.new_empty(batch, rows, columns + 2)
    launch("screening.dominance", batch, data, out, scratch, rows, columns)
    return out


def _dominance_variant(columns: Tensor) -> int | None:
    return 0 if takes(columns) and columns.shape[-1] <= STRIP_COLUMNS else None


@gpu_kernel(_dominance_variant, examples.dominance, variants=ONE_BINARY)
def dominance(columns: Tensor) -> Tensor:
    return unflattened(columns.shape[:-2], _dominance(flatten_batch(columns)))[0]

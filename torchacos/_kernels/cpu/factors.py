"""The CPU's passes over a large matrix beside a low-rank one, and its robust regression."""

import torch
from torch import Tensor

from ..._base.numerics import flatten_batch, parts_of
from ..._base.runtime import can_look
from .native import run, supports

_BESIDE_FACTORS = "b,p,q! b,p,q!? b,p,r b,r,q"
_FEWEST_ENTRIES = 2**14  # in a matrix, under which torch's passes cost no more than a call
_FEWEST_ON_LARGE_PAGES = 2**20
_BAND_ENTRIES = 2**18
_MOST_BANDS = 64


def _takes(first: Tensor, *rest: Tensor | None) -> bool:
    return can_look(first) and supports(first, *rest) and first.numel() > 0


def _as_stored(
    data: Tensor, observed: Tensor | None, weights: Tensor, basis: Tensor
) -> tuple[Tensor, Tensor | None, Tensor, Tensor] | None:
    """Y, its mask and L's factors, transposed if that makes Y's rows contiguous."""
    if not (_takes(data, observed, weights, basis) and basis.shape[2] > 0):
        return None
    seen = None if observed is None else observed.to(data.dtype)
    if data.is_contiguous():
        return data, None if seen is None else seen.contiguous(), weights, basis.mT
    if data.mT.is_contiguous():
        return data.mT, None if seen is None else seen.mT.contiguous(), basis, weights.mT
    return None


def _stored_like(matrix: Tensor, data: Tensor) -> Tensor:
    return matrix if data.is_contiguous() else matrix.mT


def lean_mix(
    data: Tensor,
    observed: Tensor | None,
    weights: Tensor,
    basis: Tensor,
    numbers: Tensor,
    mixed: Tensor,
) -> Tensor | None:
    inputs = _as_stored(data, observed, weights, basis)
    if inputs is None or not _stored_like(mixed, data).is_contiguous():
        return None
    forms = f"{_BESIDE_FACTORS} b,4 -> b,p,q!"
    run("lean_mix", forms, [*inputs, numbers[:, 0]], [_stored_like(mixed, data)])
    return mixed


def misfit(
    data: Tensor, observed: Tensor | None, weights: Tensor, basis: Tensor, knee: Tensor | None
) -> Tensor | None:
    if (inputs := _as_stored(data, observed, weights, basis)) is None:
        return None
    knees = data.new_zeros(len(data)) if knee is None else knee[:, 0, 0]
    sums = data.new_zeros(len(data), dtype=torch.float64)
    run("misfit", f"{_BESIDE_FACTORS} b -> b:double", [*inputs, knees], [sums])
    return sums.to(data.dtype)


def cleaned(
    data: Tensor, observed: Tensor | None, weights: Tensor, basis: Tensor, limit: Tensor
) -> Tensor | None:
    inputs = _as_stored(data, observed, weights, basis)
    if inputs is None or not supports(limit):
        return None
    out = data.new_empty(inputs[0].shape)
    run("cleaned", f"{_BESIDE_FACTORS} b -> b,p,q!", [*inputs, limit[:, 0, 0]], [out])
    return _stored_like(out, data)


def errors_of(
    matrix: Tensor,
    low_rank: Tensor,
    mask: Tensor | None,
    limit: Tensor,
    unit: Tensor,
    only_flagged: bool,
) -> tuple[Tensor, Tensor, Tensor] | None:
    is_laid_out = matrix.is_contiguous() and low_rank.is_contiguous()
    if not (_takes(matrix, low_rank) and is_laid_out and matrix.numel() >= _FEWEST_ENTRIES):
        return None
    data = flatten_batch(matrix)
    batch, rows, columns = data.shape
    bands = min(parts_of(rows * columns, _BAND_ENTRIES), _MOST_BANDS, rows)
    sparse = torch.empty_like(data)
    flagged = torch.empty_like(data, dtype=torch.bool)
    squares = data.new_zeros(batch, bands, columns)
    seen = None if mask is None else flatten_batch(mask)
    numbers = (each.to(data).reshape(batch) for each in (limit, unit))
    forms = "b,m,n! b,m,n! b,m,n:bool? b b -> b,m,n b,m,n:bool b,k,n"
    inputs = data, flatten_batch(low_rank), seen, *numbers
    run("errors", forms, inputs, [sparse, flagged, squares], only_flagged=only_flagged)
    lengths = squares.sum(1).sqrt().view(*matrix.shape[:-2], columns) * unit[..., 0]
    return sparse.view_as(matrix), flagged.view_as(matrix), lengths


def on_large_pages(new: Tensor) -> Tensor:
    """For a tensor that is not yet written: faults on small pages can cost more than the work."""
    if _takes(new) and new.numel() >= _FEWEST_ON_LARGE_PAGES:
        memory = new.as_strided([new.numel()], [1])
        run("large_pages", "n -> n", [memory], [memory])
    return new


def regress(
    basis: Tensor,
    targets: Tensor,
    observed: Tensor | None,
    rounds: int,
    spread: Tensor | None,
    is_live: Tensor | None,
) -> Tensor | None:
    *batch, rows, columns = targets.shape
    rank = basis.shape[-1]
    is_single = basis.dtype == targets.dtype == torch.float32
    if not (
        is_single and _takes(targets, basis, spread) and rank > 0 and basis.ndim <= targets.ndim
    ):
        return None

    def by_sample(values: Tensor | None, *shape: int) -> Tensor | None:
        return None if values is None else values.expand(*batch, *shape).reshape(-1, *shape)

    inputs = (
        by_sample(basis, rows, rank),
        flatten_batch(targets),
        by_sample(None if observed is None else observed.to(targets), rows, columns),
        by_sample(spread, rank),
        by_sample(is_live, rows),
    )
    weights = targets.new_empty(*batch, rank, columns)
    forms = "b,m,r b,m,n b,m,n? b,r? b,m:bool? -> b,r,n"
    run("regress", forms, inputs, [flatten_batch(weights)], rounds=rounds)
    return weights

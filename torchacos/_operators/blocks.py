"""Work on a large matrix a few rows at a time, so that the temporaries stay in the cache."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._base.runtime import is_remote, needs_gradient, readable
from .._kernels import cpu

_BLOCK_ENTRIES = 2**17
_BLOCK_ENTRIES_ON_GPU = 2**24


def row_blocks(first: Tensor, *rest: Tensor | None) -> Iterator[tuple[Any, ...]]:
    """Views of the same rows of each (..., n, any). With gradients or in a graph, of all rows."""
    if not readable(first) or needs_gradient(first, *rest):
        yield first, *rest
        return
    most = _BLOCK_ENTRIES_ON_GPU if is_remote(first) else _BLOCK_ENTRIES
    rows = first.shape[-2]
    count = min(max(round(first.numel() / most), 1), rows)
    if count == 1:
        yield first, *rest
        return
    parts = [
        [None] * count if each is None else each.tensor_split(count, -2) for each in (first, *rest)
    ]
    yield from zip(*parts, strict=True)


def by_rows(function: Callable[..., Tensor], first: Tensor, *rest: Tensor | None) -> Tensor:
    """``function`` of matrices whose rows it treats alike. Its result has the first one's shape."""
    blocks = list(row_blocks(first, *rest))
    if len(blocks) == 1:
        return function(*blocks[0])
    result = new_like(first)
    for out, block in zip(result.tensor_split(len(blocks), -2), blocks, strict=True):
        out.copy_(function(*block))
    return result


def new_like(matrix: Tensor) -> Tensor:
    """Empty, and laid out alike."""
    return cpu.factors.on_large_pages(torch.empty_like(matrix))

"""A matrix that need not fit in memory, read a chunk of columns at a time."""

import mmap
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.checks import as_valid, check_count
from .._base.numerics import column_peaks
from .linear import MaskedMatrix, as_masked
from .sparse import Sparse, as_sparse

# Tall matrices get narrower chunks than asked for, so that one stays under this many entries.
MOST_CHUNK_ENTRIES = 2**24


@dataclass(frozen=True)
class Chunks:
    """It has the methods of :class:`MaskedMatrix`. ``take`` and ``collect`` each read it once."""

    shape: tuple[int, int]
    device: torch.device
    read: Callable[[], Iterator[MaskedMatrix]]
    progress: bool

    @property
    def n2(self) -> int:
        return self.shape[1]

    def take(self, columns: Tensor) -> MaskedMatrix:
        ordered, order = columns.sort()
        parts = []
        start = 0
        for chunk in _counted(self.read(), "sampling", self.n2, self.progress):
            end = start + chunk.n2
            parts.append(chunk.take(ordered[(ordered >= start) & (ordered < end)] - start))
            start = end
        matrix = torch.cat([part.matrix for part in parts], 1)
        mask = None
        if any(part.mask is not None for part in parts):
            mask = torch.cat([_whole_mask(part) for part in parts], 1)
        return MaskedMatrix(matrix, mask).take(order.argsort())

    def map(self, change: Callable[[MaskedMatrix], MaskedMatrix]) -> "Chunks":
        return replace(self, read=lambda: map(change, self.read()))

    def collect(self, measure: Callable[[MaskedMatrix], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        chunks = _counted(self.read(), "scoring", self.n2, self.progress)
        parts = [chunk.collect(measure) for chunk in chunks]
        return tuple(torch.cat(part, -1) for part in zip(*parts, strict=True))


def _whole_mask(part: MaskedMatrix) -> Tensor:
    return torch.ones_like(part.matrix, dtype=torch.bool) if part.mask is None else part.mask


def _counted(
    chunks: Iterable[MaskedMatrix], task: str, n2: int | None, shown: bool
) -> Iterator[MaskedMatrix]:
    from tqdm.auto import tqdm

    with tqdm(desc=task, total=n2, unit=" columns", unit_scale=True, disable=not shown) as bar:
        for chunk in chunks:
            yield chunk
            bar.update(chunk.n2)


def _release_pages(array: Any) -> None:
    """Hand a memory map's pages back to the system, which would otherwise count them as ours."""
    # Changes to a copy-on-write map exist only in its pages.
    if isinstance(array, np.memmap) and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping = getattr(array, "_mmap", None)
        if mapping is not None:
            mapping.madvise(mmap.MADV_DONTNEED)


def _pieces(block: Any, rows: int, width: int, device: torch.device) -> Iterator[Any]:
    sparse = as_sparse(block)
    is_dense = isinstance(block, (Tensor, np.ndarray)) and block.ndim == 2
    if not is_dense if sparse is None else sparse.shape[:-1] != (rows,):
        raise ValueError(
            f"expected an array of shape ({rows}, n2), or an iterable of such blocks, "
            f"got {getattr(block, 'shape', type(block).__name__)}"
        )
    if sparse is not None:
        yield Sparse(
            sparse.rows.to(device), sparse.places.to(device), sparse.values.to(device), sparse.shape
        )
        return
    for start in range(0, block.shape[1], width):
        yield block[:, start : start + width]
        _release_pages(block)


@dataclass(frozen=True)
class Reader:
    """How to read a source. ``mask`` and ``valid`` are of all its columns."""

    rows: int
    device: torch.device
    chunk_columns: int
    mask: Any
    valid: Any
    sketch: Callable[[MaskedMatrix], MaskedMatrix]
    gives_sketches: bool

    def chunks(self, blocks: Iterable[Any]) -> Iterator[MaskedMatrix]:
        """With zeros for what is missing or padding, and finite."""
        most = check_count("chunk_columns", self.chunk_columns)
        width = max(min(most, MOST_CHUNK_ENTRIES // self.rows), 1)
        done = 0
        for block in blocks:
            for piece in _pieces(block, self.rows, width, self.device):
                chunk = self._checked(piece, slice(done, done + piece.shape[1]))
                sketch = self.sketch(chunk)
                finite = column_peaks(sketch.matrix).isfinite()
                if not finite.all():
                    column = done + int((~finite).nonzero()[0])
                    raise ValueError(f"NaN or infinity in column {column}: remove those values")
                done += chunk.n2
                yield sketch if self.gives_sketches else chunk
        if done == 0:
            raise ValueError("the source holds no columns")
        if self.mask is not None and self.mask.shape[-1] not in (1, done):
            raise ValueError(f"expected a mask of {done} columns, got {tuple(self.mask.shape)}")

    def _checked(self, piece: Any, own: slice) -> MaskedMatrix:
        is_shared = self.mask is None or self.mask.shape[-1] == 1
        matrix, mask = as_masked(
            piece, self.mask if is_shared else self.mask[..., own], self.rows, "source"
        )
        if isinstance(matrix, Tensor):
            matrix = matrix.to(self.device)
        chunk = MaskedMatrix(matrix, None if mask is None else mask.to(self.device))
        valid = None if self.valid is None else self.valid[..., own]
        return chunk.without_padding(as_valid(valid, chunk.shape, self.device))


@contextmanager
def in_chunks(source: Any, reader: Reader, progress: bool) -> Iterator[Chunks]:
    """The columns, or their sketches. An iterable's go to temporary files."""
    rows = reader.rows
    source = as_sparse(source) or source
    if isinstance(source, (Tensor, np.ndarray, Sparse)):
        if len(source.shape) != 2 or source.shape[0] != rows or source.shape[1] == 0:
            raise ValueError(
                f"expected a source of shape ({rows}, n2), got {tuple(source.shape)}: "
                "the items must be columns, so pass source.T if they are rows"
            )
        yield Chunks(
            (rows, source.shape[1]), reader.device, lambda: reader.chunks([source]), progress
        )
        return
    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path] = []
        n2 = 0
        for matrix, mask in _counted(reader.chunks(source), "reading", None, progress):
            paths.append(Path(folder, str(len(paths))))
            stored = tuple(matrix) if isinstance(matrix, Sparse) else matrix.clone()
            torch.save((stored, None if mask is None else mask.clone()), paths[-1])
            n2 += matrix.shape[1]

        def read() -> Iterator[MaskedMatrix]:
            for path in paths:
                matrix, mask = torch.load(path, weights_only=True)
                yield MaskedMatrix(matrix if isinstance(matrix, Tensor) else Sparse(*matrix), mask)

        yield Chunks((rows, n2), reader.device, read, progress)

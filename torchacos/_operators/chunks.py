"""A matrix that need not fit in memory, read a chunk of columns at a time."""

import mmap
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.checks import Observed, as_matrix, check_count
from .._base.numerics import column_peaks
from .linear import MaskedMatrix, Matrix, product, take_columns
from .sparse import Sparse, as_sparse

# Tall matrices get narrower chunks than asked for, so that one stays under this many entries.
MOST_CHUNK_ENTRIES = 2**24


@dataclass(frozen=True)
class Chunks:
    """It has the methods of :class:`MaskedMatrix`. ``take`` and ``collect`` each read it once."""

    n2: int
    read: Callable[[], Iterator[Matrix]]
    progress: bool

    def take(self, columns: Tensor) -> Observed:
        ordered, order = columns.sort()
        parts = []
        start = 0
        for chunk in _counted(self.read(), "sampling", self.n2, self.progress):
            end = start + chunk.shape[1]
            parts.append(take_columns(chunk, ordered[(ordered >= start) & (ordered < end)] - start))
            start = end
        return Observed(torch.cat(parts, 1)[:, order.argsort()], None)

    def map(self, change: Callable[[MaskedMatrix], MaskedMatrix]) -> "Chunks":
        def read() -> Iterator[Matrix]:
            return (change(MaskedMatrix(chunk, None)).matrix for chunk in self.read())

        return Chunks(self.n2, read, self.progress)

    def collect(self, measure: Callable[[Observed], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        chunks = _counted(self.read(), "scoring", self.n2, self.progress)
        parts = [MaskedMatrix(chunk, None).collect(measure) for chunk in chunks]
        return tuple(torch.cat(part, -1) for part in zip(*parts, strict=True))


Columns = TypeVar("Columns", MaskedMatrix, Chunks)


def _counted(chunks: Iterable[Matrix], task: str, n2: int | None, shown: bool) -> Iterator[Matrix]:
    from tqdm.auto import tqdm

    with tqdm(desc=task, total=n2, unit=" columns", unit_scale=True, disable=not shown) as bar:
        for chunk in chunks:
            yield chunk
            bar.update(chunk.shape[1])


def _release_pages(array: Any) -> None:
    """Hand a memory map's pages back to the system, which would otherwise count them as ours."""
    # Changes to a copy-on-write map exist only in its pages.
    if isinstance(array, np.memmap) and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping = getattr(array, "_mmap", None)
        if mapping is not None:
            mapping.madvise(mmap.MADV_DONTNEED)


def _pieces(block: Any, rows: int, width: int, device: torch.device) -> Iterator[Matrix]:
    sparse = as_sparse(block)
    is_dense = isinstance(block, Tensor | np.ndarray) and block.ndim == 2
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
        yield as_matrix(block[:, start : start + width], rows, "source").to(device)
        _release_pages(block)


def _checked(blocks: Iterable[Any], phi: Tensor, width: int, sketched: bool) -> Iterator[Matrix]:
    done = 0
    for block in blocks:
        for chunk in _pieces(block, phi.shape[1], width, phi.device):
            sketch = product(phi, chunk)
            finite = column_peaks(sketch).isfinite()
            if not finite.all():
                column = done + int((~finite).nonzero()[0])
                raise ValueError(f"NaN or infinity in column {column}: remove those values")
            done += sketch.shape[1]
            yield sketch if sketched else chunk
    if done == 0:
        raise ValueError("the source holds no columns")


@contextmanager
def in_chunks(
    source: Any, phi: Tensor, chunk_columns: int, progress: bool, *, sketched: bool
) -> Iterator[Chunks]:
    """The columns, or their sketches. An iterable's go to temporary files."""
    rows = phi.shape[1]
    width = max(min(check_count("chunk_columns", chunk_columns), MOST_CHUNK_ENTRIES // rows), 1)
    source = as_sparse(source) or source
    if isinstance(source, Tensor | np.ndarray | Sparse):
        if len(source.shape) != 2 or source.shape[0] != rows or source.shape[1] == 0:
            raise ValueError(
                f"expected a source of shape ({rows}, n2), got {tuple(source.shape)}: "
                "the items must be columns, so pass source.T if they are rows"
            )
        yield Chunks(source.shape[1], lambda: _checked([source], phi, width, sketched), progress)
        return
    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path] = []
        n2 = 0
        for chunk in _counted(_checked(source, phi, width, sketched), "reading", None, progress):
            paths.append(Path(folder, str(len(paths))))
            torch.save(tuple(chunk) if isinstance(chunk, Sparse) else chunk.clone(), paths[-1])
            n2 += chunk.shape[1]

        def read() -> Iterator[Matrix]:
            for path in paths:
                chunk = torch.load(path, weights_only=True)
                yield chunk if isinstance(chunk, Tensor) else Sparse(*chunk)

        yield Chunks(n2, read, progress)

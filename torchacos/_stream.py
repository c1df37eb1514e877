"""The sketch of a matrix that does not fit in memory, read a chunk of columns at a time."""

import mmap
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._checks import as_matrix
from ._numerics import product

# Tall matrices get narrower chunks than asked for, so that one stays under this many entries.
_MOST_CHUNK_ENTRIES = 2**24


@dataclass(frozen=True)
class ChunkedSketch:
    n2: int
    read: Callable[[], Iterator[Tensor]]
    progress: bool

    def chunks(self, task: str) -> Iterator[Tensor]:
        return _counted(self.read(), task, self.n2, self.progress)

    def gather(self, columns: Tensor) -> Tensor:
        ordered, order = columns.sort()
        parts, start = [], 0
        for chunk in self.chunks("sampling"):
            end = start + chunk.shape[1]
            parts.append(chunk[:, ordered[(ordered >= start) & (ordered < end)] - start])
            start = end
        return torch.cat(parts, 1)[:, order.argsort()]


def _counted(chunks: Iterable[Tensor], task: str, n2: int | None, shown: bool) -> Iterator[Tensor]:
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


def _sketches(blocks: Iterable[Any], phi: Tensor, width: int) -> Iterator[Tensor]:
    done = 0
    for block in blocks:
        if not isinstance(block, Tensor | np.ndarray) or block.ndim != 2:
            raise ValueError(
                f"expected an array of shape ({phi.shape[1]}, n2), or an iterable of such blocks, "
                f"got {getattr(block, 'shape', type(block).__name__)}"
            )
        for start in range(0, block.shape[1], width):
            chunk = as_matrix(block[:, start : start + width], phi.shape[1], "source")
            sketch = product(phi, chunk.to(phi.device))
            _release_pages(block)
            finite = sketch.isfinite().all(0)
            if not finite.all():
                column = done + int((~finite).nonzero()[0])
                raise ValueError(f"NaN or infinity in column {column}: remove those values")
            done += sketch.shape[1]
            yield sketch
    if done == 0:
        raise ValueError("the source holds no columns")


@contextmanager
def sketch_in_chunks(
    source: Any, phi: Tensor, chunk_columns: int, progress: bool
) -> Iterator[ChunkedSketch]:
    width = max(min(chunk_columns, _MOST_CHUNK_ENTRIES // phi.shape[1]), 1)
    if isinstance(source, Tensor | np.ndarray):
        if source.ndim != 2 or len(source) != phi.shape[1] or source.shape[1] == 0:
            raise ValueError(
                f"expected a source of shape ({phi.shape[1]}, n2), got {tuple(source.shape)}: "
                "the items must be columns, so pass source.T if they are rows"
            )
        yield ChunkedSketch(source.shape[1], lambda: _sketches([source], phi, width), progress)
        return
    with tempfile.TemporaryFile() as spill:
        widths = []
        for sketch in _counted(_sketches(source, phi, width), "sketching", None, progress):
            np.save(spill, sketch.cpu().numpy())
            widths.append(sketch.shape[1])

        def read() -> Iterator[Tensor]:
            spill.seek(0)
            return (torch.from_numpy(np.load(spill)).to(phi.device) for _ in widths)

        yield ChunkedSketch(sum(widths), read, progress)

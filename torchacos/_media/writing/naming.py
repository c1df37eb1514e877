"""Which files are inputs, what their outputs are called, and which are still to be written."""

import itertools
import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ... import __version__
from ..._compat.outputs import old_scores
from ..._core.limits import MAX_PIXELS
from ..reading.listing import list_images
from .outputs import EXTRAS, output_path
from .provenance import (
    Stamp,
    digest,
    file_digest,
    has_mark,
    path_digest,
    read_stamp,
    refuse_to_replace,
)


class Job(NamedTuple):
    source: Path
    stem: Path  # of the outputs, relative to their folder
    old_scores: str = ""


@dataclass(frozen=True)
class Options:
    out: Path
    model: str = ""  # its digest
    extras: tuple[str, ...] = ()
    threshold: float = 0.5
    batch_size: int = 32
    max_pixels: int = MAX_PIXELS
    skip_existing: bool = False
    overwrite: bool = False
    ignore: Tensor | None = None  # boolean, (1, H, W)

    def paths(self, job: Job) -> list[tuple[str, Path]]:
        return [(kind, output_path(self.out, job.stem, kind)) for kind in (*self.extras, "map")]

    def settings(self, kind: str) -> str:
        """A digest of all but the input that an output of this kind depends on."""
        threshold = self.threshold if kind in ("masks", "json") else None
        ignored = b"" if self.ignore is None else np.packbits(self.ignore.numpy()).tobytes()
        return digest(f"{__version__} {self.model} {threshold}".encode() + ignored)


def _key(path: Path) -> str:
    """Equal for paths that some file system takes for the same."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def _sources(inputs: Iterable[Path], out: Path) -> Iterator[tuple[Path, Path]]:
    """Each file, with its path below the folder that it was found in."""
    for given in inputs:
        if not given.is_dir():
            yield given, Path(given.name)
            continue
        # An output folder below the input is skipped whole; here the two are mixed.
        mixed = given.resolve().is_relative_to(out)
        for source in list_images(given, None if mixed else out):
            if not (mixed and has_mark(source)):
                yield source, source.relative_to(given)


def name_outputs(
    inputs: Iterable[Path], out: Path, is_anothers: Callable[[Path, Path], bool]
) -> list[Job]:
    """Outputs take the input's stem; if that is not free, its whole name, and then a number."""
    out, folders = out.resolve(), {}
    unique: dict[Path, tuple[Path, Path]] = {}
    for source, name in _sources(inputs, out):
        if source.parent not in folders:
            folders[source.parent] = source.parent.resolve()
        unique.setdefault(folders[source.parent] / source.name, (source, name))
    taken = {_key(path) for path in unique} | {
        _key(path.resolve()) for path in unique if path.is_symlink()
    }
    stems = Counter(_key(name.with_suffix("")) for _, name in unique.values())
    prefix = _key(out)

    def claim(source: Path, stem: Path) -> bool:
        # Extras count whether or not they are asked for, so that names do not depend on flags.
        own = _key(stem)
        paths = {
            os.path.join(prefix, kind, own + suffix)
            for kind, suffix in {"": ".png", **EXTRAS}.items()
        }
        free = taken.isdisjoint(paths) and not is_anothers(source, stem)
        taken.update(paths if free else ())
        return free

    plain = {}
    for source, name in unique.values():
        if stems[_key(stem := name.with_suffix(""))] == 1 and claim(source, stem):
            plain[source] = stem
    jobs = []
    for source, name in unique.values():
        numbered = (name.with_name(f"{name.name}-{number}") for number in itertools.count(2))
        others = (stem for stem in itertools.chain([name], numbered) if claim(source, stem))
        jobs.append(Job(source, plain.get(source) or next(others)))
    return jobs


def plan_jobs(inputs: Sequence[Path], options: Options) -> tuple[list[Job], int]:
    """The jobs to do, and how many are done already. It refuses to replace others' files."""
    if options.out.exists() and not options.out.is_dir():
        raise ValueError(f"{options.out} is a file: the outputs need a folder")
    contents: dict[Path, str] = {}
    guarded = options.out.exists() and (options.skip_existing or not options.overwrite)

    def content(source: Path) -> str:
        if source not in contents:
            contents[source] = (
                file_digest(source) if os.access(source, os.R_OK) and source.is_file() else "?"
            )
        return contents[source]

    def is_anothers(source: Path, stem: Path) -> bool:
        if not guarded:
            return False
        own = Stamp(path_digest(source))
        stamps = (read_stamp(output_path(options.out, stem, kind)) for kind in ("map", *EXTRAS))
        return any(
            stamp.is_of_another_input(own._replace(content=content(source)))
            for stamp in stamps
            if stamp and stamp.path != own.path  # or there is no need to read the source
        )

    found = name_outputs(inputs, options.out, is_anothers)
    if not found:
        raise ValueError(f"found no images in {', '.join(map(str, inputs))}")
    if not options.out.exists():
        return found, 0
    jobs, foreign = [], []
    for job in found:
        paths = dict(options.paths(job))
        stamps: dict[str, Stamp | None] = {kind: read_stamp(path) for kind, path in paths.items()}
        job = job._replace(
            old_scores=old_scores(output_path(options.out, job.stem, "scores"), stamps["map"])
        )
        foreign += [
            path
            for kind, path in paths.items()
            if stamps[kind] is None
            and os.path.lexists(path)
            and not (kind == "scores" and job.old_scores)
        ]
        done = options.skip_existing and all(
            stamp is not None
            and (stamp.content, stamp.settings) == (content(job.source), options.settings(kind))
            for kind, stamp in stamps.items()
        )
        jobs += [] if done else [job]
    refuse_to_replace([] if options.overwrite else foreign)
    return jobs, len(found) - len(jobs)

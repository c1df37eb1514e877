"""Which files are inputs, what their outputs are called, and which are still to be written."""

import functools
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

from ..._base.limits import MAX_PIXELS
from ..._base.version import __version__
from ..reading.listing import has_mark, list_images, without_outputs
from .destination import Destination
from .outputs import EXTRAS, output_path
from .provenance import Stamp, digest, file_digest, path_digest, read_stamp
from .unstamped import old_scores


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
    command: str = "saliency"
    other_inputs: tuple[Path, ...] = ()  # files that the run reads beside its images
    background: str | None = None  # of the cut-outs

    def destination(self, jobs: Iterable[Job]) -> Destination:
        inputs = [*self.other_inputs, *(job.source for job in jobs)]
        return Destination(self.out, inputs, overwrite=self.overwrite)

    def stamp(self, job: Job, content: str, kind: str) -> Stamp:
        source = path_digest(job.source)
        return Stamp(source, content, self.settings(kind), job.old_scores, self.command)

    def paths(self, job: Job) -> list[tuple[str, Path]]:
        return [(kind, output_path(self.out, job.stem, kind)) for kind in (*self.extras, "map")]

    def settings(self, kind: str) -> str:
        """A digest of all but the input that an output of this kind depends on."""
        threshold = self.threshold if kind in ("masks", "json") else None
        ignored = b"" if self.ignore is None else np.packbits(self.ignore.numpy()).tobytes()
        fill = self.background if kind == "cutouts" and self.background else ""
        return digest(f"{__version__} {self.model} {threshold}{fill}".encode() + ignored)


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
        if given.resolve().is_relative_to(out):
            sources = [source for source in list_images(given) if not has_mark(source)]
        else:
            sources = without_outputs(list_images(given, out), given)
        for source in sources:
            yield source, source.relative_to(given)


def name_outputs(
    inputs: Iterable[Path], out: Path, is_anothers: Callable[[Path, Path], bool]
) -> list[Job]:
    """Outputs take the input's stem; if that is not free, its whole name, and then a number."""
    out = out.resolve()
    folders = {}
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


def content_of(source: Path) -> str:
    try:
        return file_digest(source) if source.is_file() else "unreadable"
    except OSError:
        return "unreadable"  # reported when it is read


def plan_jobs(inputs: Sequence[Path], options: Options) -> tuple[list[Job], Destination, int]:
    """The jobs to do, where they write, and how many are done already."""
    content = functools.cache(content_of)
    guarded = options.out.is_dir() and (options.skip_existing or not options.overwrite)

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

    def is_done(job: Job) -> bool:
        for kind, path in options.paths(job):
            stamp = read_stamp(path)
            if stamp is None or stamp.settings != options.settings(kind):
                return False
            if stamp.content != content(job.source):
                return False
        return True

    jobs = name_outputs(inputs, options.out, is_anothers)
    if not jobs:
        raise ValueError(f"found no images in {', '.join(map(str, inputs))}")
    destination = options.destination(jobs)
    if not options.out.is_dir() or not any(options.out.iterdir()):
        return jobs, destination, 0
    jobs = [_with_old_scores(job, options.out) for job in jobs]
    destination.check(
        (path, options.stamp(job, content(job.source), kind))
        for job in jobs
        for kind, path in options.paths(job)
        if os.path.lexists(path)
    )
    waiting = [job for job in jobs if not (options.skip_existing and is_done(job))]
    return waiting, destination, len(jobs) - len(waiting)


def _with_old_scores(job: Job, out: Path) -> Job:
    of_map = read_stamp(output_path(out, job.stem, "map"))
    return job._replace(old_scores=old_scores(output_path(out, job.stem, "scores"), of_map))

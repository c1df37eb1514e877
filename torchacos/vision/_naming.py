"""Which files are inputs, and names for their outputs that overwrite no input or other output."""

import itertools
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ._listing import list_images
from ._outputs import EXTRAS, is_output, output_path


class Job(NamedTuple):
    source: Path
    stem: Path  # of the outputs, relative to their folder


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
            if not (mixed and is_output(source)):
                yield source, source.relative_to(given)


def name_outputs(inputs: Iterable[Path], out: Path) -> list[Job]:
    """Outputs take the input's stem; if that is not free, its whole name, and then a number."""
    out = out.resolve()
    unique: dict[Path, tuple[Path, Path]] = {}
    for source, name in _sources(inputs, out):
        unique.setdefault(source.parent.resolve() / source.name, (source, name))
    taken = {_key(path) for source in unique for path in (source, source.resolve())}
    stems = Counter(_key(name.with_suffix("")) for _, name in unique.values())

    def claim(stem: Path) -> bool:
        # Extras count whether or not they are asked for, so that names do not depend on flags.
        paths = {_key(output_path(out, stem, kind)) for kind in ("map", *EXTRAS)}
        free = taken.isdisjoint(paths)
        taken.update(paths if free else ())
        return free

    plain = {}
    for source, name in unique.values():
        if stems[_key(stem := name.with_suffix(""))] == 1 and claim(stem):
            plain[source] = stem
    jobs = []
    for source, name in unique.values():
        numbered = (name.with_name(f"{name.name}-{number}") for number in itertools.count(2))
        others = filter(claim, itertools.chain([name], numbered))
        jobs.append(Job(source, plain.get(source) or next(others)))
    return jobs

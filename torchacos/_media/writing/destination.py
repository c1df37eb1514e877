"""The one rule by which an output takes its name, applied under a lock at that moment.

| what has the name | what happens |
| --- | --- |
| an input | it stays, and the output fails |
| anything else, with ``--overwrite`` | it is replaced |
| anything, where a trained model is to go | it stays, and the output fails |
| the same command's unchanged result of the same content | it is replaced |
| our unchanged result of this input before an edit, or of another command | it moves aside |
| another input's result, a changed result, or someone's own file | it stays, and the output fails |
"""

import itertools
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, auto
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ..notices import first_few, report
from .files import clear_leftovers, flush, locked, run_lock, unfinished
from .provenance import Stamp, read_stamp, sidecar_of, stamp_file, stamped
from .unstamped import is_known_without_stamp

EARLIER = "earlier"  # the sub-folder that results move aside to
_NAMING_LOCK = ".torchacos.lock"
_MOVES_REPORTED = 3


class Verdict(Enum):
    REPLACE = auto()  # or the name is free
    MOVE_ASIDE = auto()
    KEEP = auto()
    KEEP_INPUT = auto()


class Draft(NamedTuple):
    """An output that is whole and on the disk, under a hidden name."""

    partial: Path
    path: Path
    stamp: Stamp
    sidecar: bytes | None


class Destination:
    """The folder that one run writes to. Write inside a ``with``; threads may share it.

    Args:
        inputs: every file that the run reads.
        is_ours: whether all of the folder is for outputs, and not one file in it alone.
        models: the outputs that take training to make, which no rerun can give back.
    """

    def __init__(
        self,
        folder: Path,
        inputs: Iterable[Path | None] = (),
        *,
        overwrite: bool = False,
        is_ours: bool = True,
        models: Iterable[Path] = (),
    ) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file: the outputs need a folder")
        self.folder = folder
        self.overwrite = overwrite
        self._inputs = [path for path in inputs if path is not None]
        self._is_ours = is_ours
        self._models = set(models)
        self._run = secrets.token_hex(8)
        self._naming = threading.Lock()
        self._exits = ExitStack()
        self._moves = 0

    @classmethod
    def of_file(
        cls, path: Path, inputs: Iterable[Path | None], overwrite: bool, *, is_model: bool = False
    ) -> "Destination":
        if path.is_dir():
            raise ValueError(f"{path} is a folder: give the name of a file to write")
        models = [path] if is_model else []
        return cls(path.parent, inputs, overwrite=overwrite, is_ours=False, models=models)

    def __enter__(self) -> "Destination":
        try:
            if not self.folder.exists():
                self.folder.mkdir(parents=True, exist_ok=True)
                self._exits.callback(_remove_if_empty, self.folder)
            self._exits.enter_context(locked(run_lock(self.folder, self._run)))
        except OSError as error:
            raise ValueError(f"cannot write to {self.folder}: {error.strerror}") from error
        clear_leftovers(self.folder, recursive=self._is_ours)
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def verdict(self, path: Path, own: Stamp) -> Verdict:
        """What would become of ``path``, if an output with the stamp ``own`` wanted its name."""
        if not os.path.lexists(path):
            return Verdict.REPLACE
        if _identity(path) in self._input_identities:
            return Verdict.KEEP_INPUT
        if path.is_dir():
            return Verdict.KEEP
        if self.overwrite:
            return Verdict.REPLACE
        if path in self._models:
            return Verdict.KEEP
        earlier = read_stamp(path)
        if earlier is None:
            return Verdict.MOVE_ASIDE if is_known_without_stamp(path, own) else Verdict.KEEP
        if earlier.is_of_another_input(own):
            return Verdict.KEEP
        is_rerun = earlier.content == own.content and earlier.is_of_command(own.command)
        return Verdict.REPLACE if is_rerun else Verdict.MOVE_ASIDE

    def check(self, outputs: Iterable[tuple[Path, Stamp]]) -> None:
        """Refuse before any work starts, if the rule would refuse one of these now."""
        verdicts = {path: self.verdict(path, own) for path, own in outputs}
        inputs = [path for path in verdicts if verdicts[path] is Verdict.KEEP_INPUT]
        if inputs:
            raise ValueError(
                f"nothing was written, because that would replace the input {first_few(inputs)}: "
                "write to another place"
            )
        others = [path for path in verdicts if verdicts[path] is Verdict.KEEP]
        if models := [path for path in others if path in self._models]:
            raise ValueError(
                f"nothing was trained, because {first_few(models)} exists, and may be a trained "
                "model: write to another place, or pass --overwrite"
            )
        if others:
            raise ValueError(
                f"nothing was written, because that would replace {first_few(others)}, which "
                "torchacos did not write from this input, or which has changed since: write to "
                "another place, or pass --overwrite"
            )

    def write(self, path: Path, content: bytes, stamp: Stamp) -> None:
        with self.drafted(path, content, stamp) as draft, self.naming() as name:
            name(draft)

    @contextmanager
    def writing(self, path: Path, stamp: Stamp) -> Iterator[Path]:
        """Yield a file for a library to write. Once that is whole, it becomes ``path``."""
        with unfinished(path.parent, self._run) as partial:
            yield partial
            sidecar = stamp_file(partial, path.suffix, stamp)
            flush(partial)
            with self.naming() as name:
                name(Draft(partial, path, stamp, sidecar))

    @contextmanager
    def drafted(self, path: Path, content: bytes, stamp: Stamp) -> Iterator[Draft]:
        """Yield a draft for :meth:`naming`. Unless it has been named by the end, it is removed."""
        content, sidecar = stamped(content, path.suffix, stamp)
        with unfinished(path.parent, self._run) as partial:
            partial.write_bytes(content)
            flush(partial)
            yield Draft(partial, path, stamp, sidecar)

    @contextmanager
    def naming(self) -> Iterator[Callable[[Draft], None]]:
        """Yield a function that gives drafts their names.

        A lock costs as much as writing a map, so a run of drafts in one folder shares it. Only one
        is held at a time, or two runs could wait for each other.
        """
        locked_folder = None

        def name(draft: Draft) -> None:
            nonlocal locked_folder
            if draft.path.parent != locked_folder:
                held.close()
                locked_folder = None
                held.enter_context(locked(draft.path.parent / _NAMING_LOCK))
                locked_folder = draft.path.parent
            self._name(draft)

        with self._naming, ExitStack() as held:
            yield name

    def withdraw(self, path: Path, own: Stamp) -> None:
        """Take away a result of other content, which would pass for one of this run's."""
        with self._naming, locked(path.parent / _NAMING_LOCK):
            earlier = read_stamp(path)
            if earlier is None or earlier.content == own.content:
                return
            verdict = self.verdict(path, own)
            if verdict is Verdict.MOVE_ASIDE:
                self._move_aside(path)
            elif verdict is Verdict.REPLACE:
                path.unlink()
                sidecar_of(path).unlink(missing_ok=True)

    def _name(self, draft: Draft) -> None:
        partial, path, stamp, sidecar = draft
        verdict = self.verdict(path, stamp)
        if verdict is Verdict.MOVE_ASIDE:
            self._move_aside(path)
        is_refused = verdict in (Verdict.KEEP, Verdict.KEEP_INPUT)
        name = _spare_name(path) if is_refused else path
        os.replace(partial, name)
        if sidecar is not None:
            with unfinished(path.parent, self._run) as partial_sidecar:
                partial_sidecar.write_bytes(sidecar)
                flush(partial_sidecar)
                os.replace(partial_sidecar, sidecar_of(name))
        if is_refused:
            raise ValueError(
                f"{path} was written or changed by someone else during this run, so it stays, "
                f"and this run's result is {name}"
            )

    def _move_aside(self, path: Path) -> None:
        aside = self._aside / path.relative_to(self.folder)
        aside.parent.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(aside):
            aside = _spare_name(aside)
        os.rename(path, aside)
        if sidecar_of(path).exists():
            os.rename(sidecar_of(path), sidecar_of(aside))
        self._moves += 1
        if self._moves <= _MOVES_REPORTED:
            report(f"{path} was of other content or another command, so it has moved to {aside}")
        elif self._moves == _MOVES_REPORTED + 1:
            report(f"further earlier results move to {self._aside} too")

    @cached_property
    def _aside(self) -> Path:
        return self.folder / EARLIER / f"{time.strftime('%Y-%m-%d_%H%M%S')}_{self._run[:4]}"

    @cached_property
    def _input_identities(self) -> set[tuple[int, int]]:
        return {identity for identity in map(_identity, self._inputs) if identity is not None}


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for every name of a file: through links, and in any case or normal form."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _spare_name(path: Path) -> Path:
    names = (path.with_suffix(f".new{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()

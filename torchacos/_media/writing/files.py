"""Writing files so that a reader never finds half of one, and so that runs keep apart."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

_POLL_SECONDS = 0.002
# An unfinished file names the run that writes it. Those of release 0.2.0 name none.
_LEFTOVER = re.compile(r"\.torchacos-(?P<run>[0-9a-f]+)(-[0-9a-f]+)?\.(part|lock)")


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold a lock whose file exists only meanwhile. Unless ``wait``, it may raise ``Timeout``."""
    with FileLock(path).acquire(blocking=wait, poll_interval=_POLL_SECONDS):
        try:
            yield
        finally:
            # A waiter that then locks the unlinked file notices, and tries again.
            with suppress(OSError):
                path.unlink()


def run_lock(folder: Path, run: str) -> Path:
    """The lock that a run holds in its output folder for as long as it lives."""
    return folder / f".torchacos-{run}.lock"


@contextmanager
def unfinished(folder: Path, run: str) -> Iterator[Path]:
    """Yield a hidden name to write under. Whatever still has that name afterwards is removed."""
    if not folder.is_dir():
        folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f".torchacos-{run}-{secrets.token_hex(4)}.part"
    try:
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Without this, a power cut can keep a file's new name and lose its content."""
    descriptor = os.open(path, os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a file to write, which then becomes ``path``: one that is the caller's own."""
    run = secrets.token_hex(8)
    # Without its lock, a command that clears leftovers would take the file for a killed run's.
    with unfinished(path.parent, run) as partial, locked(run_lock(path.parent, run)):
        yield partial
        flush(partial)
        os.replace(partial, path)


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def clear_leftovers(folder: Path, *, recursive: bool) -> None:
    """Remove the unfinished files and the locks of runs that were killed."""
    for directory, _, names in os.walk(folder):
        for leftover in filter(None, map(_LEFTOVER.fullmatch, names)):
            path = Path(directory, leftover.group())
            if not _is_alive(leftover["run"], path):
                with suppress(OSError):
                    path.unlink()
        if not recursive:
            return


def _is_alive(run: str, leftover: Path) -> bool:
    for folder in leftover.resolve().parents:
        if run_lock(folder, run).exists():
            try:
                with locked(run_lock(folder, run), wait=False):
                    return False
            except (Timeout, OSError):  # held, or another user's
                return True
    return False

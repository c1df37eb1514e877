"""The stamp by which an output says that it is ours, and what it was made from."""

import hashlib
import os
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from ..._compat.outputs import is_unstamped
from .files import replacing, write_atomically

MARK = b"Software\0torchacos"
_STAMP = re.compile(rb"torchacos:(\w*):(\w*):(\w*):(\w*):([0-9a-f]{8})")
_UNSEALED = b"0" * 8
_MOST_NAMED = 3


class Stamp(NamedTuple):
    """Digests, or nothing for an output of ours that has none."""

    path: str = ""
    content: str = ""
    settings: str = ""
    old_scores: str = ""  # see _compat/outputs.py

    def text(self) -> bytes:
        """What goes into a file, for :func:`sealed` to complete."""
        return ":".join(["torchacos", *self, _UNSEALED.decode()]).encode()

    def is_of_another_input(self, own: "Stamp") -> bool:
        """An input is the same if it has only been edited, or only been moved."""
        return self.path not in ("", own.path) and self.content != own.content


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def file_digest(path: Path) -> str:
    found = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            found.update(block)
    return found.hexdigest()[:20]


def path_digest(path: Path) -> str:
    return digest(os.fsencode(os.path.abspath(path)))


def model_digest(model: nn.Module) -> str:
    found = hashlib.sha256()
    for module in model.modules():
        plain = {
            name: value
            for name, value in vars(module).items()
            if name[0] != "_" and name != "training"
        }
        found.update(
            re.sub(r" at 0x\w+", "", f"{type(module).__name__}{sorted(plain.items())}").encode()
        )
    for tensor in (*model.parameters(), *model.buffers()):
        found.update(tensor.detach().cpu().flatten().view(torch.uint8).numpy().tobytes())
    return found.hexdigest()[:20]


def sealed(stamp: Stamp, checksum: int) -> bytes:
    """The stamp with a checksum of the rest, so that a file that someone has edited is theirs."""
    return stamp.text()[:-8] + b"%08x" % checksum


def _checksum(path: Path, length: int) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(min(2**20, length - file.tell())):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.torchacos")


def png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def stamped(content: bytes, suffix: str, stamp: Stamp) -> bytes:
    """Put a stamp where readers of the format pass over it."""
    if suffix == ".png":
        header, body = content[:33], content[33:]
        marks = png_chunk(b"tEXt", MARK) + png_chunk(
            b"tEXt", b"Comment\0" + sealed(stamp, zlib.crc32(body))
        )
        return header + marks + body
    if suffix == ".json":
        body = content.rstrip()[:-1]
        return body + b', "stamp": "' + sealed(stamp, zlib.crc32(body)) + b'"}\n'
    return content + sealed(stamp, zlib.crc32(content))


def write_stamped(path: Path, content: bytes, stamp: Stamp) -> None:
    if path.suffix in (".png", ".json", ".npy"):
        write_atomically(path, stamped(content, path.suffix, stamp))
    else:
        write_atomically(path, content)
        write_atomically(_beside(path), sealed(stamp, zlib.crc32(content)))


@contextmanager
def stamped_video(path: Path, stamp: Stamp) -> Iterator[Path]:
    """Yield a file to write an MP4 to. Its stamp goes in a last box that players pass over."""
    with replacing(path) as partial:
        yield partial
        with partial.open("ab") as file:
            file.write(struct.pack(">I4s", 8 + len(stamp.text()), b"free"))
            file.flush()
            file.write(sealed(stamp, _checksum(partial, file.tell())))


def remove(path: Path) -> None:
    path.unlink()
    _beside(path).unlink(missing_ok=True)


def has_mark(path: Path) -> bool:
    """Whether this is a PNG that we wrote, or that was made from one."""
    try:
        with path.open("rb") as file:
            return MARK in file.read(80)
    except OSError:
        return False


def read_stamp(path: Path) -> Stamp | None:
    """``None`` if the file is not as we wrote it."""
    try:
        if not path.is_file():
            return None
        if _beside(path).is_file():
            found = _STAMP.fullmatch(_beside(path).read_bytes())
            return found and _verified(found, _checksum(path, path.stat().st_size))
        return _read_from_png(path) if path.suffix == ".png" else _read_from_end(path)
    except OSError:
        return None


def _verified(found: re.Match[bytes], checksum: int) -> Stamp | None:
    stamp = Stamp(*(part.decode() for part in found.groups()[:4]))
    return stamp if sealed(stamp, checksum) == found.group() else None


def _read_from_png(path: Path) -> Stamp | None:
    if not has_mark(path):
        return None
    found = _STAMP.search(content := path.read_bytes(), 0, 300)
    return Stamp() if found is None else _verified(found, zlib.crc32(content[found.end() + 4 :]))


def _read_from_end(path: Path) -> Stamp | None:
    with path.open("rb") as file:
        start = file.seek(max(path.stat().st_size - 200, 0))
        found = _STAMP.search(tail := file.read())
    if found is None:
        return Stamp() if is_unstamped(path) else None
    key, closing = (b', "stamp": "', b'"}') if path.suffix == ".json" else (b"", b"")
    if tail[found.end() :].strip() != closing:
        return None
    return _verified(found, _checksum(path, start + found.start() - len(key)))


def in_the_way(paths: Iterable[Path], own: Stamp) -> list[Path]:
    """Those that exist and are not ours to replace: others', edited, or of another input."""
    stamps = {path: read_stamp(path) for path in paths if os.path.lexists(path)}
    return [path for path, stamp in stamps.items() if not stamp or stamp.is_of_another_input(own)]


def refuse_to_replace(foreign: Iterable[Path]) -> None:
    paths = list(foreign)
    if paths:
        named = ", ".join(map(str, paths[:_MOST_NAMED]))
        more = f" and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else ""
        raise ValueError(
            f"nothing was written, because that would replace {named}"
            f"{more}, which torchacos did not write from this input, or which has changed since: "
            "choose another --out, or pass --overwrite"
        )

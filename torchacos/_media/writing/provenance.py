"""The stamp by which an output says that it is ours, and what it was made from."""

import hashlib
import os
import re
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from ..._compat.outputs import is_unstamped_record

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


def sealed(stamp: Stamp, body: bytes) -> bytes:
    """The stamp with a checksum of the rest, so that a file that someone has edited is theirs."""
    return stamp.text()[:-8] + b"%08x" % zlib.crc32(body)


def png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def stamped(content: bytes, suffix: str, stamp: Stamp) -> bytes:
    """Put a stamp where readers of the format pass over it."""
    if suffix == ".png":
        header, body = content[:33], content[33:]
        marks = png_chunk(b"tEXt", MARK) + png_chunk(b"tEXt", b"Comment\0" + sealed(stamp, body))
        return header + marks + body
    if suffix == ".json":
        body = content.rstrip()[:-1]
        return body + b', "stamp": "' + sealed(stamp, body) + b'"}\n'
    return content + sealed(stamp, content)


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
        if not path.is_file() or (path.suffix == ".png" and not has_mark(path)):
            return None
        content = path.read_bytes()
    except OSError:
        return None
    found = (
        _STAMP.search(content, 0, 300)
        if path.suffix == ".png"
        else _STAMP.search(content, max(len(content) - 200, 0))
    )
    if found is None:
        return Stamp() if path.suffix == ".png" or is_unstamped_record(content) else None
    before, after = content[: found.start()], content[found.end() :]
    if path.suffix == ".json" and after.strip() != b'"}':
        return None
    body = after[4:] if path.suffix == ".png" else before.removesuffix(b', "stamp": "')
    stamp = Stamp(*(part.decode() for part in found.groups()[:4]))
    return stamp if sealed(stamp, body) == found.group() else None


def refuse_to_replace(foreign: Iterable[Path]) -> None:
    paths = list(foreign)
    if paths:
        named = ", ".join(map(str, paths[:_MOST_NAMED]))
        more = f" and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else ""
        raise ValueError(
            f"nothing was written, because that would replace {named}"
            f"{more}, which torchacos did not write: choose another --out, or pass --overwrite"
        )

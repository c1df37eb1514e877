"""The stamp by which an output says that it is ours, and what it was made from."""

import hashlib
import json
import os
import re
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from ..reading.listing import MARK, has_mark

# Stamps of release 0.2.0 name no command.
_STAMP = re.compile(rb"torchacos:(\w*):(\w*):(\w*):(\w*):(?:([a-z]*):)?([0-9a-f]{8})")
_PNG_HEADER_BYTES = 33
_FIRST_JSON_KEYS = ["image", "width", "height", "score", "boxes"]


class Stamp(NamedTuple):
    """Digests of what an output was made from, and its command. Older outputs lack some."""

    path: str = ""
    content: str = ""
    settings: str = ""
    old_scores: str = ""  # see unstamped.py
    command: str = ""

    def sealed(self, checksum: int) -> bytes:
        """With a checksum of the rest of the file, so that one that someone edits is theirs."""
        return ":".join(["torchacos", *self, f"{checksum:08x}"]).encode()

    def is_of_another_input(self, own: "Stamp") -> bool:
        """Whether it came from other content in another place."""
        return self.path not in ("", own.path) and self.content != own.content

    def is_of_command(self, command: str) -> bool:
        if self.command:
            return self.command == command
        return bool(self.settings) == (command == "saliency")  # no other stamped its settings


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def file_digest(path: Path) -> str:
    hashed = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            hashed.update(block)
    return hashed.hexdigest()[:20]


def path_digest(path: Path) -> str:
    return digest(os.fsencode(os.path.abspath(path)))


def model_digest(model: nn.Module) -> str:
    hashed = hashlib.sha256()
    for module in model.modules():
        plain = {
            name: value
            for name, value in vars(module).items()
            if name[0] != "_" and name != "training"
        }
        hashed.update(
            re.sub(r" at 0x\w+", "", f"{type(module).__name__}{sorted(plain.items())}").encode()
        )
    for tensor in (*model.parameters(), *model.buffers()):
        hashed.update(tensor.detach().cpu().flatten().view(torch.uint8).numpy().tobytes())
    return hashed.hexdigest()[:20]


def _checksum(path: Path, length: int) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(min(2**20, length - file.tell())):
            checksum = zlib.crc32(block, checksum)
    return checksum


def sidecar_of(path: Path) -> Path:
    """The hidden file that holds the stamp, for a format with no room for one."""
    return path.with_name(f".{path.name}.torchacos")


def png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def stamped(content: bytes, suffix: str, stamp: Stamp) -> tuple[bytes, bytes | None]:
    """The content with a stamp where readers pass over it, or else with that of a sidecar."""
    if suffix == ".png":
        header = content[:_PNG_HEADER_BYTES]
        body = content[_PNG_HEADER_BYTES:]
        comment = b"Comment\0" + stamp.sealed(zlib.crc32(body))
        return header + png_chunk(b"tEXt", MARK) + png_chunk(b"tEXt", comment) + body, None
    if suffix == ".json":
        body = content.rstrip()[:-1]
        return body + b', "stamp": "' + stamp.sealed(zlib.crc32(body)) + b'"}\n', None
    if suffix == ".npy":
        return content + stamp.sealed(zlib.crc32(content)), None
    return content, stamp.sealed(zlib.crc32(content))


def stamp_file(path: Path, suffix: str, stamp: Stamp) -> bytes | None:
    """Stamp an MP4 in a last box that players pass over. For other files, return a sidecar's."""
    if suffix != ".mp4":
        return stamp.sealed(_checksum(path, path.stat().st_size))
    with path.open("ab") as file:
        file.write(struct.pack(">I4s", 8 + len(stamp.sealed(0)), b"free"))
        file.flush()
        file.write(stamp.sealed(_checksum(path, file.tell())))
    return None


def read_stamp(path: Path) -> Stamp | None:
    """``None`` if the file is not as we wrote it."""
    try:
        if not path.is_file():
            return None
        if sidecar_of(path).is_file():
            match = _STAMP.fullmatch(sidecar_of(path).read_bytes())
            return match and _verified(match, _checksum(path, path.stat().st_size))
        return _read_from_png(path) if path.suffix == ".png" else _read_from_end(path)
    except OSError:
        return None


def _verified(match: re.Match[bytes], checksum: int) -> Stamp | None:
    *fields, stored_checksum = match.groups(b"")
    if int(stored_checksum, 16) != checksum:
        return None
    return Stamp(*(field.decode() for field in fields))


def _read_from_png(path: Path) -> Stamp | None:
    if not has_mark(path):
        return None
    match = _STAMP.search(content := path.read_bytes(), 0, 300)
    return Stamp() if match is None else _verified(match, zlib.crc32(content[match.end() + 4 :]))


def _read_from_end(path: Path) -> Stamp | None:
    with path.open("rb") as file:
        start = file.seek(max(path.stat().st_size - 200, 0))
        match = _STAMP.search(tail := file.read())
    if match is None:
        return Stamp() if _is_unstamped(path) else None
    key, closing = (b', "stamp": "', b'"}') if path.suffix == ".json" else (b"", b"")
    if tail[match.end() :].strip() != closing:
        return None
    return _verified(match, _checksum(path, start + match.start() - len(key)))


def _is_unstamped(path: Path) -> bool:
    """Whether release 0.1.0 wrote it, which marked such files in other ways."""
    if path.suffix == ".json":
        return _is_record(path.read_bytes())
    with path.open("rb") as file:
        if path.suffix == ".mp4":  # a comment in the index, which comes first
            size = int.from_bytes(file.read(4), "big")
            file.seek(size)
            size = int.from_bytes(file.read(4), "big")
            kind = file.read(4)
            return kind == b"moov" and b"written by torchacos" in file.read(size)
        start = file.read(32)  # ONNX's producer, with torch's version and not ours
        return start[2:15].startswith(b"\x12\x09torchacos\x1a") and start[15:17] == b"2."


def _is_record(content: bytes) -> bool:
    try:
        record = json.loads(content)
    except ValueError:
        return False
    is_alike = isinstance(record, dict) and list(record) == _FIRST_JSON_KEYS
    return is_alike and json.dumps(record).encode() == content.rstrip()

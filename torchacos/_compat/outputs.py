"""The outputs of earlier releases that have no stamps but are ours to replace."""

import hashlib
import io
import json
import struct
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .._media.writing.provenance import Stamp

_FIRST_JSON_KEYS = ["image", "width", "height", "score", "boxes"]


def is_unstamped(path: Path) -> bool:
    if path.suffix == ".json":
        return _is_record(path.read_bytes())
    with path.open("rb") as file:
        if path.suffix == ".mp4":  # a comment in the index, which comes first
            size = int.from_bytes(file.read(4), "big")
            file.seek(size)
            size, kind = int.from_bytes(file.read(4), "big"), file.read(4)
            return kind == b"moov" and b"written by torchacos" in file.read(size)
        start = file.read(32)  # ONNX's producer, with torch's version and not ours
        return start[2:15].startswith(b"\x12\x09torchacos\x1a") and start[15:17] == b"2."


def is_known_without_stamp(path: Path, own: "Stamp") -> bool:
    """Whether release 0.1.0 wrote this unmarked file, in the place of an output so stamped."""
    if own.command == "demo":
        return _is_first_demo_figure(path)
    if not (own.old_scores and path.is_file()):
        return False
    return hashlib.sha256(path.read_bytes()).hexdigest()[:20] == own.old_scores


def _is_first_demo_figure(path: Path) -> bool:
    """They are known by their maker and size."""
    start = path.read_bytes()[:80] if path.is_file() else b""
    sizes = (864, 373), (864, 252)
    return b"Software\0Matplotlib" in start and struct.unpack(">II", start[16:24]) in sizes


def _is_record(content: bytes) -> bool:
    try:
        record = json.loads(content)
    except ValueError:
        return False
    is_alike = isinstance(record, dict) and list(record) == _FIRST_JSON_KEYS
    return is_alike and json.dumps(record).encode() == content.rstrip()


def old_scores(scores: Path, of_map: "Stamp | None") -> str:
    """The digest of an unmarked .npy, if release 0.1.0 wrote it with the map so stamped."""
    if of_map is None or (of_map.content and not of_map.old_scores) or not scores.is_file():
        return ""
    content = scores.read_bytes()
    try:
        values = np.load(io.BytesIO(content))
    except (ValueError, EOFError):
        return ""
    is_alike = (
        getattr(values, "dtype", None) == np.float32 and values.ndim == 2 and (values >= 0).all()
    )
    digest = hashlib.sha256(content).hexdigest()[:20]
    return digest if is_alike and of_map.old_scores in ("", digest) else ""

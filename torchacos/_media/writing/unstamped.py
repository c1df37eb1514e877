"""The outputs of earlier releases that have no stamps but are ours to replace."""

import hashlib
import io
import struct
from pathlib import Path

import numpy as np

from .provenance import Stamp


def is_known_without_stamp(path: Path, own: Stamp) -> bool:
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


def old_scores(scores: Path, of_map: Stamp | None) -> str:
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

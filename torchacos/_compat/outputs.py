"""The outputs of release 0.1.0, which have no stamps but are ours to replace."""

import hashlib
import io
import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .._media.writing.provenance import Stamp

_FIRST_JSON_KEYS = ["image", "width", "height", "score", "boxes"]


def is_unstamped_record(content: bytes) -> bool:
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

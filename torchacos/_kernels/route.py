"""Whether Triton's kernels are used, and their check against plain torch at first use."""

import threading
from collections.abc import Callable
from typing import Any

# Each operator's plain torch, by name.
REFERENCES: dict[str, Callable[..., Any]] = {}
_verdicts: dict[tuple[object, ...], bool] = {}
_checking, _thread = threading.Lock(), threading.local()

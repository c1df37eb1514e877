"""NumPy scalars, which checkpoints of format 1 hold among a task's settings."""

from typing import Any

import numpy as np
import torch


def _scalar(dtype: object, content: object) -> Any:
    """Stands in for NumPy's own function, which would unpickle an object."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufU" or type(content) is not bytes:
        raise ValueError("it holds a NumPy value that is no number or string")
    return np.frombuffer(content, dtype)[0].item()


def numpy_scalars() -> list[Any]:
    """What torch must yet allow, to read them with ``weights_only=True``."""
    names = [(_scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")]
    kinds = [np.dtype, *{type(np.dtype(code)) for code in "?bhilqBHILQefdU"}]
    allowed = torch.serialization.get_safe_globals()
    return [each for each in [*names, *kinds] if each not in allowed]

"""Validation of arguments and tensors, with messages that name the remedy."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from .runtime import can_look, readable


def check_count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {bounds}, got {value!r}")
    return int(value)


def check_positive(name: str, value: object, most: float = math.inf) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number <= most and number < math.inf):
        bounds = "a positive number" if most == math.inf else f"a number in (0, {most:g}]"
        raise ValueError(f"{name} must be {bounds}, got {value!r}")
    return number


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_learn(learn: Sequence[str], choices: Collection[str]) -> tuple[str, ...]:
    if isinstance(learn, str) or not isinstance(learn, Collection):
        raise ValueError(f"learn must be a tuple of names, such as ('steps',), got {learn!r}")
    return tuple(check_choice("each name in learn", name, choices) for name in learn)


def _conversion(name: str, value: object) -> str:
    """Code that turns this value into an array."""
    if hasattr(value, "toarray"):
        return f"{name}.toarray()"
    if hasattr(value, "iloc"):
        return f"{name}.to_numpy(float, na_value=numpy.nan)"
    if hasattr(value, "getbands"):
        return f"torchvision.transforms.functional.pil_to_tensor({name})"
    if isinstance(value, (list, tuple)) and value and isinstance(value[0], Tensor):
        return f"torch.stack({name})"
    return f"numpy.asarray({name}, dtype=float)"


def as_tensor(name: str, value: object, *, complex_too: bool = False) -> Tensor:
    """Accept a tensor or a NumPy array."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} cannot have masked entries here: call .filled()")
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        # torch takes neither negative strides, read-only memory nor a foreign byte order.
        value = np.require(value, value.dtype.newbyteorder("="), ["W", "E"])
        if min(value.strides, default=0) < 0 or any(at % value.itemsize for at in value.strides):
            value = value.copy()
        value = torch.from_numpy(value)
    if not isinstance(value, Tensor):
        raise ValueError(
            f"{name} must be a tensor or a numeric NumPy array, got {type(value).__name__}: "
            f"pass {_conversion(name, value)}"
        )
    if value.is_complex() and not complex_too:
        raise ValueError(
            f"{name} must be real, got {value.dtype}: only OutlierPursuit, "
            "PrincipalComponentPursuit and torchacos.functional take complex numbers"
        )
    if value.layout != torch.strided:
        raise ValueError(f"{name} must be dense, got {value.layout}: call .to_dense()")
    return value


def as_matrix(
    value: object, rows: int | None = None, name: str = "matrix", *, complex_too: bool = False
) -> Tensor:
    """Check for the shape (..., rows, n2)."""
    matrix = as_tensor(name, value, complex_too=complex_too)
    check_shape(tuple(matrix.shape), rows, name)
    return matrix


def check_shape(shape: tuple[int, ...], rows: int | None, name: str) -> None:
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ValueError(
            f"expected {name} of shape (..., {rows or 'n1'}, n2) with at least one row and "
            f"one column, got {shape}"
        )
    if rows is not None and shape[-2] != rows:
        hint = (
            f"it looks transposed; the items must be columns, so pass {name}.swapaxes(-1, -2)"
            if shape[-1] == rows
            else "in_features and sketch_size are the rows before and after the sketch"
        )
        raise ValueError(f"expected {name} of shape (..., {rows}, n2), got {shape}: {hint}")


def as_mask(value: object, matrix: Tensor) -> Tensor:
    """Check a mask of observed entries and broadcast it to the matrix."""
    mask = as_tensor("mask", value)
    if mask.dtype != torch.bool:
        raise ValueError(
            f"mask must be boolean (True where observed), got {mask.dtype}: pass mask != 0"
        )
    sizes = zip(mask.shape[::-1], matrix.shape[::-1], strict=False)
    if mask.ndim > matrix.ndim or any(own not in (1, full) for own, full in sizes):
        raise ValueError(
            f"expected a mask that broadcasts to {tuple(matrix.shape)}, got {tuple(mask.shape)}"
        )
    return mask.to(matrix.device).expand(matrix.shape)


def as_observed(
    value: object,
    mask: object,
    rows: int | None = None,
    name: str = "matrix",
    *,
    complex_too: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """Check a matrix and its mask, and put zeros where it is missing, as in a masked array."""
    own = None
    if isinstance(value, np.ma.MaskedArray):
        own = ~np.ma.getmaskarray(value) if np.ma.is_masked(value) else None
        value = value.data
    matrix = as_matrix(value, rows, name, complex_too=complex_too)
    masks = [as_mask(each, matrix) for each in (mask, own) if each is not None]
    if not masks:
        return matrix, None
    observed = masks[0] if len(masks) == 1 else masks[0] & masks[1]
    return matrix.where(observed, 0), observed


def as_indices(
    name: str, value: object, count: int, device: torch.device, *, batched: bool = False
) -> Tensor:
    """Check a vector of integers below ``count``, or a batch of them. A GPU's are left unread."""
    indices = value if isinstance(value, Tensor) else as_tensor(name, np.asarray(value))
    is_integer = not indices.is_floating_point() and indices.dtype != torch.bool
    is_batch = batched and indices.ndim > 1
    if not (is_integer and (indices.ndim == 1 or is_batch) and indices.shape[-1] > 0):
        raise ValueError(
            f"{name} must be a non-empty vector of integers, got {indices.dtype} of shape "
            f"{tuple(indices.shape)}"
        )
    can_read = can_look(indices) if is_batch else indices.is_cpu and readable(indices)
    if can_read and indices.numel() > 0:
        low = indices.min().item()
        high = indices.max().item()
        if low < 0 or high >= count:
            raise ValueError(f"{name} must lie in 0..{count - 1}, got values from {low} to {high}")
    return indices.to(device, torch.int64)


def check_measurements(value: object) -> int | float:
    """A count, or as a float, a share."""
    if isinstance(value, Integral):
        return check_count("measurements", value)
    return check_positive("measurements, unless an integer count,", value, 1)


def check_by_column(name: str, values: Tensor, shape: Sequence[int]) -> tuple[int, ...]:
    """Check for a value for each column of a matrix of this shape, and return their full shape."""
    full = (*shape[:-2], shape[-1])
    if values.shape not in (full, full[-1:]):
        raise ValueError(
            f"expected {name} of shape {full} or {full[-1:]}, one for each column, "
            f"got {tuple(values.shape)}"
        )
    return full


def as_valid(value: object, shape: Sequence[int], device: torch.device) -> Tensor | None:
    """Check for which columns of a matrix of this shape are no padding, (..., n2)."""
    if value is None:
        return None
    valid = as_tensor("valid", value)
    full = check_by_column("valid", valid, shape)
    if valid.dtype != torch.bool and can_look(valid) and ((valid != 0) & (valid != 1)).any():
        raise ValueError("valid must be boolean, or ones and zeros: pass other numbers as weights=")
    return valid.to(device, torch.bool).expand(full)

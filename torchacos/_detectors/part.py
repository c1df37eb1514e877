"""What a detector asks of its parts, which may be ours, a subclass of ours, or the user's own."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._base.internals import has_hooks, runs_only
from .._base.stored import Stored
from .._solvers.admm import Solution
from .._solvers.outlier_pursuit import OutlierPursuit

_PARTS = "sampler", "learner", "pursuit", "cutoff"
DEFAULT_TOLERANCE = 1e-3
DEFAULT_MAX_ITERATIONS = 2000


class Part(nn.Module):
    """A module that is also a dataclass of its settings."""

    def __new__(cls, *_: Any, **__: Any) -> "Part":
        # Neither a dataclass's __init__ nor an older pickle sets a module up.
        part = super().__new__(cls)
        nn.Module.__init__(part)
        return part

    def __init_subclass__(cls) -> None:
        """A dataclass would drop the hash, by which torch keeps track of modules."""
        cls.__hash__ = nn.Module.__hash__  # type: ignore[method-assign]
        super().__init_subclass__()

    def reset_parameters(self) -> None:
        """It has none, but loops that reset a model on ``meta`` ask each of its modules."""


class HasParts(Stored):
    """A plain function may take the place of any of its parts."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS and not isinstance(value, nn.Module) and hasattr(self, name):
            delattr(self, name)
        super().__setattr__(name, value)


def is_as_built(part: Any, kind: Any) -> bool:
    """Whether it is of exactly this class, with no hook and no method replaced on itself."""
    return type(part) is kind and not (has_own_methods(part) or has_hooks(part))


def has_own_methods(module: nn.Module) -> bool:
    return not _public_methods(type(module)).isdisjoint(vars(module))  # type: ignore[arg-type]


@functools.cache
def _public_methods(kind: type) -> frozenset[str]:
    names = (name for name in dir(kind) if not name.startswith("_"))
    return frozenset(name for name in names if callable(getattr(kind, name)))


def takes_keyword(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(each.kind == each.VAR_KEYWORD for each in parameters.values())


class SolverSettings(NamedTuple):
    """What the other steps follow of a pursuit. A module without these has a fixed depth."""

    adaptive: bool = False
    tolerance: float = DEFAULT_TOLERANCE
    max_iterations: int = DEFAULT_MAX_ITERATIONS
    spectral: str = "eigh"
    checkpoint: bool = False


def settings_of(pursuit: nn.Module) -> SolverSettings:
    defaults = SolverSettings._field_defaults.items()
    return SolverSettings._make(getattr(pursuit, name, default) for name, default in defaults)


def solve_sample(
    pursuit: nn.Module, data: Tensor, observed: Tensor | None, kept: Tensor | None
) -> Solution:
    """Call the pursuit on a sample, whose columns are zero where they are not ``kept``."""
    options = {}
    if isinstance(pursuit, OutlierPursuit):
        if runs_only(pursuit, OutlierPursuit.forward):  # then nobody needs C and its scores
            count = None if kept is None else kept.sum(-1, dtype=data.dtype)
            return pursuit.solve(data, observed, count)
        if takes_keyword(pursuit.forward, "screened"):
            options = {"valid": kept, "screened": True}
    result = pursuit(data, **options) if observed is None else pursuit(data, observed, **options)
    low_rank = result if isinstance(result, Tensor) else getattr(result, "low_rank", None)
    if not isinstance(low_rank, Tensor) or low_rank.shape != data.shape:
        raise ValueError(
            f"a detector's pursuit must return L, of its input's shape {tuple(data.shape)}, or a "
            "result that holds it as low_rank"
        )
    if hasattr(result, "objective") and hasattr(result, "converged"):
        return Solution(low_rank, result.objective, result.converged)
    misfit = torch.linalg.vector_norm(data - low_rank, dim=(-2, -1))
    return Solution(low_rank, misfit, misfit.isfinite())

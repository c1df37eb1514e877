"""Fused CPU and GPU code, and the choice between it and plain torch.

An operator is a function in plain torch under ``@accelerated``. Each back end may have a function
of the same name and arguments, which returns ``None`` for the input that it does not support.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from . import cpu, cuda

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def accelerated(plain: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Call the first kernel that supports the arguments, or else ``plain``."""
    name = plain.__name__
    kernels = tuple(vars(each)[name] for each in (cpu, cuda) if name in each.__all__)

    @functools.wraps(plain)
    def operator(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        for kernel in kernels:
            found = kernel(*arguments, **options)
            if found is not None:
                return found
        return plain(*arguments, **options)

    return operator

"""C++ kernels, which are built from ``cpp/`` at installation."""

from . import images, matrices, solvers

__all__ = ["images", "matrices", "solvers"]

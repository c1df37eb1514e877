"""C++ kernels, which are built from ``cpp/`` at installation."""

from . import factors, images, matrices, solvers

__all__ = ["factors", "images", "matrices", "solvers"]

"""Triton kernels. The files here launch those of ``programs``."""

from . import images, matrices, safeguards, solvers

__all__ = ["images", "matrices", "safeguards", "solvers"]

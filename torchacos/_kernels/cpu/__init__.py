"""C++ kernels, which are built from ``cpp/`` at installation."""

from .images import (
    blur,
    grey_patch_grid,
    interpolate,
    pixel_evidence,
    refine,
    shrunk,
    sketch_patches,
    to_levels,
)
from .matrices import (
    column_distances,
    distinct_keys,
    gram_eigh,
    multiply,
    order_statistic,
    reach_of_rows,
)
from .solvers import pursue, replay, sacos_by_energy, solve_lasso, unroll

__all__ = [
    "blur",
    "column_distances",
    "distinct_keys",
    "gram_eigh",
    "grey_patch_grid",
    "interpolate",
    "multiply",
    "order_statistic",
    "pixel_evidence",
    "pursue",
    "reach_of_rows",
    "refine",
    "replay",
    "sacos_by_energy",
    "shrunk",
    "sketch_patches",
    "solve_lasso",
    "to_levels",
    "unroll",
]

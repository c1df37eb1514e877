"""Triton kernels. The files here launch those of ``programs``."""

from .images import blur, interpolate, paint, sketch_patches, spread_by_colour, stretch, weigh
from .matrices import column_distances, distinct_keys, flag_outliers, multiply, order_statistic
from .solvers import gram_eigh, pursue, solve_lasso
from .subspaces import (
    absorb_padding,
    clip_long_columns,
    clustered_outliers,
    divide_by_peak,
    dominance,
    exact_span,
    screen_columns,
    span_of,
)

__all__ = [
    "absorb_padding",
    "blur",
    "clip_long_columns",
    "clustered_outliers",
    "column_distances",
    "distinct_keys",
    "divide_by_peak",
    "dominance",
    "exact_span",
    "flag_outliers",
    "gram_eigh",
    "interpolate",
    "multiply",
    "order_statistic",
    "paint",
    "pursue",
    "screen_columns",
    "sketch_patches",
    "solve_lasso",
    "span_of",
    "spread_by_colour",
    "stretch",
    "weigh",
]

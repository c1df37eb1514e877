"""Learning the inliers' subspace, and judging distances from it."""

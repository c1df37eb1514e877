"""The yardstick for speed: the methods as one would write them in NumPy, a matrix at a time.

Outlier Pursuit is the inexact augmented Lagrangian method in float64, with an SVD a step. It stops
on the primal residual, which certifies nothing, so the benchmark reports how near it gets.
"""

from dataclasses import dataclass

import numpy as np


def patch_matrix(grey: np.ndarray) -> np.ndarray:
    tiles = grey.reshape(grey.shape[0] // 10, 10, grey.shape[1] // 10, 10)
    return np.moveaxis(tiles, (1, 3), (0, 1)).reshape(100, -1)


def pursue(data: np.ndarray, lam: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L, its left singular vectors and its singular values."""
    threshold, goal = np.linalg.norm(data, 2) / 1.25, 1e-4 * np.linalg.norm(data)
    sparse = scaled_dual = np.zeros_like(data)
    for _ in range(500):
        shifted = data + scaled_dual
        basis, values, rows = np.linalg.svd(shifted - sparse, full_matrices=False)
        values = (values - threshold).clip(0)
        low_rank = basis * values @ rows
        rest = shifted - low_rank
        cut = lam * threshold
        kept = rest * (cut / np.sqrt(np.einsum("ij,ij->j", rest, rest)).clip(cut))
        if np.linalg.norm(kept - scaled_dual) < goal:
            break
        sparse, scaled_dual, threshold = rest - kept, kept / 1.5, threshold / 1.5
    return low_rank, basis, values


def pursue_entries(data: np.ndarray) -> np.ndarray:
    """L under scattered errors, by the same method."""
    threshold, goal = np.linalg.norm(data, 2) / 1.25, 1e-6 * np.linalg.norm(data)
    sparse = scaled_dual = np.zeros_like(data)
    for _ in range(500):
        shifted = data + scaled_dual
        basis, values, rows = np.linalg.svd(shifted - sparse, full_matrices=False)
        low_rank = basis * (values - threshold).clip(0) @ rows
        cut = threshold / max(data.shape) ** 0.5
        kept = (shifted - low_rank).clip(-cut, cut)
        if np.linalg.norm(kept - scaled_dual) < goal:
            break
        sparse, scaled_dual, threshold = shifted - low_rank - kept, kept / 1.5, threshold / 1.5
    return low_rank


def _complement(sample: np.ndarray, lam: float) -> np.ndarray:
    _, basis, values = pursue(sample, lam)
    return basis[:, np.count_nonzero(values.cumsum() < 0.95 * values.sum()) + 1 :].T


@dataclass
class Loop:
    phi: np.ndarray
    columns: np.ndarray
    lam: float

    def sacos(self, grey: np.ndarray) -> np.ndarray:
        sketch = self.phi @ patch_matrix(grey)
        return np.linalg.norm(_complement(sketch[:, self.columns], self.lam) @ sketch, axis=0)

    def acos(self, grey: np.ndarray, probe: np.ndarray, a: np.ndarray, step: float) -> np.ndarray:
        """With 200 steps of FISTA, at a twentieth of the largest useful penalty."""
        matrix = patch_matrix(grey)
        away = _complement(self.phi @ matrix[:, self.columns], self.lam)
        measured = a @ (away @ probe @ away @ self.phi @ matrix)
        cut = step * np.abs(measured @ a).max() / 20
        solution = point = np.zeros(a.shape[1])
        for count in range(200):
            moved = point + step * ((measured - a @ point) @ a)
            solution, previous = moved - moved.clip(-cut, cut), solution
            point = solution + count / (count + 3) * (solution - previous)
        return np.abs(solution)

"""Outlier Pursuit (Xu, Caramanis and Sanghavi) as a module."""

import math
from collections.abc import Sequence

from torch import Tensor

from ._admm import Solution, solve_to_tolerance, solve_unrolled
from ._checks import as_mask, as_matrix, check_choice, check_count, check_learn, check_positive
from ._numerics import column_norms, rescale, result_dtype, to_working, without_autocast
from ._results import Decomposition
from ._spectral import ROUTES
from ._steps import AdmmSteps
from ._stored import Stored
from ._warnings import ConvergenceWarning, RankWarning, warn_where


def default_lam(rows: int, columns: int) -> float:
    """About the λ at which columns in general position stop counting as low rank.

    Such unit columns have a spectral norm near √(columns / rows), and are all outliers once λ
    times that is under 1. From λ = 1 on, nothing is an outlier.
    """
    return min(math.sqrt(rows / columns), 0.75)


class OutlierPursuit(Stored):
    """Split Y into low-rank L and column-sparse C: minimise ‖L‖* + λ‖C‖₁,₂ with Y = L + C.

    With a mask the constraint holds on the observed entries alone, which is robust matrix
    completion (RMC).

    Args:
        lam: λ. ``None`` takes √(n1/n2), at most 0.75.
        iterations: ``K`` runs exactly K ADMM layers and never reads a value. ``None`` runs each
            sample until its duality gap is within ``tolerance``.
        learn: ``("steps",)`` makes each layer's penalty, λ and relaxation parameters.
        tolerance: how far the objective may be above the optimum, as a share of it.
        max_iterations: where ``iterations=None`` gives up, with a warning.
        spectral: how singular values are thresholded. ``"eigh"`` decomposes the small Gram
            matrix, ``"svd"`` the matrix itself, and ``"matmul"`` uses products alone.
        checkpoint: recompute layers in the backward pass, so that memory hardly grows with K.

    Example:
        >>> from torchacos import OutlierPursuit, planted_matrix
        >>> planted = planted_matrix(20, 200, rank=3, outliers=10)
        >>> split = OutlierPursuit()(planted.matrix)
        >>> (split.scores > 0.1).equal(planted.outliers)
        True
    """

    def __init__(
        self,
        *,
        lam: float | None = None,
        iterations: int | None = None,
        learn: Sequence[str] = (),
        tolerance: float = 1e-4,
        max_iterations: int = 2000,
        spectral: str = "eigh",
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        self.lam = None if lam is None else check_positive("lam", lam)
        self.iterations = None if iterations is None else check_count("iterations", iterations)
        self.tolerance = check_positive("tolerance", tolerance, 1)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.spectral = check_choice("spectral", spectral, ROUTES)
        self.checkpoint = checkpoint
        learned = bool(check_learn(learn, ("steps",)))
        if self.iterations is None and (learned or checkpoint):
            option = "learn=('steps',)" if learned else "checkpoint=True"
            raise ValueError(f"{option} needs a fixed number of layers: set iterations, say to 10")
        self.steps = None if self.iterations is None else AdmmSteps(self.iterations, learned)

    def forward(self, matrix: Tensor, mask: Tensor | None = None) -> Decomposition:
        """Split ``matrix`` (..., n1, n2), of which the boolean ``mask`` marks what is observed."""
        matrix = as_matrix(matrix)
        dtype = result_dtype(matrix)
        with without_autocast(matrix.device):
            data = to_working(matrix)
            if mask is not None:
                mask = as_mask(mask, matrix)
                data = data.where(mask, 0.0)
            data, peak = rescale(data, strict=self.iterations is None)
            low_rank, objective, converged = self._solve(data, mask)
            sparse = data - low_rank if mask is None else (data - low_rank) * mask
            if self.iterations is None:
                empty = ~low_rank.any((-2, -1)) & (objective > 0)
                warn_where(empty, RankWarning, "λ leaves no low-rank part in {}: raise lam")
            return Decomposition(
                low_rank=(low_rank * peak[..., None, None]).to(dtype),
                sparse=(sparse * peak[..., None, None]).to(dtype),
                scores=(column_norms(sparse) * peak[..., None]).to(dtype),
                converged=converged & peak.isfinite(),
                objective=(objective * peak).to(dtype),
            )

    def _solve(self, data: Tensor, mask: Tensor | None) -> Solution:
        """Solve for finite, rescaled data that is zero where it is not observed."""
        batch, size = data.shape[:-2], data.shape[-2:]
        lam = self.lam or default_lam(*size)
        flat = data.reshape(-1, *size).contiguous()
        observed = None if mask is None else mask.reshape(-1, *size).to(flat.dtype)
        if self.steps is None:
            solution = solve_to_tolerance(
                flat, observed, lam,
                tolerance=self.tolerance, route=self.spectral, limit=self.max_iterations,
            )  # fmt: skip
            warn_where(
                ~solution.converged.reshape(batch),
                ConvergenceWarning,
                f"Outlier Pursuit did not reach tolerance={self.tolerance:g} on {{}} in "
                f"max_iterations={self.max_iterations}: raise either, or use float64",
            )
        else:
            solution = solve_unrolled(
                flat, observed, lam, self.steps(flat),
                tolerance=self.tolerance, route=self.spectral, checkpoint=self.checkpoint,
            )  # fmt: skip
        low_rank, objective, converged = solution
        return Solution(
            low_rank.reshape(data.shape), objective.reshape(batch), converged.reshape(batch)
        )

    def extra_repr(self) -> str:
        return f"lam={self.lam}, iterations={self.iterations}"

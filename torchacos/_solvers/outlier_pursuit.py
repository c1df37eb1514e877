"""Outlier Pursuit (Xu, Caramanis and Sanghavi)."""

from torch import Tensor

from .._base.checks import as_observed, as_valid
from .._base.diagnostics import diagnostics
from .._base.naming import public
from .._base.numerics import column_lengths, column_norms, masked, without_autocast
from .._base.results import Decomposition
from .._base.runtime import as_fx_leaf, is_fx_proxy
from .._base.tuning import MAX_DEFAULT_LAM
from .._operators.linear import scaled_back
from .._safeguards.far import columns_brought_near
from .admm import Solution
from .penalties import ByColumn
from .pursuit import Posed, Pursuit, warn_if_empty


@public()
class OutlierPursuit(Pursuit):
    """Split Y into low-rank L and column-sparse C: minimise ‖L‖* + λ‖C‖₁,₂ with Y = L + C.

    With a mask the constraint holds on the observed entries alone, which is robust matrix
    completion (RMC).

    Args:
        lam: λ. ``None`` takes √(n1/n2), at most 0.75.
        iterations: ``K`` runs exactly K ADMM iterations and needs no host synchronisation. ``None``
            runs each sample until its duality gap is within ``tolerance``, and has the gradient of
            the optimum.
        learn: ``"steps"`` makes each iteration's penalty, λ and relaxation parameters, and
            ``"shrinkage"`` the shape of its threshold on the singular values.
        tolerance: how far the objective may be above the optimum, as a share of it.
        max_iterations: where ``iterations=None`` gives up, with a warning.
        spectral: how singular values are thresholded. ``"eigh"`` decomposes the small Gram
            matrix, ``"svd"`` the matrix itself, and ``"matmul"`` uses products alone.
        checkpoint: recompute iterations in the backward pass, so that memory hardly grows with K.
        prox: a module in place of the errors' threshold, or one for each iteration. It maps values
            (B, n1, n2) and a threshold (B, 1, 1), both in the matrix's units, to the errors.

    Example:
        >>> from torchacos import OutlierPursuit, planted_matrix
        >>> planted = planted_matrix(20, 200, rank=3, outliers=10)
        >>> split = OutlierPursuit()(planted.matrix)
        >>> (split.scores > 0.1).equal(planted.outliers)
        True
    """

    title = "Outlier Pursuit"
    penalty = ByColumn

    def default_lam(self, rows: int, columns: Tensor) -> Tensor:
        """About the λ at which columns in general position stop counting as low rank.

        Such unit columns have a spectral norm near √(columns / rows), and are all outliers once λ
        times that is under 1.
        """
        return (columns / rows).rsqrt().clamp_max(MAX_DEFAULT_LAM)

    def forward(
        self,
        matrix: Tensor,
        mask: Tensor | None = None,
        *,
        lam: Tensor | float | None = None,
        thresholds: Tensor | None = None,
        valid: Tensor | None = None,
        screened: bool = False,
    ) -> Decomposition:
        """Split ``matrix``, (..., n1, n2), real or complex.

        Args:
            mask: boolean, true where ``matrix`` is observed.
            lam: λ for this call, which may be one for each sample, (...,), and have a gradient.
            thresholds: the singular values' threshold τ in each iteration, (..., iterations), in
                the matrix's units. They replace the classic schedule, and learned steps move them.
            valid: boolean, (..., n2). The other columns are padding, and get zeros.
            screened: take huge columns as they are, as a detector does with its sample. Otherwise
                those that are surely outliers are shortened first.
        """
        if is_fx_proxy(matrix):
            options = {"lam": lam, "thresholds": thresholds, "valid": valid, "screened": screened}
            return as_fx_leaf(self, matrix, mask, **options)
        matrix, mask = as_observed(matrix, mask, complex_too=True)
        call = self._call(matrix, lam, thresholds)
        if (valid := as_valid(valid, matrix.shape, matrix.device)) is not None:
            matrix = matrix.where(valid.unsqueeze(-2), 0)
            mask = None if mask is None else mask | ~valid.unsqueeze(-2)
            call = call._replace(real_columns=valid.sum(-1))
        with diagnostics(self.adaptive), without_autocast(matrix.device):
            posed = self._pose(matrix, mask, call, guard=not screened)
            if self._needs_call(posed.data, call):
                solution = self._solve(posed.data, mask, posed.call)
            elif valid is None:
                solution = self.split(posed.data, mask)
            else:
                solution = self.solve(posed.data, mask, call.real_columns)
            if not screened:  # a detector says so in its own words
                warn_if_empty(solution.low_rank, solution.objective)
            return self._finish(posed, solution)

    def _brought_near(self, matrix: Tensor, mask: Tensor | None, lam: Tensor) -> Tensor:
        return columns_brought_near(matrix, lam, self.tolerance)

    def _error_norm(self, errors: Tensor) -> Tensor:
        return column_lengths(errors).sum(-1)

    def _finish(self, posed: Posed, solved: Solution) -> Decomposition:
        low_rank = posed.in_own_units(solved.low_rank)
        if posed.excess is None and not low_rank.is_complex():
            errors = masked(posed.data - solved.low_rank, posed.mask)
            sparse = posed.in_own_units(errors)
            scores = scaled_back(column_norms(errors), posed.peak).to(posed.peak)
        else:
            sparse = masked(posed.given - low_rank, posed.mask)
            scores = column_lengths(sparse)
        converged = solved.converged & ~posed.peak.isnan()
        return Decomposition(low_rank, sparse, scores, converged, posed.objective(solved.objective))

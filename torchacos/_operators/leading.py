"""Clipping the singular values of a large matrix when only a few of them are above 1."""

import torch
from torch import Tensor
from torch.nn import functional

from .._base.draws import random_stream
from .._base.numerics import column_norms
from .spectral import decompose, gram_matrix

_SPARE = 8
_LARGEST_SHARE = 0.25  # of the rows, past which a whole decomposition is as fast


class LeadingClip:
    """Clips one wide (n1, n2) after another, each by a block power step from the last's basis.

    Such results are rough, so a solver must ask :meth:`certifies` before it trusts a duality gap.
    """

    def __init__(self) -> None:
        self.basis: Tensor | None = None  # approximate left singular vectors, the largest last
        self.rank = 0
        self.was_exact = False
        self.exact_next = False
        self.stream = random_stream(0, "start")

    def cut_off(self, matrix: Tensor, out: Tensor) -> Tensor:
        """Clip in place. What is cut off goes into ``out``, and its column norms are returned."""
        basis, values = self._leading(matrix)
        above = values > 1
        self.rank = int(above.sum())
        self.exact_next = False
        cuts = (1 - values[above].rsqrt()).to(basis)
        basis = basis[:, above]
        weights = (basis * cuts).T @ matrix
        matrix.sub_(torch.mm(basis, weights, out=out))
        return column_norms(weights)

    def _leading(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Left singular vectors and squared singular values, with all those above 1."""
        width = self.rank + 2 * _SPARE
        self.was_exact = False
        while not self.exact_next and width <= _LARGEST_SHARE * len(matrix):
            basis = matrix[:, :0] if self.basis is None else self.basis[:, -width:]
            missing = width - basis.shape[1]
            extra = torch.from_numpy(self.stream.standard_normal((len(matrix), missing)))
            basis = torch.cat([basis, extra.to(matrix)], 1)
            for _ in range(2 if missing > _SPARE else 1):
                basis = torch.linalg.qr(matrix @ functional.normalize(basis.T @ matrix).T).Q
            _, values, vectors = decompose(basis.T @ matrix)
            self.basis = basis @ vectors.to(basis)
            if (values > 1).sum() <= width - _SPARE:
                return self.basis, values
            width *= 2
        _, values, vectors = decompose(matrix)
        self.basis = vectors.to(matrix)
        self.was_exact = True
        return self.basis, values

    def certifies(self, clipped: Tensor, excess: float) -> bool:
        """Whether the spectral norm is under 1 + ``excess``. If not, the next clip is exact."""
        if not self.was_exact:
            self.exact_next = not is_norm_under(gram_matrix(clipped[0]), 1 + excess)
        return not self.exact_next


def is_norm_under(gram: Tensor, bound: float) -> bool:
    """Whether ‖X‖₂ < ``bound``, given X Xᵀ. A factorisation costs far less than eigenvalues."""
    room = -gram
    room.diagonal().add_(bound**2)
    return bound > 0 and not torch.linalg.cholesky_ex(room).info

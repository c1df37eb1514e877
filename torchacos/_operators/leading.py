"""Clipping the singular values of a large matrix when only a few of them are above 1."""

import torch
from torch import Tensor
from torch.nn import functional

from .._core.draws import random_stream
from .spectral import decompose, gram_matrix

_SPARE = 8
_LARGEST_SHARE = 0.25  # of the rows, past which a whole decomposition is as fast


class LeadingClip:
    """Clips one wide (1, n1, n2) after another, each by a block power step from the last's basis.

    Such results are rough, so a solver must ask :meth:`certifies` before it trusts a duality gap.
    """

    def __init__(self) -> None:
        self.basis: Tensor | None = None  # approximate left singular vectors, the largest last
        self.rank, self.was_exact, self.exact_next = 0, False, False

    def __call__(self, matrix: Tensor) -> Tensor:
        (single,), stream = matrix, random_stream(0, "start")
        width = self.rank + 2 * _SPARE
        while not self.exact_next and width <= _LARGEST_SHARE * len(single):
            basis = single[:, :0] if self.basis is None else self.basis[:, -width:]
            missing = width - basis.shape[1]
            extra = torch.from_numpy(stream.standard_normal((len(single), missing))).to(single)
            basis = torch.cat([basis, extra], 1)
            for _ in range(2 if missing > _SPARE else 1):
                basis = torch.linalg.qr(single @ functional.normalize(basis.T @ single).T).Q
            _, values, vectors = decompose(basis.T @ single)
            self.basis = basis @ vectors.to(basis)
            if (values > 1).sum() <= width - _SPARE:
                return self._clip(single, self.basis, values, exact=False)
            width *= 2
        _, values, vectors = decompose(single)
        self.basis = vectors.to(single)
        return self._clip(single, self.basis, values, exact=True)

    def _clip(self, matrix: Tensor, basis: Tensor, values: Tensor, *, exact: bool) -> Tensor:
        above = values > 1
        self.rank, self.was_exact, self.exact_next = int(above.sum()), exact, False
        cuts, basis = (1 - values[above].rsqrt()).to(basis), basis[:, above]
        return matrix.addmm(basis * cuts, basis.T @ matrix, alpha=-1)[None]

    def certifies(self, clipped: Tensor, excess: float) -> bool:
        """Whether the spectral norm is under 1 + ``excess``. If not, the next clip is exact."""
        if not self.was_exact:
            self.exact_next = not is_norm_under(gram_matrix(clipped[0]), 1 + excess)
        return not self.exact_next


def is_norm_under(gram: Tensor, bound: float) -> bool:
    """Whether X's spectral norm is, given X Xᵀ. A factorisation costs far less than eigenvalues."""
    room = -gram
    room.diagonal().add_(bound**2)
    return bound > 0 and not torch.linalg.cholesky_ex(room).info

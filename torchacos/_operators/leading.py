"""Clipping the singular values of a large matrix when only a few of them are above 1."""

import torch
from torch import Tensor

from .._core.draws import random_stream
from .prox import clip_singular_values
from .spectral import decompose

_FIRST_WIDTH, _SPARE = 24, 8
_LARGEST_SHARE = 0.4  # of the shorter side, past which a whole decomposition is as fast


class LeadingClip:
    """Clips one (1, n1, n2) matrix after another, each by a block power step from the last's basis.

    Early results are rough, so a solver must ask :meth:`certifies` before it trusts a duality gap.
    """

    def __init__(self) -> None:
        self.rows: Tensor | None = None  # approximate right singular vectors, scaled
        self.exact_next = False

    def __call__(self, matrix: Tensor) -> Tensor:
        (single,), stream = matrix, random_stream(0, "start")
        width, steps = (_FIRST_WIDTH, 2) if self.rows is None else (len(self.rows), 1)
        while not self.exact_next and width <= _LARGEST_SHARE * min(single.shape):
            rows = single[:0] if self.rows is None else self.rows
            if len(rows) < width:
                extra = stream.standard_normal((width - len(rows), single.shape[1]))
                rows = torch.cat([rows, torch.from_numpy(extra.astype("f4")).to(single)])
            for _ in range(steps):
                basis = torch.linalg.qr(single @ rows.T).Q
                rows = basis.T @ single
            _, values, vectors = decompose(rows)
            self.rows = (vectors.T / values.clamp_min(1e-12).sqrt()[:, None]).to(rows) @ rows
            if (values > 1).sum() <= width - _SPARE:
                cut = vectors * (1 - values.clamp_min(1).rsqrt()) @ vectors.T
                return single.addmm(basis @ cut.to(rows), rows, alpha=-1)[None]
            width, steps = width * 3 // 2, 2
        self.exact_next = False
        return clip_singular_values(matrix)

    def certifies(self, clipped: Tensor, excess: float) -> bool:
        """Whether the spectral norm is under 1 + ``excess``. If not, the next clip is exact."""
        wide = (clipped if clipped.shape[1] <= clipped.shape[2] else clipped.mT)[0].double()
        room = (wide @ wide.T).neg_()
        room.diagonal().add_((1 + excess) ** 2)
        self.exact_next = bool(torch.linalg.cholesky_ex(room).info)
        return not self.exact_next

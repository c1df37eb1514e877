"""Which part of a matrix the pursuit sees, and the way from its solution to the whole matrix's."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.diagnostics import RankWarning, warn_where
from .._base.draws import random_stream, sized_constants
from .._base.numerics import flatten_batch, masked, to_working
from .._base.runtime import size
from .._base.tuning import ROUNDING
from .._operators.embedding import embedded
from .._operators.factors import Factors, misfit
from .._operators.linear import product, take_columns
from .._operators.random import random_subset
from .._operators.regression import robust_weights
from .._operators.spectral import count_above, decompose, rank_above_noise
from .._operators.statistics import quantile
from .._solvers.admm import Admm, Solution
from .dispatch import StableSolution, is_wide
from .refit import REWEIGHTINGS, leading_basis, unshrunk

_OVERSAMPLING = 5  # sampled rows and columns must each number this many times the rank


@sized_constants(lambda count, total: [([count], None)], sizes=2)
def _draw(count: int, total: int, purpose: str, seed: int) -> tuple[np.ndarray]:
    return (random_subset(random_stream(seed, purpose), count, total),)


class Sampling(NamedTuple):
    """The pursuit finds L's basis from ``columns``, and a regression on ``rows`` the weights."""

    rows: Tensor | None
    columns: Tensor | None
    has_noise: bool

    @staticmethod
    def of(
        data: Tensor, rows: int | None, columns: int | None, seed: int, has_noise: bool
    ) -> "Sampling":
        n1, n2 = map(size, data.shape[-2:])
        height = min(rows or n1, n1)
        width = min(columns or n2, n2)
        if (height, width) == (n1, n2):
            return Sampling(None, None, has_noise)
        (own_rows,) = _draw(data.device, torch.int64, height, n1, "rows", seed)
        (own_columns,) = _draw(data.device, torch.int64, width, n2, "columns", seed)
        return Sampling(own_rows, own_columns, has_noise)

    @property
    def is_whole(self) -> bool:
        return self.columns is None

    def sample(self, data: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if self.columns is None:
            return data, mask
        seen = None if mask is None else take_columns(mask, self.columns)
        return take_columns(data, self.columns), seen

    def extended(
        self,
        data: Tensor,
        mask: Tensor | None,
        lam: Tensor,
        solved: Solution | StableSolution,
        admm: Admm,
    ) -> tuple[Solution, Tensor]:
        """The solution for all of ``data``, and its rank."""
        batch = data.shape[:-2]
        flat = flatten_batch(data if data.is_complex() else to_working(data))
        seen = None if mask is None else flatten_batch(mask)
        objective = solved.objective
        if isinstance(solved, StableSolution):
            left, right = _refitted(*self.sample(flat, seen), solved, not self.is_whole)
            rank = solved.rank
        elif self.is_whole:
            return solved, _rank_of(solved.low_rank, admm.tolerance)
        else:
            left, rank = self._basis(flat, seen, flatten_batch(solved.low_rank).to(flat), admm)
        if self.rows is not None and self.columns is not None:
            sampled = min(size(self.rows.shape[0]), size(self.columns.shape[0]))
            warn_where((_OVERSAMPLING * rank > sampled).reshape(batch), RankWarning, _TOO_FEW)
            rows = (
                left[:, self.rows],
                flat[:, self.rows],
                None if seen is None else seen[:, self.rows],
            )
            right = robust_weights(*rows, REWEIGHTINGS).mT
        low_rank = Factors(left, right).dense(flat)
        if not self.is_whole:
            objective = _nuclear_norm(left, right) + lam[:, 0, 0] * misfit(
                flat, seen, left, right, None
            )
        status = objective.reshape(batch), solved.converged.reshape(batch)
        return Solution(low_rank.reshape(data.shape), *status), rank.reshape(batch)

    def _basis(
        self, data: Tensor, mask: Tensor | None, low_rank: Tensor, admm: Admm
    ) -> tuple[Tensor, Tensor]:
        """The basis of the exact pursuit's L of the sampled columns, and its rank."""
        assert self.rows is not None
        sample, seen = self.sample(data, mask)
        is_tall = not is_wide(low_rank)
        spectrum = decompose(low_rank.mT if is_tall else low_rank, admm.spectral)
        usual = quantile(masked(sample - low_rank, seen).detach().abs().flatten(-2), 0.7)
        noise = usual.square() * max(size(sample.shape[-2]), size(sample.shape[-1]))
        rank = rank_above_noise(spectrum, noise, 10 * admm.tolerance)
        most = min(size(self.rows.shape[0]), size(sample.shape[-1])) // 2
        looks = admm.steps is None
        basis = leading_basis(spectrum, rank, looks=looks, most=most, of_transpose=is_tall)
        return basis, rank.clamp_max(basis.shape[-1])


def _rank_of(low_rank: Tensor, tolerance: float) -> Tensor:
    if low_rank.is_complex():
        return (count_above(embedded(low_rank), 3 * tolerance) + 1) // 2
    return count_above(low_rank, 3 * tolerance)


def _refitted(
    data: Tensor, mask: Tensor | None, solved: StableSolution, is_sample: bool
) -> tuple[Tensor, Tensor]:
    """The left and the right factor of L without its shrinkage."""
    factors = Factors(*(each.to(data) for each in solved.factors))
    if not is_wide(data):
        return unshrunk(data, mask, factors, solved.rank, is_sample=is_sample)
    right, left = unshrunk(
        data.mT, None if mask is None else mask.mT, factors, solved.rank, is_sample=is_sample
    )
    return left, right


def _nuclear_norm(left: Tensor, right: Tensor) -> Tensor:
    """Of ``left @ right.mT``, as its inner product with its polar factor."""
    _, values, vectors = decompose(left.mT)
    is_used = values > ROUNDING**2 * values[..., -1:]
    whitener = vectors * (is_used * values.clamp_min(1e-30).rsqrt()).unsqueeze(-2)
    orthonormal = left.detach() @ whitener.to(left)
    core = product(orthonormal.mT, left) @ right.mT
    _, values, vectors = decompose(core)
    gains = (values > ROUNDING**2 * values[..., -1:]) * values.clamp_min(1e-30).rsqrt()
    polar = product(vectors * gains.unsqueeze(-2) @ vectors.mT, core.detach())
    return (polar * core).sum((-2, -1))


_TOO_FEW = (
    "the sample is too small for the rank of {}, so L may be wrong: raise columns and rows to at "
    "least five times the rank"
)

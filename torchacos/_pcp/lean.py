"""ADMM by entry without gradients, which keeps only X and the factors of L.

The iterations are those of `admm.py`, on tall matrices and in the data's own units. X is
overwritten a few rows at a time. Its leading singular vectors follow it by one step of subspace
iteration each time, so a solver must prove Z's norm before it trusts a duality gap.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.draws import device_constants, random_stream
from .._base.numerics import masked, ones_for_zeros, parts_of
from .._base.runtime import can_look, is_remote, load_linalg
from .._kernels import accelerated, cpu
from .._operators.blocks import new_like, row_blocks
from .._operators.factors import Factors, misfit
from .._operators.polynomials import identity_like
from .._operators.spectral import decompose
from .._operators.statistics import thinned_product
from .._solvers.admm import Iterate, Problem
from .._solvers.penalties import ByEntry, Gap, GapSums

_FEWEST_SPARE = 4  # directions beyond the rank: with fewer, some may be missing
_WIDTH_STEP = 8
_WIDTH_ON_GPU = 64  # at the least, since the host seldom looks, and its eigensolver takes as many
_WHOLE_FROM = 0.6  # of the short side, from which all directions cost no more
_CLIPPING_SHARE = 0.2  # of the tolerance, which a rough clipping may use up
# An iteration moves an entry of L by about λτ at most, so L's longest rows fall behind if τ drops
# too soon. No row may need more than this share of that speed.
SAFE_SPEED = 0.2


class Room(NamedTuple):
    """How many directions to follow for a rank."""

    multiple: float
    spare: int

    def width(self, rank: int, data: Tensor) -> int:
        side = data.shape[2]
        width = parts_of(int(self.multiple * rank) + self.spare, _WIDTH_STEP) * _WIDTH_STEP
        if is_remote(data) and width <= _WIDTH_ON_GPU:
            return min(_WIDTH_ON_GPU, side)
        return side if width > _WHOLE_FROM * side else width


class Lean(NamedTuple):
    data: Tensor  # Y, (B, n, m) with n ≥ m
    observed: Tensor | None
    lam: Tensor
    mixed: Tensor  # X
    basis: Tensor  # X's leading right singular vectors, (B, m, k), and any new directions to try
    coordinates: Tensor  # X times those that are not new
    cuts: Tensor  # the share of each singular value that is L's, (B, 1, r)
    singular: Tensor  # L's singular values, (B, 1, r)
    cut_at: Tensor  # the τ of that split
    tau: Tensor  # the next iteration's
    mu: Tensor | None
    lengths: Tensor  # of L's rows, (B, n)
    speed: Tensor  # (B,), of the fastest of them
    is_saturated: Tensor  # (B,): whether L fills the basis
    progress: Any  # the solver's own record

    @staticmethod
    def start(
        problem: Problem, tau: Tensor, mu: Tensor | None, room: Room, progress: Any
    ) -> "Lean":
        data, observed, lam = problem[:3]
        batch, rows, columns = data.shape
        basis = _resized(data.new_zeros(batch, columns, 0), room.width(0, data))
        none = data.new_zeros(batch, 1, 1)
        factors = basis, data.new_zeros(batch, rows, 1), none, none
        moving = data.new_zeros(batch, rows), data.new_full((batch,), torch.inf)
        is_saturated = data.new_zeros(batch, dtype=torch.bool)
        matrices = data, observed, lam, new_like(data).zero_()
        return Lean(*matrices, *factors, tau, tau, mu, *moving, is_saturated, progress)

    @property
    def rank(self) -> Tensor:
        return (self.cuts > 0).sum((1, 2))

    @property
    def lags(self) -> Tensor:
        return self.is_saturated | (self.speed >= SAFE_SPEED)

    def safe_drop(self, most: float) -> Tensor:
        """The factor by which τ may now be lowered, (B, 1, 1)."""
        drop = (SAFE_SPEED / self.speed).clamp(1, most)
        return drop.masked_fill_(self.is_saturated, 1)[:, None, None]

    def _parts(self) -> Factors:
        """L, with the cuts on the short side."""
        rank = self.cuts.shape[2]
        return Factors(self.coordinates[..., :rank], self.basis[..., :rank] * self.cuts)

    def factors(self) -> Factors:
        """L, with an orthonormal basis."""
        rank = self.cuts.shape[2]
        return Factors(self.coordinates[..., :rank] * self.cuts, self.basis[..., :rank])

    def thinned_low_rank(self) -> Tensor:
        return thinned_product(*self._parts(), self.data)

    def iterate(self) -> Iterate:
        low_rank = self._parts().dense(self.data).div_(self.cut_at)
        return Iterate(low_rank, self.mixed / self.cut_at - low_rank, self.cut_at, self.mu)

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor | None, Tensor, Tensor]]:
        """Rows of Y, of the mask, of X, and of an L that may be overwritten."""
        weights, basis = self._parts()
        for data, observed, mixed, own in row_blocks(self.data, self.observed, self.mixed, weights):
            yield data, observed, mixed, Factors(own, basis).dense(data)

    def advanced(self) -> "Lean":
        """After one iteration. X is overwritten, so this state is of no further use."""
        self._mix()
        return self._split()

    def _mix(self) -> None:
        relaxation = ByEntry.tuning.relaxation
        growth = self.tau / self.cut_at  # of τZ
        share = 1 if self.mu is None else self.tau / (self.tau + self.mu)
        bound = self.lam * self.tau / share
        numbers = (
            growth,
            bound,
            (1 - relaxation) * growth,
            torch.full_like(growth, relaxation) * share,
        )
        mix(self.data, self.observed, *self._parts(), torch.cat(numbers, 2), self.mixed)

    def _split(self) -> "Lean":
        mixed, basis, coordinates = self.mixed, self.basis, self.coordinates
        side, width = basis.shape[1:]
        if coordinates.shape[2] != width or width == 1:
            coordinates = mixed.bmm(basis)
        if width < side:
            load_linalg(mixed)
            basis = torch.linalg.qr(coordinates.mT.bmm(mixed).mT).Q
        coordinates = torch.bmm(
            mixed, basis, out=coordinates if coordinates.is_contiguous() else None
        )
        singular, turn = _singular_pairs(coordinates)
        cuts = (1 - self.tau / ones_for_zeros(singular)).relu_() * (singular > 0)
        ranks = (cuts > 0).sum((1, 2))
        kept = max(int(ranks.max()), 1) if can_look(ranks) else width
        cuts = cuts[..., :kept]
        lengths = []
        for (block,) in row_blocks(coordinates):
            turned = block.bmm(turn)
            block.copy_(turned)
            lengths.append(torch.linalg.vector_norm(turned[..., :kept].mul_(cuts), dim=2))
        length = torch.cat(lengths, 1)
        fastest = (self.lam * self.tau)[:, 0, 0] * side**0.5
        return self._replace(
            basis=basis.bmm(turn),
            coordinates=coordinates,
            cuts=cuts,
            singular=singular[..., :kept] * cuts,
            cut_at=self.tau,
            lengths=length,
            speed=(length - self.lengths).amax(1) / fastest,
            is_saturated=ranks > (width - _FEWEST_SPARE if width < side else side),
        )

    def resized(self, room: Room) -> "Lean":
        """With as many directions as the highest rank calls for. It reads that rank."""
        side, width = self.basis.shape[1:]
        if width == side <= _WIDTH_ON_GPU and is_remote(self.data):
            return self
        rank = int(self.rank.max()) if is_remote(self.data) else self.cuts.shape[2]
        wanted = room.width(2 * rank if rank > width - _FEWEST_SPARE else rank, self.data)
        if wanted <= width <= wanted + _WIDTH_STEP:
            return self
        cuts, singular, coordinates = (
            each[..., :wanted] for each in (self.cuts, self.singular, self.coordinates)
        )
        basis = _resized(self.basis, wanted)
        return self._replace(basis=basis, coordinates=coordinates, cuts=cuts, singular=singular)

    def objective(self) -> Tensor:
        knee = None if self.mu is None else self.lam * self.mu
        errors = misfit(self.data, self.observed, *self._parts(), knee)
        return self.singular.sum((1, 2)) + self.lam[:, 0, 0] * errors

    def gap(self) -> Gap:
        """If Z's spectral norm is 1."""
        unit = 1 / self.cut_at
        softness = None if self.mu is None else self.mu * unit
        total = None
        for data, observed, mixed, low_rank in self._blocks():
            residual = masked(data - low_rank, observed).mul_(unit)
            dual = (mixed - low_rank).mul_(unit)
            parts = low_rank.mul_(unit), residual, dual, observed, self.lam, softness
            sums = ByEntry.gap_sums(*parts, is_block=True)
            total = sums if total is None else GapSums(*map(torch.add, total, sums))
        assert total is not None
        objective, gap, closable = total.gap()
        return Gap(objective * self.cut_at[:, 0, 0], gap * self.cut_at[:, 0, 0], closable)

    def proves(self, gap: Gap, tolerance: float) -> Tensor:
        """Whether the gap is within the tolerance, and Z's norm near enough to 1 for that."""
        excess = _CLIPPING_SHARE * tolerance
        is_closed = gap.is_within(tolerance - excess)
        if self.basis.shape[1] == self.basis.shape[2] == self.coordinates.shape[2]:
            return is_closed
        if can_look(is_closed) and not is_closed.any():
            return is_closed
        duals = (low_rank.sub_(mixed).div_(self.cut_at) for _, _, mixed, low_rank in self._blocks())
        return is_closed & _is_norm_under(duals, torch.full_like(self.tau, 1 + excess))

    def optimum_is_above(self, value: Tensor) -> Tensor:
        """Of the exact pursuit, by the bound that Z gives once it is clipped."""
        along = torch.zeros_like(self.tau)
        feasible = []
        for data, observed, mixed, low_rank in self._blocks():
            feasible.append(
                masked(ByEntry.clip((mixed - low_rank) / self.cut_at, self.lam), observed)
            )
            along += (feasible[-1] * data).sum((1, 2), keepdim=True)
        return _is_norm_under(iter(feasible), along / ones_for_zeros(value)[:, None, None])


@accelerated(cpu=cpu.factors.lean_mix)
def mix(
    data: Tensor,
    observed: Tensor | None,
    weights: Tensor,
    basis: Tensor,
    numbers: Tensor,
    mixed: Tensor,
) -> Tensor:
    """Overwrite X with its next value. ``numbers`` is (B, 1, 4)."""
    growth, bound, of_multiplier, of_clipped = numbers.split(1, 2)
    for rows, seen, own, own_weights in row_blocks(data, observed, mixed, weights):
        low_rank = Factors(own_weights, basis).dense(rows)
        multiplier = own.sub_(low_rank)
        rest = (rows - low_rank).addcmul_(multiplier, growth)
        clipped = (rest if seen is None else rest.mul_(seen)).clamp_min_(-bound).clamp_max_(bound)
        torch.addcmul(low_rank, multiplier, of_multiplier, out=own).addcmul_(clipped, of_clipped)
    return mixed


@device_constants
def _directions(side: int, first: int, last: int) -> tuple[np.ndarray]:
    return (random_stream(first, "start").standard_normal((side, last - first)),)


def _resized(basis: Tensor, width: int) -> Tensor:
    """The leading directions, or all and some new ones."""
    batch, side, present = basis.shape
    if width <= present:
        return basis[..., :width]
    if present == 0 and width == side:
        return identity_like(basis.mT).expand(batch, -1, -1)
    (new,) = _directions(basis.device, basis.dtype, side, present, width)
    both = torch.cat([basis, new.expand(batch, -1, -1)], 2)
    if width < side:
        return both
    load_linalg(basis)
    return torch.cat([basis, torch.linalg.qr(both).Q[..., present:]], 2)


def _singular_pairs(coordinates: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values, (B, 1, k) and descending, and the right vectors."""
    if len(coordinates) == 1 and can_look(coordinates):
        # The columns are nearly orthogonal, so float32 products keep the small values' digits.
        values, vectors = torch.linalg.eigh(coordinates.mT.bmm(coordinates).double())
    else:
        _, values, vectors = decompose(coordinates.mT)
    singular = values.flip(1).relu_().sqrt_()[:, None]
    return singular.to(coordinates), vectors.flip(2).to(coordinates)


def _is_norm_under(blocks: Iterator[Tensor], bound: Tensor) -> Tensor:
    """Of the matrix with these rows. A factorisation costs far less than eigenvalues."""
    first = next(blocks)
    room = identity_like(first) * bound.square() - first.mT.bmm(first)
    for block in blocks:
        room.baddbmm_(block.mT, block, alpha=-1)
    load_linalg(room)
    return (torch.linalg.cholesky_ex(room).info == 0) & (bound[:, 0, 0] > 0)

"""How many measurements ACOS needs: by the paper's theorem, and in practice."""

import math
from dataclasses import dataclass

from .._base.checks import check_count, check_positive
from .._base.naming import public

# f(1/4) of a Gaussian matrix, for f(ε) = ε²/4 − ε³/6.
_CONCENTRATION = 5 / 384


@public("torchacos.parts")
@dataclass(frozen=True)
class Settings:
    sketch_size: int
    measurements: int
    column_rate: float
    lam: float | None


@public("torchacos.parts")
@dataclass(frozen=True)
class Plan:
    theorem: Settings
    practical: Settings
    unmet: tuple[str, ...]

    @property
    def guaranteed(self) -> bool:
        return not self.unmet


def plan(
    n1: int, n2: int, rank: int, outliers: int, delta: float = 0.1, *, incoherence: float = 1.0
) -> Plan:
    """Choose m, p, γ and λ for an n1×n2 matrix of this rank with this many outliers.

    Args:
        delta: δ. The theorem promises recovery with probability 1 − 3δ (SACOS: 1 − 2δ).
        incoherence: μ of the inliers' row space; 1 is the most favourable.

    Returns:
        ``theorem`` and ``practical``, each with the arguments ``sketch_size``, ``measurements``,
        ``column_rate`` and ``lam`` of :class:`ACOS`: the least that Theorem II.1 accepts, and what
        our phase diagrams of noiseless data support. ``guaranteed`` says whether the theorem's
        conditions can be met at this size, and ``unmet`` names those that cannot.

    Example:
        >>> from torchacos import plan
        >>> advice = plan(100, 1000, rank=5, outliers=10)
        >>> advice.practical
        Settings(sketch_size=11, measurements=139, column_rate=0.2, lam=None)
        >>> advice.theorem.sketch_size, advice.guaranteed
        (2711, False)
    """
    k = check_count("outliers", outliers, 1, check_count("n2", n2, 2) - 1)
    r = check_count("rank", rank, 1, min(check_count("n1", n1, 2) - 1, n2 - k))
    check_positive("delta", delta, 1 / 3)
    if check_positive("incoherence", incoherence) < 1:
        raise ValueError(f"incoherence is at least 1 by its definition, got {incoherence}")
    rate = max(
        1 / 20,
        200 * math.log(5 / delta) / (n2 - k),
        24 * math.log(10 / delta) / n2,
        10 * r * incoherence * math.log(5 * r / delta) / (n2 - k),
    )
    m = math.ceil((5 * (r + 1) + math.log(k) + math.log(2 / delta)) / _CONCENTRATION)
    p = math.ceil((11 * k + 2 * k * math.log(n2 / k) + math.log(2 / delta)) / _CONCENTRATION)
    most = n2 / (40 * (1 + 121 * r * incoherence))
    conditions = {
        f"it allows {most:.3g} outliers, not {k}": k <= most,
        f"it needs a column rate of {rate:.3g}, above 1": rate <= 1,
        f"it needs m = {m}, above n1 = {n1}": m <= n1,
        f"it needs p = {p}, above n2 = {n2}": p <= n2,
    }
    return Plan(
        theorem=Settings(m, p, rate, 3 / (7 * math.sqrt(k))),
        practical=_practical(n1, n2, r, k),
        unmet=tuple(text for text, met in conditions.items() if not met),
    )


def _practical(n1: int, n2: int, rank: int, outliers: int) -> Settings:
    """Rules of thumb that lie inside the white regions of the phase diagrams."""
    # Outliers need spare dimensions to spread over, and more so the more of them there are.
    m = math.ceil(rank * (1.2 + 4 * outliers / n2)) + 4
    p = math.ceil(2.5 * outliers * math.log(n2 / outliers) + outliers / 3) + 20
    return Settings(min(m, n1), min(p, n2), min(max(200, 10 * rank) / n2, 1.0), None)

"""One cell of a phase figure: a batch of planted matrices, and how many of them are solved."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchacos import ACOS, SACOS, CompressivePCP, OutlierPursuit, Subspace

from ..common import separated

N1 = 100
N2 = 1000
PENALTIES = 3e-3, 1e-2, 1e-3, 3e-2, 1e-4  # of ACOS's LASSO, the likeliest to succeed first
Method = Literal["acos", "sacos", "rmc", "compressive"]


@dataclass
class Panel:
    """One plot's m, p, σ and share of observed entries, and its own counts or method."""

    m: int = N1
    p: int = N2
    noise: float = 0.0
    observed: float = 1.0
    outliers: list[int] | None = None
    method: Method | None = None

    def title(self, method: Method) -> str:
        parts = {
            method.upper(): self.method is not None,
            f"m = {self.m}": method != "rmc",
            f"p = {self.p}": method in ("acos", "compressive"),
            f"σ = {self.noise:g}": self.noise > 0,
            f"{self.observed:.0%} observed": self.observed < 1,
        }
        return ", ".join(text for text, shown in parts.items() if shown)


class Trials(NamedTuple):
    matrix: Tensor
    outliers: Tensor
    mask: Tensor | None

    def some(self, places: Tensor) -> "Trials":
        return Trials(*(part if part is None else part[places] for part in self))


def draw_trials(panel: Panel, rank: int, count: int, trials: int, seed: int) -> Trials:
    """As ``planted_matrix``, whose draws in float64 would take longer than the solves."""
    random = {"generator": torch.Generator().manual_seed(seed)}
    places = torch.rand(trials, N2, **random).argsort(1)[:, :count]
    outliers = torch.zeros(trials, N2, dtype=torch.bool).scatter_(1, places, True)
    matrix = torch.randn(trials, N1, rank, **random) @ torch.randn(trials, rank, N2, **random)
    columns = rank**0.5 * torch.randn(trials, N1, count, **random)
    matrix.scatter_(2, places[:, None].expand_as(columns), columns)
    if panel.noise:
        matrix *= matrix.square().sum(1, keepdim=True).rsqrt()
        matrix.add_(torch.randn(matrix.shape, **random), alpha=panel.noise)
    mask = torch.rand(matrix.shape, **random) < panel.observed if panel.observed < 1 else None
    return Trials(matrix, outliers, mask)


def detector_for(method: Method, panel: Panel, lam: float, limit: int, seed: int) -> Any:
    options = {"lam": lam, "max_iterations": limit, "tolerance": 1e-3}
    if method == "rmc":
        return OutlierPursuit(**options)
    if method == "sacos":
        sketch = "rows" if panel.observed < 1 else "gaussian"
        return SACOS(N1, panel.m, sketch=sketch, seed=seed, **options)
    kind = ACOS if method == "acos" else CompressivePCP
    return kind(N1, panel.m, panel.p, seed=seed, **options)


def successes(detector: Any, trials: Trials) -> Tensor:
    if isinstance(detector, ACOS):
        return _acos_successes(detector, trials)
    given = [trials.matrix] if trials.mask is None else [trials.matrix, trials.mask]
    return separated(detector(*given).scores, trials.outliers)


def _acos_successes(acos: ACOS, trials: Trials) -> Tensor:
    """Whether any penalty succeeds."""
    matrix, truth, _ = trials
    phi, columns = acos.first_operators(N2)
    subspace = acos.learn_subspace(phi @ matrix[..., columns])
    row, compress = acos.second_operators(subspace, N2)
    values = (row[:, None] @ matrix)[:, 0]
    measured = compress(values)
    success = torch.zeros(len(matrix), dtype=torch.bool)
    # A trial counts as lost if what step 2 estimates would not itself succeed.
    undecided = separated(values.abs(), truth)
    for acos.penalty in PENALTIES:
        if not undecided.any():
            break
        parts = [part if part is None else part[undecided] for part in vars(subspace).values()]
        scores = acos.detect(Subspace(*parts), measured[undecided], N2).scores
        success[undecided] = separated(scores, truth[undecided])
        undecided &= ~success
    return success


def best_of(detectors: list[Any], trials: Trials) -> tuple[Any, int]:
    """The detector that solves the most trials, and how many.

    Each after the first starts with the trials that were lost, and is dropped once it cannot win.
    """
    best = detectors[0]
    solved = successes(best, trials)
    for detector in detectors[1:]:
        own = torch.zeros_like(solved)
        waiting = solved.argsort(stable=True)
        while len(waiting) and (spare := int(own.sum() + len(waiting) - solved.sum())) > 0:
            places, waiting = waiting[:spare], waiting[spare:]
            own[places] = successes(detector, trials.some(places))
        if own.sum() > solved.sum():
            best, solved = detector, own
    return best, int(solved.sum())

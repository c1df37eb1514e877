"""The gradient of a solve to tolerance on photographs' patches: its error, time and memory."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from tqdm import tqdm

from torchacos import SACOS, OutlierPursuit, PrincipalComponentPursuit
from torchacos._solvers.implicit import GRADIENT_TOLERANCE
from torchacos.vision import ToPatchMatrix

from ..common import print_table, run, seconds
from ..images import grey_batch

STEP = 1e-6
PATCH_SIDE = 5
MODELS = {
    "OutlierPursuit": OutlierPursuit,
    "PrincipalComponentPursuit": partial(PrincipalComponentPursuit, certify=True),
    "the same with noise": partial(PrincipalComponentPursuit, noise="auto", certify=True),
    "SACOS": partial(SACOS, PATCH_SIDE**2, 15, sketch="rows", column_rate=0.7, ridge=1e-3),
}


def output_of(result: Any) -> Tensor:
    return getattr(result, "low_rank", result.scores)


def measure(build: Callable[..., nn.Module], matrix: Tensor, mask: Tensor | None) -> list[Any]:
    leaf, held = matrix.clone().requires_grad_(), {}

    def count(saved: Tensor) -> Tensor:
        held[saved.untyped_storage().data_ptr()] = saved.untyped_storage().nbytes()
        return saved

    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        with saved_tensors_hooks(count, lambda saved: saved):
            output = output_of(build()(leaf, mask))
        pull = torch.randn_like(output)
        (gradient,) = torch.autograd.grad(output, leaf, pull)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        both_ways = seconds(lambda: output_of(build()(leaf, mask)).backward(pull))
        as_tight = build(tolerance=GRADIENT_TOLERANCE, max_iterations=20_000).double()
        one_way = seconds(lambda: as_tight(matrix.double(), mask))
        directions = torch.randn(3, *matrix.shape, dtype=torch.float64)
        tightest = build(tolerance=1e-12, max_iterations=30_000).double()
        moved = matrix.double() + STEP * torch.cat([directions, -directions])
        ahead, behind = output_of(tightest(moved, mask)).chunk(2)
    expected = ((ahead - behind) * pull).flatten(1).sum(1) / (2 * STEP)
    error = ((gradient * directions).sum((1, 2)) - expected).norm() / expected.norm()
    return [bool(warned), float(error), both_ways / one_way, sum(held.values()) / matrix.nbytes]


def main(folder: Path | None = None, count: int = 6, columns: int = 120) -> None:
    """Every second photograph has a mask."""
    torch.manual_seed(0)
    patches = ToPatchMatrix(PATCH_SIDE)(grey_batch(folder, count))
    patches = patches[..., torch.randperm(patches.shape[2])[:columns]]
    masks = [torch.rand_like(patches[0]) < 0.9 if place % 2 else None for place in range(count)]
    rows = []
    for name, build in tqdm(MODELS.items()):
        warned, errors, times, memory = zip(
            *map(partial(measure, build), patches, masks), strict=True
        )
        silent = [error for error, has_warned in zip(errors, warned, strict=True) if not has_warned]
        worst = max(silent, default=float("nan"))
        rows.append([name, sum(warned), worst, statistics.median(times), max(times), max(memory)])
    header = "warned", "worst error otherwise", "time / a tight solve's", "worst", "held / input"
    print_table(["model", *header], rows)


if __name__ == "__main__":
    run(main)

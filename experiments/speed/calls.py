"""The calls that people make most, beside an earlier release in one run, and how the two agree."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import torchacos
from torchacos import planted_matrix
from torchacos.vision import ToPatchMatrix

from ..common import print_table, run, seconds
from ..images import columns_of, grey_batch
from .pcp import peak_of_tensors
from .release import load_release

Task = Callable[[], Tensor]


@dataclass
class Call:
    name: str
    build: Callable[[ModuleType], Task]  # for a package, what gives the result to compare
    truth: Tensor | None = None
    input_bytes: int | None = None  # if its memory is of interest


def detector_calls(patches: Tensor) -> Iterator[Call]:
    def scores(batches: list[Tensor], **options: Any) -> Callable[[ModuleType], Task]:
        def build(package: ModuleType) -> Task:
            detector = package.SACOS(100, 20, **options)
            return lambda: torch.cat([detector(batch).scores for batch in batches])

        return build

    for options in ({}, {"rank": 5}, {"ridge": 1e-3}, {"energy": 0.95}):
        yield Call(f"SACOS on photographs, {options or 'defaults'}", scores([patches], **options))
    yield Call("SACOS, defaults, one at a time", scores(list(patches[:16].split(1))))
    planted = planted_matrix(100, 1000, 5, 20, batch=len(patches)).matrix
    yield Call("SACOS, defaults, planted", scores([planted]))
    spoilt = patches[:32].clone()
    spoilt[7, :, ::3] = 9999  # a fill value, for which the kernel once refused the whole batch
    yield Call("SACOS, 32 with one refused", scores([spoilt], energy=0.95))


def pursuit_calls(side: int, real: tuple[Path, ...]) -> Iterator[Call]:
    def call(name: str, matrix: Tensor, truth: Tensor | None = None, **options: Any) -> Call:
        def build(package: ModuleType) -> Task:
            pursuit = package.PrincipalComponentPursuit(**options)
            if matrix.ndim == 2 or package is torchacos:
                return lambda: pursuit(matrix).low_rank
            return lambda: torch.stack([pursuit(each).low_rank for each in matrix])

        shape = " × ".join(map(str, matrix.shape))
        return Call(f"PCP, {name} {shape}, {options or 'exact'}", build, truth, matrix.nbytes)

    def planted(rows: int, columns: int, rank: int, **batch: int) -> tuple[Tensor, Tensor]:
        drawn = planted_matrix(rows, columns, rank, 0, errors=0.05, noise=0.05, **batch)
        return drawn.matrix, drawn.low_rank

    matrices = {"planted": planted(2 * side // 5, 2 * side // 5, 5)}
    matrices["planted,"] = planted(side, side, 10)
    for source in real:
        matrices[source.parent.name if source.is_file() else source.name] = (
            torch.tensor(columns_of(source, 150)).float(),
            None,
        )
    for name, (matrix, truth) in matrices.items():
        yield call(name, matrix, truth, noise="auto")
        sample = {"columns": min(100, matrix.shape[1] // 2), "rows": max(100, len(matrix) // 16)}
        yield call(name, matrix, truth, noise="auto", **sample)
        yield call(name, matrix, truth)
    yield call("planted", *planted(49, 256, 3, batch=32), noise="auto")
    tall = planted(12 * side, 2 * side // 5, 5)
    yield call("planted", *tall, noise="auto", columns=80, rows=side)
    yield call("planted", *tall, noise="auto")


def layer_calls(count: int) -> Iterator[Call]:
    tokens = torch.randn(count // 2, 197, 384, generator=torch.Generator().manual_seed(0))
    pull = torch.randn_like(tokens)

    def build(package: ModuleType) -> Task:
        layer = package.vision.OutlierAttention(384, prefix_tokens=1)
        layer.gain.data.fill_(0.5)

        def task() -> Tensor:
            leaf = tokens.detach().requires_grad_()
            layer(leaf).backward(pull)
            return leaf.grad

        return task

    yield Call("OutlierAttention on tokens, with backward", build)


def distance(first: Tensor, second: Tensor) -> float:
    return float((first - second).norm() / second.norm())


def compare(call: Call, release: ModuleType, rounds: int) -> list[Any]:
    tasks = call.build(release), call.build(torchacos)
    before, now = (task() for task in tasks)
    times = [[seconds(task) for task in tasks] for _ in range(rounds)]
    old, new = map(statistics.median, zip(*times, strict=True))
    errors = ""
    if call.truth is not None:
        errors = f"{distance(now, call.truth):.4f} ({distance(before, call.truth):.4f})"
    memory = "" if call.input_bytes is None else peak_of_tensors(tasks[1]) / call.input_bytes
    return [call.name, 1000 * new, old / new, distance(now, before), errors, memory]


def main(
    release: str,
    folder: Path | None = None,
    real: tuple[Path, ...] = (),
    count: int = 64,
    side: int = 1000,
    rounds: int = 7,
    only: str = "",
) -> None:
    """``real`` are videos, or folders of pictures. ``only`` is a part of the calls' names."""
    package = load_release(release)
    patches = ToPatchMatrix(10)(grey_batch(folder, count))
    calls = [*detector_calls(patches), *pursuit_calls(side, real), *layer_calls(count)]
    rows = [compare(call, package, rounds) for call in tqdm(calls) if only in call.name]
    header = "ms", "times as fast", "off the release's result", "error of L (the release's)"
    print_table(["call", *header, "tensors' peak / input"], rows)


if __name__ == "__main__":
    run(main)

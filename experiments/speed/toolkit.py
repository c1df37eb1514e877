"""The functions for unrolling beside a plain SVD, and `iterates` beside a forward pass."""

import statistics
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchacos import OutlierPursuit, PrincipalComponentPursuit
from torchacos.functional import singular_value_threshold, spectral_map

from ..common import print_table, run, seconds

SHAPES = (32, 20, 200), (8, 100, 1000), (8, 1000, 100), (32, 32, 32), (4, 256, 256), (1, 20, 200)
COMPLEX_SHAPES = (8, 32, 320), (8, 128, 128)
THRESHOLD = 3.0


def shrunk(values: Tensor) -> Tensor:
    return (values - THRESHOLD).relu()


def by_svd(matrix: Tensor) -> Tensor:
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    return (left * shrunk(values).unsqueeze(-2)) @ right


def with_backward(function: Callable[[Tensor], Tensor], matrix: Tensor) -> None:
    function(matrix.detach().requires_grad_()).backward(matrix)


def ratio(first: Callable[[], object], second: Callable[[], object], rounds: int) -> float:
    return statistics.median(seconds(first) / seconds(second) for _ in range(rounds))


def main(rounds: int = 9) -> None:
    matrices = [torch.randn(shape) for shape in SHAPES]
    matrices += [torch.randn(shape, dtype=torch.cfloat) for shape in COMPLEX_SHAPES]
    ours = (
        partial(spectral_map, function=shrunk),
        partial(singular_value_threshold, threshold=THRESHOLD),
    )
    rows = []
    for matrix in matrices:
        row = [" × ".join(map(str, matrix.shape)) + ", complex" * matrix.is_complex()]
        for function in ours:
            pair = by_svd, function
            row.append(ratio(*(partial(each, matrix) for each in pair), rounds))
            row.append(ratio(*(partial(with_backward, each, matrix) for each in pair), rounds))
        rows.append(row)
    print_table(["times as fast", "map", "with backward", "threshold", "with backward"], rows)

    rows = []
    for kind in (OutlierPursuit, PrincipalComponentPursuit):
        pursuit, matrix = kind(iterations=10), matrices[0]

        def every_low_rank(pursuit: OutlierPursuit = pursuit, matrix: Tensor = matrix) -> list:
            return [each.low_rank for each in pursuit.iterates(matrix)]

        calls = partial(pursuit.iterates, matrix), every_low_rank
        rows.append(
            [kind.__name__, *(ratio(each, partial(pursuit, matrix), rounds) for each in calls)]
        )
    print_table(["over a forward pass", "iterates", "with every L read"], rows)


if __name__ == "__main__":
    run(main)

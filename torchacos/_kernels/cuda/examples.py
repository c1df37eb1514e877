"""Small calls of each kernel, by which it is checked against plain torch at first use.

Each function takes the variant, which is usually a block size, and returns lists of arguments.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.synthetic import Planted, planted_matrix
from ..first_use import Arguments, normal_draw

_COLUMNS = 70  # more than one strip
_FEATURES = 90
_RANK = 2
_OUTLIERS = 4


def _floats(values: Sequence[object]) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def _rows(block: int) -> int:
    """Too many for a smaller block."""
    return block // 2 + 3


def _planted(block: int, noise: float = 0.02, outliers: int = _OUTLIERS) -> Planted:
    return planted_matrix(_rows(block), _COLUMNS, _RANK, outliers, noise=noise)


def _samples(block: int) -> Tensor:
    matrix = planted_matrix(_rows(block), _COLUMNS, _RANK, _OUTLIERS, batch=2, noise=0.02).matrix
    return matrix / matrix.abs().max()


def _off_leading(matrix: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The projector off the leading directions, and their number."""
    basis = torch.linalg.svd(matrix.double()).U[..., rank:]
    return (basis @ basis.mT).float(), torch.full((len(matrix),), rank)


def _images(channels: int = 3, height: int = 20, width: int = 31) -> Tensor:
    return normal_draw(2, channels, height, width).sigmoid()


# Solvers


def gram_eigh(block: int) -> list[Arguments]:
    return [(normal_draw(2, block // 2 + 1, _COLUMNS),)]


def pursue(block: int) -> list[Arguments]:
    problem = _samples(block)[:1], None, _floats([[[0.4]]])
    steps = _floats([[0.08, 1.0, 1.6], [0.06, 0.9, 1.4]])
    return [(*problem, None, False, 1e-5, 3, False), (*problem, steps, False, 0.5, 0, False)]


def solve_lasso(unknowns: int) -> list[Arguments]:
    orthonormal_rows = torch.linalg.qr(normal_draw(unknowns - 9, 20)).Q.T
    problem = normal_draw(2, 20), _floats([[0.05], [0.05]]), orthonormal_rows
    steps = _floats([[1.0, 0.5, 0.2], [0.9, 0.2, 0.4]])
    return [(*problem, steps, 0, False), (*problem, None, 9, False)]


def span_of(block: int) -> list[Arguments]:
    planted = _planted(block)
    parts = planted.low_rank[None], planted.matrix[None], planted.matrix[:1] > -1
    cuts = (None, None), (0.3, None), (None, 0.01)
    return [(*parts, energy, ridge, None, 1e-3, "eigh") for energy, ridge in cuts]


# Safeguards


def divide_by_peak(block: int) -> list[Arguments]:
    return [(_samples(block)[:1] * _floats([1e-20, torch.inf, 0.0])[:, None, None],)]


def clip_long_columns(block: int) -> list[Arguments]:
    return [(_samples(block), 1.5)]


def screen_columns(block: int) -> list[Arguments]:
    """No repeats; repeats among low-rank columns; padding too; and repeats among random ones."""
    repeats = 45
    padding = 9
    sample = _samples(block).repeat(2, 1, 1)
    phi = normal_draw(_rows(block), _FEATURES)
    sample[1:, :, :repeats] = sample[1:, :, -1:]
    sample[2, :, :padding] = phi.sum(1, keepdim=True)
    sample[3, :, repeats:] = normal_draw(_rows(block), _COLUMNS - repeats)
    equals_earlier = (sample[..., None] == sample[..., None, :]).all(1).tril(-1).any(-1)
    return [(sample, ~equals_earlier, phi, by_energy) for by_energy in (False, True)]


def absorb_padding(block: int) -> list[Arguments]:
    phi = normal_draw(_rows(block), _FEATURES)
    return [(*_off_leading(_samples(block), _RANK), phi, torch.tensor([True, False]))]


def exact_span(block: int) -> list[Arguments]:
    planted = _planted(block, noise=0.0)
    noise = normal_draw(*planted.matrix.shape)
    sample = torch.stack([planted.matrix, planted.matrix + noise])
    rough = _off_leading((planted.low_rank + 0.02 * noise).expand(2, -1, -1), _RANK + 1)
    return [(sample, None, *rough, 5e-3, "eigh")]


def clustered_outliers(block: int) -> list[Arguments]:
    members = 8
    sample = _planted(block, noise=0.01, outliers=0).matrix.repeat(2, 1, 1)
    sample[0, :, :members] = normal_draw(_rows(block), 1)
    sample[0, :, :members] += 0.01 * normal_draw(_rows(block), members)
    return [(sample, *_off_leading(sample, _RANK + 1))]


def dominance(_: int) -> list[Arguments]:
    return [(normal_draw(2, _COLUMNS, 15) + 0.3,)]


# Every column of a matrix


def multiply(block: int) -> list[Arguments]:
    return [(normal_draw(block - 1, _FEATURES), normal_draw(2, _FEATURES, _COLUMNS))]


def column_distances(block: int) -> list[Arguments]:
    sample = _samples(block)
    return [(_off_leading(sample, 1)[0], sample, None)]


def order_statistic(rows_at_once: int) -> list[Arguments]:
    values = normal_draw(2, 1100 if rows_at_once == 1 else _COLUMNS, 2).mT
    values[0, 0] = torch.nan
    values[1, :, ::3] = torch.nan
    return [(values, 0.3)]


def distinct_keys(_: int) -> list[Arguments]:
    """Fifty pairs of keys, three times over, of which the first few are zero."""
    keys = normal_draw(2, 2, 50) * (torch.arange(50) > 2)
    return [(keys.repeat(1, 1, 3), 1e-6)]


def once_in_three(distinct: Tensor) -> list[Tensor]:
    """Any of equal columns may be the one that counts."""
    return [distinct.unflatten(-1, (3, -1)).sum(-2)]


def flag_outliers(_: int) -> list[Arguments]:
    scores = normal_draw(2, _COLUMNS).exp()
    columns = scores, scores.flip(1), scores < 0.1, scores > 0.3
    return [(*columns, scores > 0.3, scores > 0.2, torch.tensor([False, True]), 2.0, 0.5, 0.9)]


# Images


def sketch_patches(variant: tuple[int, bool]) -> list[Arguments]:
    block, are_bytes = variant
    side = 9
    images = (255 * _images()).byte() if are_bytes else _images()
    phi = normal_draw(_rows(block), side**2)
    return [(images, phi, side), (images[:, :1], phi, side)]


def interpolate(_: int) -> list[Arguments]:
    return [(_images(), 7, 9)]


def blur(_: int) -> list[Arguments]:
    return [(_images(), 1.3)]


def spread_by_colour(_: int) -> list[Arguments]:
    return [(_images(1), _images() / 5, 2)]


def paint(_: int) -> list[Arguments]:
    terms = _images(4, 7, 9) / 2
    extent = _images()[:, 0, 0, :2]
    return [(terms, _images(), extent, 10.0), (terms[:, :2], _images(1), extent, 0.0)]


def stretch(_: int) -> list[Arguments]:
    return [(_images(),), (1 + 1e-6 * _images(),)]


def weigh(_: int) -> list[Arguments]:
    return [(_images(19).flatten(2), normal_draw(40, 20), normal_draw(3, 41))]

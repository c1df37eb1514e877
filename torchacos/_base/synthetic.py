"""The paper's synthetic matrices, with their answer."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .checks import check_count, check_positive
from .draws import random_stream
from .naming import public


@public("torchacos.parts")
@dataclass(frozen=True)
class Planted:
    matrix: Tensor
    low_rank: Tensor
    outliers: Tensor
    mask: Tensor | None


def planted_matrix(
    n1: int,
    n2: int,
    rank: int,
    outliers: int,
    *,
    batch: int | None = None,
    unit_norm: bool = False,
    noise: float = 0.0,
    observed: float = 1.0,
    cluster: int = 1,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
    errors: float = 0.0,
) -> Planted:
    """Draw M = L + C + N, where L = UVᵀ has standard normal factors and C has N(0, rank) entries.

    C's columns replace those of L at random places. Both kinds have the same expected length.

    Args:
        batch: how many matrices. ``None`` gives one with no batch dimension.
        unit_norm: scale each column to length 1 before the noise, as the paper's noisy trials do.
        noise: σ, the standard deviation of N's entries.
        observed: the probability that an entry is observed. The others are zero.
        cluster: outliers come in aligned runs of this many columns.
        errors: the share of all entries with a gross error, of up to ten times their usual size.

    Returns:
        ``matrix`` and ``low_rank``, (..., n1, n2); ``outliers``, boolean (..., n2); and ``mask``,
        boolean (..., n1, n2), or ``None`` if everything is observed.

    Example:
        >>> from torchacos import planted_matrix
        >>> planted = planted_matrix(100, 1000, rank=5, outliers=20, batch=3)
        >>> planted.matrix.shape, planted.outliers.sum(-1).tolist()
        (torch.Size([3, 100, 1000]), [20, 20, 20])
    """
    check_count("rank", rank, 1, min(check_count("n1", n1), check_count("n2", n2)))
    check_count("outliers", outliers, 0, n2)
    check_positive("observed", observed, 1)
    if noise != 0:
        check_positive("noise", noise)
    if outliers % check_count("cluster", cluster):
        raise ValueError(f"outliers must be a multiple of cluster={cluster}, got {outliers}")
    count = 1 if batch is None else check_count("batch", batch, 0)
    stream = random_stream(check_count("seed", seed, 0, 2**32 - 1), "synthetic")

    def normal(*shape: int) -> Tensor:
        return torch.from_numpy(stream.standard_normal((count, *shape)))

    runs = stream.random_sample((count, n2 // cluster)).argsort(1)[:, : outliers // cluster]
    places = torch.from_numpy(runs[..., None] * cluster + np.arange(cluster)).flatten(1)
    flags = torch.zeros(count, n2, dtype=torch.bool, device="cpu").scatter(1, places, True)
    low_rank = normal(n1, rank) @ (normal(rank, n2) * ~flags[:, None])
    sparse = rank**0.5 * normal(n1, outliers)
    matrix = low_rank.scatter(2, places[:, None].expand_as(sparse), sparse)
    if unit_norm:
        lengths = matrix.square().sum(1, keepdim=True).sqrt()
        matrix = matrix / lengths
        low_rank = low_rank / lengths
    if noise:
        matrix = matrix + noise * normal(n1, n2)
    if errors != 0:
        wrong = torch.from_numpy(
            stream.random_sample(matrix.shape) < check_positive("errors", errors, 1)
        )
        sizes = torch.from_numpy(stream.uniform(-10, 10, matrix.shape))
        matrix = matrix + wrong * sizes * matrix.square().mean().sqrt()
    mask = None
    if observed < 1:
        mask = torch.from_numpy(stream.random_sample((count, n1, n2)) < observed)
        matrix = matrix * mask
    kept = 0 if batch is None else slice(None)
    return Planted(
        matrix[kept].to(dtype),
        low_rank[kept].to(dtype),
        flags[kept],
        None if mask is None else mask[kept],
    )

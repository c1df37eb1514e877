"""What the two layers compute, in every layout."""

import pytest
import torch

from torchacos import ACOS, SACOS, planted_matrix
from torchacos.vision import LowRankFilter, OutlierAttention


def attention(**options):
    layer = OutlierAttention(24, columns=60, residual=True, **options)
    generator = torch.Generator().manual_seed(0)
    for weights in layer.parameters():
        weights.data += 0.2 * torch.randn(weights.shape, generator=generator)
    return layer


def low_rank_filter(**options):
    return LowRankFilter(24, rank=3, columns=60, **options)


def features():
    return planted_matrix(24, 120, 3, 10, batch=2, noise=0.05).matrix.view(2, 24, 10, 12)


BOTH = pytest.mark.parametrize("build", [attention, low_rank_filter])


def assert_near(found, expected):
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=1e-3)


@BOTH
def test_every_layout_gives_the_same(build, device):
    maps = features().to(device)
    layer, last = build().to(device), build(channels_last=True).to(device)
    expected, scores = layer(maps), layer.scores(maps)
    assert scores.shape == (2, 10, 12) and expected.is_contiguous()
    assert_near(last(maps.movedim(1, 3)).movedim(3, 1), expected)
    assert_near(last.scores(maps.movedim(1, 3)), scores)
    assert_near(layer(maps.unflatten(2, (2, 5))).flatten(2, 3), expected)
    tokens = torch.cat([100 + maps[:, None, :, 0, 0], maps.flatten(2).mT], 1)
    of_tokens = build(prefix_tokens=1).to(device)
    assert_near(of_tokens(tokens), torch.cat([tokens[:, :1], expected.flatten(2).mT], 1))
    assert_near(of_tokens.scores(tokens)[:, 1:], scores.flatten(1))


@BOTH
def test_padding_takes_no_part_and_passes_through(build):
    maps, layer = features(), build()
    valid = torch.zeros(3, 10, 12, dtype=torch.bool)
    valid[0, :8, :9], valid[1, :5, :6] = True, True
    padded = maps[[0, 1, 1]].where(valid[:, None], torch.nan).requires_grad_()
    result = layer(padded, valid=valid)
    assert_near(result[:1, :, :8, :9], layer(maps[:1, :, :8, :9]))
    assert_near(result[1:2, :, :5, :6], layer(maps[1:, :, :5, :6]))
    assert torch.equal(result.isnan(), padded.isnan())
    result.nansum().backward()
    assert all(each.grad.isfinite().all() for each in (padded, *layer.parameters()))


@BOTH
def test_it_never_reads_a_value(build):
    maps, valid = features().to("meta"), torch.ones(2, 10, 12, dtype=torch.bool, device="meta")
    assert build().to("meta")(maps, valid=valid).shape == maps.shape


@pytest.mark.parametrize("rank", [3, None])
@pytest.mark.parametrize("size", [1, 1000])
def test_the_filter_recovers_a_planted_subspace_that_a_truncated_svd_loses(rank, size):
    planted = planted_matrix(64, 400, 3, 40, batch=2)
    matrix = planted.matrix * torch.where(planted.outliers, size, 1)[:, None]
    split = LowRankFilter(64, rank=rank, ridge=1e-3).split(matrix.view(2, 64, 20, 20))
    error = (split.low_rank.flatten(2) - planted.low_rank) * ~planted.outliers[:, None]
    assert error.norm() < 0.02 * planted.low_rank.norm()
    torch.testing.assert_close(
        (split.low_rank + split.residual).flatten(2), matrix, atol=1e-3, rtol=1e-4
    )
    scores = split.scores.flatten(1)
    assert scores[planted.outliers].min() > 5 * scores[~planted.outliers].max()


def test_on_clean_features_the_filter_is_a_truncated_svd():
    matrix = torch.randn(64, 4) @ torch.randn(4, 256) + 0.1 * torch.randn(64, 256)
    basis = torch.linalg.svd(matrix, full_matrices=False).U[:, :4]
    kept = LowRankFilter(64, rank=4)(matrix.T[None])[0].T
    assert (kept - basis @ basis.T @ matrix).norm() < 0.01 * matrix.norm()
    assert torch.linalg.matrix_rank(kept, rtol=1e-4) == 4


@pytest.mark.parametrize("rank", [2, None])
def test_the_filters_gradient_is_that_of_finite_differences(rank):
    tokens = torch.randn(1, 15, 6, dtype=torch.float64, requires_grad=True)
    layer = LowRankFilter(6, 4, rank=rank, iterations=2).double()
    assert torch.autograd.gradcheck(layer, tokens, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("flat", [0.0, 1.0])
def test_a_flat_map_passes_the_filter_with_finite_gradients(flat):
    maps = torch.full((1, 24, 6, 6), flat, requires_grad=True)
    (kept := low_rank_filter()(maps)).sum().backward()
    assert_near(kept, maps)
    assert maps.grad.isfinite().all()


@pytest.mark.parametrize("kind", [SACOS, lambda *sizes, **options: ACOS(*sizes, 0.5, **options)])
def test_a_detector_keeps_the_rank_that_it_is_given(kind):
    planted = planted_matrix(60, 500, 5, 10, noise=0.02)
    assert kind(60, 20, rank=3)(planted.matrix).rank == 3
    scores = kind(60, 20, rank=5)(planted.matrix).scores
    assert planted.outliers[scores.topk(6).indices].all()
    with pytest.raises(ValueError, match="one of them"):
        kind(60, 20, rank=5, energy=0.9)


def test_columns_count_by_their_weights():
    first, second = (planted_matrix(30, 100, 2, 0, seed=seed).matrix for seed in (0, 1))
    matrix, is_first = torch.cat([first, second], 1), torch.arange(200) < 100
    detector = SACOS(30, 10, column_rate=1, rank=2, iterations=3)
    scores = detector(matrix, weights=torch.where(is_first, 1, 1e-4)).scores
    assert scores[:100].max() < 0.01 * scores[100:].min()
    alone = detector(matrix, columns=range(100)).scores
    assert_near(detector(matrix, weights=is_first).scores, alone)
    with pytest.raises(ValueError, match="not negative"):
        detector(matrix, weights=-torch.ones(200))


@pytest.mark.parametrize("rank", [None, 2])
def test_by_products_the_filter_has_true_second_derivatives(rank):
    layer = LowRankFilter(6, 4, rank=rank, iterations=1, spectral="matmul").double()
    features = torch.randn(1, 6, 3, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(layer, features, atol=1e-3, rtol=1e-2, fast_mode=True)


@pytest.mark.parametrize("places", [50, 400])
def test_the_soft_cut_keeps_more_directions_than_the_sketch_has(places):
    tokens = torch.randn(1, places, 30) @ torch.linalg.qr(torch.randn(64, 30)).Q.T
    layer = LowRankFilter(64, ridge=1e-4)
    assert (layer(tokens) - tokens).norm() < 0.05 * tokens.norm()

    stored = {name: each for name, each in layer.state_dict().items() if name != "whole_cut"}
    layer.load_state_dict(stored)  # as an earlier release wrote it
    assert torch.linalg.matrix_rank(layer(tokens)[0], rtol=1e-3) == 16
    assert layer.state_dict().keys() == stored.keys()

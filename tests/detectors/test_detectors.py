"""ACOS and SACOS against planted answers."""

import numpy as np
import pytest
import torch

from torchacos import ACOS, SACOS, OutlierPursuit, plan, planted_matrix


def exact_share(build, trials, device="cpu", groups=None, **planted):
    """The share of trials whose outliers are the planted set, with a new sketch every ten."""
    wins = 0
    for seed in range(trials // 10):
        data = planted_matrix(100, 1000, batch=10, seed=seed, **planted)
        found = build(seed).to(device)(data.matrix.to(device), data.mask, groups=groups)
        wins += (found.outliers.cpu() == data.outliers).all(-1).sum().item()
    return wins / trials


@pytest.mark.filterwarnings("ignore::torchacos.ConvergenceWarning")
@pytest.mark.parametrize(
    ("kind", "sizes", "planted"),
    [
        (SACOS, (20,), {"rank": 10, "outliers": 100}),
        (SACOS, (30,), {"rank": 25, "outliers": 100}),
        (ACOS, (30, 300), {"rank": 25, "outliers": 30}),
        (ACOS, (10, 100), {"rank": 5, "outliers": 10}),
        (SACOS, (20,), {"rank": 5, "outliers": 100, "unit_norm": True, "noise": 0.02}),
        (SACOS, (30,), {"rank": 5, "outliers": 100, "observed": 0.7}),
        (SACOS, (30,), {"rank": 2, "outliers": 50, "observed": 0.5}),
    ],
)
def test_defaults_recover_the_planted_set(kind, sizes, planted, device):
    sketch = "rows" if "observed" in planted else "gaussian"

    def build(seed):
        return kind(100, *sizes, sketch=sketch, seed=seed)

    assert exact_share(build, 100, device, **planted) >= 0.9


@pytest.mark.parametrize("sketch", ["gaussian", "rademacher", "rows", "sparse", "fft", "own"])
def test_every_sketch_recovers(sketch):
    phi = torch.randn(20, 100) if sketch == "own" else sketch
    assert exact_share(lambda _: SACOS(100, 20, sketch=phi), 10, rank=5, outliers=50) == 1


@pytest.mark.parametrize("compression", ["gaussian", "rademacher", "sparse", "fft", "own"])
def test_every_compression_recovers(compression):
    matrix = torch.rand(200, 1000) if compression == "own" else compression
    share = exact_share(lambda _: ACOS(100, 20, 200, compression=matrix), 10, rank=5, outliers=15)
    assert share >= 0.9


@pytest.mark.parametrize("sketch", ["gaussian", "rademacher", "sparse", "fft"])
def test_mixing_sketches_keep_lengths(sketch):
    vectors = torch.cat([torch.eye(1024)[:, :50], torch.ones(1024, 1) / 32], 1)
    lengths = (SACOS(1024, 256, sketch=sketch).sketch @ vectors).norm(dim=0)
    assert (lengths - 1).abs().max() < 0.2


@pytest.mark.parametrize(
    "detector", [SACOS(100, 20, iterations=50), ACOS(100, 20, 200, iterations=100)]
)
def test_fixed_depth_recovers(detector):
    assert exact_share(lambda _: detector, 10, rank=5, outliers=10) >= 0.9


@pytest.mark.parametrize("detector", [SACOS(100, 20), ACOS(100, 20, 200)])
def test_no_outliers_are_found_where_there_are_none(detector):
    assert exact_share(lambda _: detector, 10, rank=5, outliers=0) == 1


def test_acos_finds_the_outliers_that_stand_above_the_noise():
    data = planted_matrix(100, 1000, 5, 10, batch=20, unit_norm=True, noise=1e-4)
    found = ACOS(100, 20, 200)(data.matrix)
    assert (found.rank == 5).all()
    assert not (found.outliers & ~data.outliers).any()
    assert found.outliers.sum() >= 0.97 * data.outliers.sum()


def test_weak_directions_and_huge_outliers_do_not_hide_each_other():
    basis = torch.randn(100, 3) * torch.tensor([1, 0.1, 0.02])
    matrix = basis @ torch.randn(3, 1000)
    matrix[:, :30] = torch.randn(100, 30) * torch.logspace(-3, 6, 30)
    found = SACOS(100, 20)(matrix)
    assert found.rank == 3
    assert found.outliers.nonzero()[:, 0].tolist() == list(range(30))


def test_scores_are_distances_from_the_true_subspace():
    data = planted_matrix(100, 1000, 5, 50, dtype=torch.float64)
    sacos = SACOS(100, 20).double()
    basis = torch.linalg.svd(sacos.sketch @ data.low_rank).U[:, :5]
    sketch = sacos.sketch @ data.matrix
    expected = (sketch - basis @ basis.T @ sketch).norm(dim=0)
    torch.testing.assert_close(sacos(data.matrix).scores, expected)


def test_energy_keeps_that_share_of_the_nuclear_norm():
    left, right = (torch.linalg.qr(torch.randn(size, 4)).Q for size in (8, 300))
    matrix = left * torch.tensor([80.0, 16, 3, 1]) @ right.T
    options = {"sketch": torch.eye(8), "column_rate": 1, "lam": 1}
    ranks = [SACOS(8, 8, energy=share, **options)(matrix).rank for share in (0.7, 0.95, 0.98, 1)]
    assert ranks == [1, 2, 3, 4]


def test_the_soft_projector_gives_the_residual_of_ridge_regression():
    matrix = planted_matrix(8, 50, 2, 5, noise=0.1, dtype=torch.float64).matrix
    options = {"lam": 0.4, "iterations": 20}
    low_rank = OutlierPursuit(**options)(matrix).low_rank
    epsilon = 0.01 * matrix.square().sum()
    fit = torch.linalg.solve(low_rank.T @ low_rank + epsilon * torch.eye(50), low_rank.T @ matrix)
    found = SACOS(8, 8, sketch=torch.eye(8), column_rate=1, ridge=0.01, **options)(matrix)
    torch.testing.assert_close(found.scores, (matrix - low_rank @ fit).norm(dim=0))


def test_the_threshold_is_the_callers():
    matrix = planted_matrix(100, 1000, 5, 50, unit_norm=True, noise=0.02).matrix
    counts = [SACOS(100, 20, threshold=level)(matrix).outliers.sum() for level in (1, 5, 100)]
    assert counts[0] > counts[1] == 50 > counts[2]


def test_column_samplers():
    def sampled(n2=5000, **options):
        return SACOS(10, 5, **options).first_operators(n2)[1].tolist()

    assert len(sampled()) == pytest.approx(1000, rel=0.1)
    assert sampled() != sampled(seed=1)
    assert len(sampled(columns=37)) == len(sampled(max_columns=37)) == 37
    assert sampled(3, columns=37) == [0, 1, 2]
    assert sampled(columns=[4, 2]) == [4, 2]
    assert len(sampled(5, column_rate=1e-9)) == 1


class Camera:
    """Answers linear questions about a scene, and counts the answers."""

    def __init__(self, scene):
        self._scene, self.count = scene.double().numpy(), 0

    def measure(self, left, right):
        answers = np.atleast_2d(left.numpy()) @ self._scene @ right.numpy()
        self.count += answers.size
        return torch.tensor(answers).float()


@pytest.mark.parametrize("compression", ["gaussian", "fft"])
def test_acos_senses_without_the_matrix(compression):
    data = planted_matrix(100, 1000, 5, 10)
    camera, acos = Camera(data.matrix), ACOS(100, 15, 0.15, compression=compression)
    phi, columns = acos.first_operators(1000)
    subspace = acos.learn_subspace(camera.measure(phi, torch.eye(1000)[:, columns]))
    row, compress = acos.second_operators(subspace, 1000)
    found = acos.detect(subspace, camera.measure(row, compress.to_dense().T)[0], 1000)
    assert torch.equal(found.outliers, data.outliers)
    assert camera.count == found.measurements == acos(data.matrix).measurements < 3500


def test_sacos_senses_without_the_matrix():
    data = planted_matrix(100, 1000, 5, 10)
    camera, sacos = Camera(data.matrix), SACOS(100, 15)
    phi, columns = sacos.first_operators(1000)
    sketch = camera.measure(phi, torch.eye(1000))
    found = sacos.detect(sacos.learn_subspace(sketch[:, columns]), sketch)
    assert torch.equal(found.outliers, data.outliers)
    assert camera.count == found.measurements


@pytest.mark.filterwarnings("ignore::torchacos.ConvergenceWarning")
def test_groups_find_clustered_outliers_with_fewer_measurements():
    acos, groups = ACOS(100, 10, 160, max_iterations=600), torch.arange(1000) // 10
    planted = {"rank": 3, "outliers": 50, "cluster": 10}
    assert exact_share(lambda _: acos, 10, groups=groups, **planted) >= 0.9
    assert exact_share(lambda _: acos, 10, **planted) == 0


def test_group_scores_are_the_root_mean_square():
    matrix, sacos = planted_matrix(100, 1000, 3, 50, noise=0.1).matrix, SACOS(100, 10)
    expected = sacos(matrix).scores.view(-1, 4).square().mean(1).sqrt().repeat_interleave(4)
    torch.testing.assert_close(sacos(matrix, groups=torch.arange(1000) // 4).scores, expected)


MASKED = [SACOS(100, 30, sketch="rows"), ACOS(100, 30, 200, sketch="rows"), OutlierPursuit()]


@pytest.mark.parametrize("module", MASKED)
def test_what_lies_under_the_mask_has_no_effect(module, device):
    data = planted_matrix(100, 400, 2, 10, observed=0.8)
    matrix, mask = data.matrix.to(device), data.mask.to(device)
    scores = module(matrix, mask).scores
    assert scores[data.outliers].min() > scores[~data.outliers].max()
    for junk in (torch.nan, torch.inf, 1e30):
        torch.testing.assert_close(module(matrix.where(mask, junk), mask).scores, scores)


def test_masked_scores_are_least_squares_residuals_on_the_observed_rows():
    data = planted_matrix(12, 300, 2, 15, observed=0.8, dtype=torch.float64)
    found = SACOS(12, 12, sketch="rows", tolerance=1e-6, lam=0.5)(data.matrix, data.mask)
    basis = torch.linalg.svd(data.low_rank).U[:, :2]
    for index in data.outliers.nonzero()[:, 0]:
        seen = data.mask[:, index]
        squares = np.linalg.lstsq(basis[seen], data.matrix[seen, index])[1]
        assert found.scores[index].item() == pytest.approx(squares.item() ** 0.5, rel=1e-3)


@pytest.mark.parametrize("detector", MASKED[:2])
def test_columns_with_too_few_observations_are_undecided(detector):
    data = planted_matrix(100, 400, 3, 10, observed=0.8)
    data.mask[:, :2] = False
    data.mask[detector.rows[:3], 1] = True
    found = detector(data.matrix, data.mask)
    assert found.undecided.nonzero()[:, 0].tolist() == [0, 1]
    assert not (found.inliers[:2] | found.outliers[:2]).any()


def test_the_generator_follows_the_paper():
    data = planted_matrix(100, 1000, 7, 200)
    assert torch.linalg.matrix_rank(data.matrix[:, ~data.outliers]) == 7
    assert torch.equal(data.low_rank, data.matrix * ~data.outliers)
    assert data.matrix[:, data.outliers].var().item() == pytest.approx(7, rel=0.05)
    noisy = planted_matrix(100, 1000, 7, 200, unit_norm=True, noise=0.1, observed=0.5)
    assert noisy.matrix[noisy.mask].var().item() == pytest.approx(0.02, rel=0.05)


def test_the_plan_gives_the_theorems_values():
    advice = plan(100, 1000, rank=5, outliers=10, delta=0.1)
    # Worked by hand from Theorem II.1, with f(1/4) = 5/384.
    assert (advice.theorem.sketch_size, advice.theorem.measurements) == (2711, 15752)
    assert advice.theorem.column_rate == pytest.approx(0.79031, rel=1e-4)
    assert advice.theorem.lam == pytest.approx(0.135526, rel=1e-4)
    assert not advice.guaranteed
    assert len(advice.unmet) == 3
    assert plan(10**4, 10**7, rank=2, outliers=100).guaranteed


@pytest.mark.parametrize(("rank", "outliers"), [(1, 2), (5, 10), (12, 40), (25, 60)])
def test_the_plans_practical_values_recover(rank, outliers):
    values = vars(plan(100, 1000, rank, outliers).practical)
    share = exact_share(
        lambda seed: ACOS(100, **values, seed=seed), 20, rank=rank, outliers=outliers
    )
    assert share >= 0.85

"""Matrices as people have them: padded, offset, in mixed units, masked and sparse."""

import warnings

import numpy as np
import pytest
import torch
from scipy import sparse

from torchacos import ACOS, SACOS, DataWarning, RankWarning, planted_matrix
from torchacos._detectors.subspace import Span


def noisy(noise=0.05, seed=0):
    planted = planted_matrix(100, 1000, 5, 20, noise=noise, seed=seed)
    return planted.matrix, planted.outliers, (~planted.outliers).nonzero()[:, 0]


def assert_found(found, truth):
    assert (found.outliers & truth).sum() >= 0.9 * truth.sum()
    assert (found.outliers & ~truth).sum() <= 5


FILLERS = {
    "empty": lambda column: 0 * column,
    "stuck": lambda column: column,
    "padded": lambda column: 0 * column - 999,
    "ones": lambda column: 0 * column + 1,
}
DETECTORS = {
    "plain": SACOS(100, 20),
    "capped": SACOS(100, 20, columns=100),
    "fixed": SACOS(100, 20, iterations=30),
    "mended": SACOS(100, 20, center=True, scale=True, trim=True),
    "acos": ACOS(100, 20, 300),
}


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("filler", FILLERS)
@pytest.mark.parametrize("count", [150, 600])
def test_columns_that_say_nothing_spoil_nothing(name, filler, count):
    matrix, truth, inliers = noisy(0.002 if name == "acos" else 0.05)
    matrix[:, inliers[:count]] = FILLERS[filler](matrix[:, inliers[-1:]])
    assert_found(DETECTORS[name](matrix), truth)


def test_a_capped_sample_is_filled_with_columns_that_count():
    matrix, truth, _ = noisy()
    wide = torch.cat([matrix, torch.zeros(100, 30_000)], 1)
    assert_found(SACOS(100, 20, max_columns=200)(wide), torch.cat([truth, torch.zeros(30_000) > 0]))
    with pytest.warns((RankWarning, DataWarning)) as caught:
        ACOS(100, 20, 300, max_columns=400, compression="fft")(wide)
    assert any("empty or repeated" in str(each.message) for each in caught)


@pytest.mark.parametrize("level", [0, 3])
def test_a_flat_background_is_still_the_inliers(level):
    matrix, truth = level * torch.rand(100, 1).repeat(1, 1000), torch.arange(1000) % 10 == 0
    matrix[:, truth] += torch.randn(100, 100)
    assert torch.equal(SACOS(100, 20)(matrix).outliers, truth)


def alike(matrix, truth, inliers):
    matrix[:, inliers[:120]] = 2 * torch.randn(100, 1) + 0.05 * torch.randn(100, 120)
    truth[inliers[:120]] = True


@pytest.mark.parametrize("kind", [SACOS, lambda *sizes, **options: ACOS(*sizes, 700, **options)])
@pytest.mark.parametrize(
    ("spoil", "option"),
    [
        (lambda matrix, *_: matrix.add_(1000), "center"),
        (lambda matrix, *_: matrix[7].add_(1e5), "center"),
        (lambda matrix, *_: matrix[3].mul_(1e4), "scale"),
        (lambda matrix, *_: matrix.mul_(torch.logspace(-3, 3, 100)[:, None]), "scale"),
        (alike, "trim"),
    ],
)
def test_a_warning_names_the_option_that_mends(kind, spoil, option):
    matrix, truth, inliers = noisy(0.01)
    spoil(matrix, truth, inliers)
    with pytest.warns(UserWarning) as caught:
        kind(100, 20)(matrix)
    assert any(
        each.category is DataWarning and f"{option}=True" in str(each.message) for each in caught
    )
    assert_found(kind(100, 20, **{option: True})(matrix), truth)


@pytest.mark.parametrize("kind", [SACOS(100, 30, sketch="rows"), ACOS(100, 30, 300, sketch="rows")])
def test_a_masked_array_keeps_its_mask(kind):
    planted = planted_matrix(100, 400, 2, 10, observed=0.8)
    array = np.ma.masked_array(
        planted.matrix.where(planted.mask, -999).numpy(), ~planted.mask.numpy()
    )
    assert torch.equal(kind(array).scores, kind(planted.matrix, planted.mask).scores)
    with pytest.raises(ValueError, match="sketch='rows'"):
        SACOS(100, 30)(array)


FORMS = [
    torch.Tensor.to_sparse,
    torch.Tensor.to_sparse_csc,
    lambda matrix: sparse.csr_array(matrix.numpy()),
    lambda matrix: sparse.coo_matrix(matrix.numpy()),
]


@pytest.mark.filterwarnings("ignore:Sparse CSC tensor support is in beta")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"center": True, "scale": True}])
def test_a_sparse_matrix_gives_the_scores_of_the_dense_one(form, options):
    matrix = noisy()[0].relu()
    for detector in (
        SACOS(100, 20, ridge=1e-3, **options),
        ACOS(100, 20, 300, iterations=5, ridge=1e-3, **options),
    ):
        expected = detector(matrix).scores
        for found in (
            detector(form(matrix)),
            detector.stream(iter(map(form, matrix.split(400, 1))), progress=False),
        ):
            torch.testing.assert_close(found.scores, expected, atol=0.02, rtol=0)


def test_sparse_batches_and_matrices_that_could_never_be_dense():
    batch, sacos = (
        torch.randn(2, 3, 30, 50).relu(),
        SACOS(30, 10, iterations=3, ridge=0.01, scale=True),
    )
    torch.testing.assert_close(
        sacos(batch.to_sparse()).scores, sacos(batch).scores, atol=1e-3, rtol=0
    )
    n2, kinds = 200_000, np.zeros(200_000, int)
    kinds[[5, 77]] = 900, 901
    values = np.random.RandomState(0).uniform(1, 9, n2).astype("f4")
    huge = sparse.coo_array((values, (kinds, np.arange(n2))), (50_000, n2))
    assert SACOS(50_000, 10, max_columns=300)(huge).outliers.nonzero()[:, 0].tolist() == [5, 77]


@pytest.mark.parametrize("kind", [SACOS(100, 20), ACOS(100, 20, 300)])
def test_each_part_can_be_replaced(kind):
    def plain_pca(solver, sample):
        basis = torch.linalg.svd(sample.data).U[:, :5]
        yes = torch.tensor(True)
        return Span(
            torch.eye(20) - basis @ basis.T, torch.tensor(5), ~yes, yes, ~yes, torch.tensor(0.0)
        )

    matrix, truth, inliers = noisy(0.002)
    kind.sampler, kind.learner = lambda n2, seed, device: inliers[:50], plain_pca
    assert_found(found := kind(matrix), truth)
    assert found.objective == 0
    kind.cutoff = lambda scores, exact: scores[..., :1] * 0 + 1e6
    assert not kind(matrix).outliers.any()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("rate", [None, 1.0])
def test_few_columns_are_judged_rightly_or_called_too_few(seed, rate):
    planted = planted_matrix(100, 40, 5, 4, noise=0.01, seed=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = SACOS(100, 20, seed=seed, **({"column_rate": rate} if rate else {}))(
            planted.matrix
        ).outliers
    told = any("column" in str(each.message) for each in caught)
    assert told or (found[planted.outliers].all() and found.sum() <= 8)


@pytest.mark.parametrize(("noise", "factor", "cause"), [(0.4, 1, "nois"), (0, 1e7, "dwarfs")])
def test_acos_names_what_hides_the_outliers(noise, factor, cause):
    planted = planted_matrix(100, 1000, 5, 10, noise=noise)
    planted.matrix[:, planted.outliers.nonzero()[0]] *= factor
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ACOS(100, 20, 200)(planted.matrix)
    assert any(cause in str(each.message) for each in caught)

"""The solvers against CVXPY and a plain SVD."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchacos import ACOS, SACOS, ConvergenceWarning, OutlierPursuit, planted_matrix
from torchacos._operators.prox import clip_factors, clip_singular_values, shrink_entries
from torchacos._operators.spectral import ROUTES
from torchacos._solvers import ista

seeds = st.integers(0, 2**31)
sides = st.integers(1, 12)


def normal(seed, *shape):
    return torch.tensor(np.random.RandomState(seed).standard_normal(shape))


def objective(split, lam):
    nuclear = torch.linalg.svdvals(split.low_rank.double()).sum(-1)
    return nuclear + lam * split.sparse.double().norm(dim=-2).sum(-1)


def cvxpy_optimum(matrix, lam, mask=None):
    low_rank = cp.Variable(matrix.shape)
    residual = cp.multiply(1 if mask is None else mask.numpy(), matrix.numpy() - low_rank)
    cost = cp.normNuc(low_rank) + lam * cp.sum(cp.norm(residual, axis=0))
    return cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)


PROBLEMS = {
    "planted": (planted_matrix(8, 30, 2, 3, dtype=torch.float64).matrix, 0.5),
    "noisy": (planted_matrix(8, 30, 2, 3, noise=0.2, dtype=torch.float64).matrix, 0.45),
    "full rank": (normal(1, 6, 20), 0.6),
    "tall": (normal(2, 14, 6), 0.8),
    "flat background": (5 + normal(3, 6, 30) * (torch.arange(30) < 5), 0.3),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_outlier_pursuit_reaches_cvxpys_optimum(name, masked, route, device):
    matrix, lam = PROBLEMS[name]
    mask = normal(4, *matrix.shape) > -0.7 if masked else None
    split = OutlierPursuit(lam=lam, spectral=route)(matrix.float().to(device), mask)
    optimum = cvxpy_optimum(matrix, lam, mask)
    assert split.converged
    assert objective(split, lam).item() == pytest.approx(optimum, rel=1.1e-4)
    assert split.objective.item() == pytest.approx(optimum, rel=1.1e-4)
    error = (split.low_rank + split.sparse).cpu() - matrix
    assert (error if mask is None else error[mask]).abs().max() < 1e-5


def test_a_deep_fixed_stack_reaches_the_optimum_and_a_shallow_one_says_it_has_not():
    matrix, lam = PROBLEMS["noisy"]
    deep, shallow = (OutlierPursuit(lam=lam, iterations=depth)(matrix) for depth in (300, 2))
    assert objective(deep, lam).item() == pytest.approx(cvxpy_optimum(matrix, lam), rel=1e-5)
    assert deep.converged
    assert not shallow.converged


def test_fixed_depth_runs_exactly_that_many_layers(monkeypatch, plain_torch):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda gram: calls.append(1) or eigh(gram))
    OutlierPursuit(iterations=13)(torch.zeros(4, 9))
    assert len(calls) == 13


def test_a_miss_is_per_sample_and_names_the_argument():
    batch = torch.stack([torch.zeros(6, 20), PROBLEMS["full rank"][0]])
    with pytest.warns(ConvergenceWarning, match="sample 1 in max_iterations=3"):
        split = OutlierPursuit(lam=0.6, max_iterations=3)(batch)
    assert split.converged.tolist() == [True, False]


def test_chunks_of_a_large_batch_keep_their_order(plain_torch):
    matrices = planted_matrix(20, 200, 3, 10, batch=140, noise=0.1).matrix
    pursuit = OutlierPursuit(tolerance=1e-2)
    whole, last = pursuit(matrices).scores, pursuit(matrices[-3:]).scores
    torch.testing.assert_close(whole[-3:], last, atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::torchacos.DataWarning")
@pytest.mark.parametrize("options", [{}, {"ista_iterations": 400}])
@pytest.mark.parametrize("compression", ["gaussian", "fft"])
@pytest.mark.parametrize("size", [1, 3])
def test_step_two_reaches_cvxpys_lasso_solution(size, compression, options):
    matrix = planted_matrix(10, 60, 2, 6, noise=0.05, dtype=torch.float64).matrix
    acos = ACOS(10, 6, 30, columns=60, compression=compression, penalty=0.1, **options)
    subspace = acos.learn_subspace(acos.sketch.double() @ matrix)
    row, compress = acos.second_operators(subspace, 60)
    groups = None if size == 1 else torch.arange(60) // size
    scores = acos.detect(subspace, compress(row @ matrix), 60, groups=groups).scores

    basis = np.linalg.qr(compress.to_dense().numpy().T)[0].T
    target = basis @ (row @ matrix).numpy()
    penalty = 0.1 * np.linalg.norm((target @ basis).reshape(-1, size), axis=1).max()
    x = cp.Variable((60 // size, size))
    fit = cp.sum_squares(basis @ cp.vec(x, order="C") - target) / 2
    cp.Problem(cp.Minimize(fit + penalty * cp.sum(cp.norm(x, axis=1)))).solve(cp.CLARABEL)
    expected = np.sqrt((x.value**2).mean(1)).repeat(size)
    np.testing.assert_allclose(scores, expected, atol=(1e-4 if options else 2e-2) * expected.max())


@pytest.mark.parametrize("route", ROUTES)
@given(seed=seeds, rows=sides, columns=sides, rank=sides, scale=st.floats(0.01, 100))
def test_singular_value_threshold_matches_a_float64_svd(route, seed, rows, columns, rank, scale):
    matrix = scale * normal(seed, 2, rows, rank) @ normal(seed + 1, 2, rank, columns)
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    expected = left * (values - 1).relu()[:, None] @ right
    shrunk = matrix.float() - clip_singular_values(matrix.float(), route)
    torch.testing.assert_close(shrunk.double(), expected, atol=2e-6 * values.max(), rtol=0)


GROUPS = torch.tensor([0, 0, 0, 1, 2, 2])
PROXIMAL_MAPS = {
    "nuclear": (lambda x: x - clip_singular_values(x[None])[0], lambda x: x.norm(p="nuc")),
    "columns": (lambda x: x - x * clip_factors(x, 1.0), lambda x: x.norm(dim=0).sum()),
    "entries": (lambda x: shrink_entries(x, torch.tensor(1.0)), lambda x: x.abs().sum()),
    "groups": (
        lambda x: shrink_entries(x, torch.tensor(1.0), GROUPS),
        lambda x: sum(len(g.T) ** 0.5 * g.norm(dim=1).sum() for g in x.split([3, 1, 2], 1)),
    ),
}


@pytest.mark.parametrize("name", PROXIMAL_MAPS)
@given(seed=seeds, scale=st.floats(0.1, 5), step=st.floats(1e-3, 2))
def test_proximal_maps_minimise_their_cost_and_are_firmly_nonexpansive(name, seed, scale, step):
    prox, norm = PROXIMAL_MAPS[name]
    point, other = scale * normal(seed, 2, 4, 6)

    def cost(x):
        return norm(x) + (x - point).square().sum() / 2

    best = prox(point)
    for rival in (best + step * other, best * (1 + step), best / (1 + step), prox(other)):
        assert cost(best) + (rival - best).square().sum() / 2 <= cost(rival) + 1e-9
    moved = best - prox(other)
    assert moved.square().sum() <= (moved * (point - other)).sum() + 1e-9


def test_the_route_of_products_alone_matches_the_exact_one(device):
    matrix = planted_matrix(100, 500, 5, 25, batch=3, noise=0.05).matrix.to(device)
    exact, products = (
        SACOS(100, 20, iterations=20, ridge=1e-4, spectral=route)(matrix).scores
        for route in ("svd", "matmul")
    )
    torch.testing.assert_close(products, exact, atol=1e-4 * exact.max(), rtol=0)


def test_ista_does_not_wait_for_a_move_below_rounding():
    """With a million columns the tolerance is less than a large entry's last digit."""
    point = torch.tensor([[1.0, 1e-3], [1.0, 1e-3]])
    solution = point + torch.tensor([[1.2e-7, 0], [0, 1.2e-7]])
    moves = ista._last_move(SimpleNamespace(solution=solution, point=point))
    assert solution[0, 0] != 1
    assert moves[0] <= 0 < 1e-7 < moves[1]

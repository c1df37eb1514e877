"""Compressive PCP against CVXPY and planted answers."""

import cvxpy as cp
import pytest
import torch

from torchacos import CompressivePCP, ConvergenceWarning, planted_matrix


def test_it_finds_the_planted_set_from_the_measurements_alone(device):
    planted, model = (
        planted_matrix(100, 1000, 2, 10, batch=10),
        CompressivePCP(100, 15, 6300).to(device),
    )
    phi, compress = model.operators(1000)
    measured = compress((phi @ planted.matrix.to(device)).flatten(1))
    found = model.detect(measured, 1000)
    assert measured.shape == (10, found.measurements) == (10, 6300)
    assert (found.outliers.cpu() == planted.outliers).all(1).sum() >= 9
    assert (found.rank == 2).all()


def test_it_reaches_cvxpys_optimum():
    matrix = planted_matrix(8, 20, 1, 2, noise=0.05, dtype=torch.float64).matrix
    model = CompressivePCP(8, 5, 70, lam=0.6).double()
    phi, compress = model.operators(20)
    operator, low_rank, errors = (
        compress.to_dense().numpy(),
        cp.Variable((5, 20)),
        cp.Variable((5, 20)),
    )
    agrees = operator @ cp.vec(low_rank + errors - (phi @ matrix).numpy(), order="C") == 0
    cost = cp.normNuc(low_rank) + 0.6 * cp.sum(cp.norm(errors, axis=0))
    optimum = cp.Problem(cp.Minimize(cost), [agrees]).solve(cp.CLARABEL)
    assert model(matrix).objective.item() == pytest.approx(optimum, rel=1.1e-3)


TINY = planted_matrix(6, 12, 1, 2, noise=0.1, dtype=torch.float64).matrix


def test_gradients_are_the_finite_differences():
    model = CompressivePCP(6, 4, 0.8, iterations=5).double()
    given = TINY.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model(x).scores, given, fast_mode=True)


def test_scores_follow_the_scale_down_to_zero():
    model = CompressivePCP(6, 4, 0.8, iterations=5).double()
    torch.testing.assert_close(model(1e-200 * TINY).scores * 1e200, model(TINY).scores)
    assert not CompressivePCP(6, 4, 30)(torch.zeros(6, 12)).scores.any()


def test_too_few_iterations_warn():
    with pytest.warns(ConvergenceWarning):
        CompressivePCP(20, 8, 0.7, max_iterations=10)(planted_matrix(20, 200, 1, 2).matrix)


def test_a_wrong_count_of_measurements_is_refused():
    with pytest.raises(ValueError, match=r"\(\.\.\., 38\)"):
        CompressivePCP(6, 4, 0.8).detect(torch.zeros(5), 12)


def test_nan_is_refused():
    with pytest.raises(ValueError, match="NaN"):
        CompressivePCP(6, 4, 30)(TINY / 0)

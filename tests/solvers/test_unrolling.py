"""The proximal maps, each iteration's result, and complex matrices."""

import cvxpy
import numpy as np
import pytest
import torch

from torchacos import SACOS, OutlierPursuit, PrincipalComponentPursuit, planted_matrix
from torchacos.functional import column_threshold, singular_value_threshold, soft_threshold

MAPS = singular_value_threshold, column_threshold, soft_threshold
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
PURSUITS = pytest.mark.parametrize("kind", [OutlierPursuit, PrincipalComponentPursuit])


@DTYPES
@pytest.mark.parametrize("shape", [(3, 5, 8), (3, 8, 5)])
def test_the_maps_are_their_formulas(dtype, shape, device):
    matrix = torch.randn(shape, dtype=dtype, device=device)
    each = torch.tensor([0.0, 1.0, 2.5], dtype=torch.float64, device=device)
    left, singular, right = torch.linalg.svd(matrix, full_matrices=False)
    lengths, levels = matrix.norm(dim=1, keepdim=True), each[:, None, None]
    expected = (
        left * (singular[:, None] - levels).relu() @ right,
        matrix * (1 - levels / lengths).relu(),
        matrix.sgn() * (matrix.abs() - levels).relu(),
    )
    for shrink, threshold, wanted in zip(MAPS, (each, each, levels), expected, strict=True):
        torch.testing.assert_close(shrink(matrix, threshold), wanted)


@DTYPES
@pytest.mark.parametrize("shrink", MAPS)
@pytest.mark.parametrize("repeated", [False, True])
def test_gradients_are_those_of_finite_differences(dtype, shrink, repeated):
    matrix = torch.randn(4, 5, dtype=dtype)
    if repeated:
        matrix = torch.eye(4, 5, dtype=dtype) * torch.tensor([2, 2, 0, 0, 0])
    threshold = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(shrink, (matrix.requires_grad_(), threshold))


@pytest.mark.parametrize("shrink", MAPS)
@pytest.mark.parametrize("scale", [0, 1e-25, 1e25])
def test_any_scale_has_finite_gradients(shrink, scale):
    unit = torch.randn(4, 6)
    matrix, threshold = (
        (scale * unit).requires_grad_(),
        torch.tensor(0.5 * scale, requires_grad=True),
    )
    (result := shrink(matrix, threshold)).sum().backward()
    torch.testing.assert_close(result, scale * shrink(unit, 0.5), atol=1e-5 * scale, rtol=0)
    assert matrix.grad.isfinite().all() and threshold.grad.isfinite()


def test_a_wrong_threshold_is_refused():
    for threshold in (-1.0, torch.ones(3)):
        with pytest.raises(ValueError, match="threshold"):
            singular_value_threshold(torch.ones(2, 3, 3), threshold)


def complex_matrix(kind, rows=8, columns=14):
    low_rank = torch.randn(rows, 1, dtype=torch.cdouble) @ torch.randn(
        1, columns, dtype=torch.cdouble
    )
    wrong = torch.rand(1 if kind is OutlierPursuit else rows, columns) < 0.08
    return low_rank + 3 * torch.randn_like(low_rank) * wrong, low_rank


@PURSUITS
@pytest.mark.parametrize("masked", [False, True])
def test_a_complex_pursuit_reaches_cvxpys_optimum(kind, masked):
    matrix = complex_matrix(kind)[0] + 0.1 * torch.randn(8, 14, dtype=torch.cdouble)
    mask = torch.rand(8, 14) < (0.8 if masked else 1)
    low_rank = cvxpy.Variable((8, 14), complex=True)
    errors = cvxpy.multiply(mask.numpy(), matrix.numpy() - low_rank)
    sizes = cvxpy.norm(errors, axis=0) if kind is OutlierPursuit else cvxpy.abs(errors)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.normNuc(low_rank) + 0.4 * cvxpy.sum(sizes)))
    problem.solve(cvxpy.SCS, eps=1e-7)
    split = kind(lam=0.4, tolerance=1e-7)(matrix, mask if masked else None)
    assert split.converged and split.objective.item() == pytest.approx(problem.value, rel=1e-5)
    np.testing.assert_allclose(split.low_rank, low_rank.value, atol=0.02)
    torch.testing.assert_close(split.scores, split.sparse.norm(dim=0))


def test_complex_errors_are_removed_exactly():
    matrix, low_rank = complex_matrix(PrincipalComponentPursuit, 40, 60)
    split = PrincipalComponentPursuit(tolerance=1e-7)(matrix)
    assert (split.low_rank - low_rank).norm() < 1e-5 * low_rank.norm() and split.rank == 1
    assert torch.equal(split.flagged, matrix != low_rank)


@PURSUITS
def test_at_a_fixed_depth_a_phase_changes_nothing_and_the_steps_learn(kind):
    matrix, phase = planted_matrix(8, 30, 2, 3, noise=0.1).matrix, np.exp(0.7j)
    pursuit = kind(iterations=4, learn=["steps"])
    turned = pursuit(phase * matrix).low_rank
    torch.testing.assert_close(turned, phase * pursuit(matrix).low_rank, atol=1e-4, rtol=0)
    turned.abs().sum().backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in pursuit.parameters())


def test_what_is_real_only_says_so():
    for model in (SACOS(8, 4), PrincipalComponentPursuit(noise="auto")):
        with pytest.raises(ValueError, match="real"):
            model(complex_matrix(OutlierPursuit)[0])


@pytest.mark.parametrize(
    ("kind", "options", "dtype"),
    [
        (OutlierPursuit, {}, torch.float64),
        (OutlierPursuit, {}, torch.complex128),
        (PrincipalComponentPursuit, {"center": True, "columns": 25}, torch.float64),
        (PrincipalComponentPursuit, {"noise": "auto"}, torch.float64),
    ],
)
def test_each_iterate_is_the_result_at_that_depth(kind, options, dtype):
    matrix = planted_matrix(12, 40, 2, 3, batch=2, noise=0.1).matrix.to(dtype)
    mask = torch.rand(12, 40) < 0.9
    iterates = kind(iterations=4, **options).iterates(matrix, mask)
    assert len(iterates) == 4
    for depth, iterate in enumerate(iterates, 1):
        torch.testing.assert_close(
            vars(iterate), vars(kind(iterations=depth, **options)(matrix, mask))
        )
    with pytest.raises(ValueError, match="iterations"):
        kind(**options).iterates(matrix)

"""Principal Component Pursuit against CVXPY and planted answers."""

import cvxpy as cp
import pytest
import torch

from torchacos import PrincipalComponentPursuit, RankWarning, planted_matrix


def error(split, planted):
    return ((split.low_rank.cpu() - planted.low_rank).norm() / planted.low_rank.norm()).item()


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("shape", [(8, 30), (14, 9)])
@pytest.mark.parametrize("kernels", ["on", "off"])
def test_it_reaches_cvxpys_optimum(shape, masked, kernels, device, monkeypatch):
    monkeypatch.setenv("TORCHACOS_KERNELS", kernels)
    matrix = planted_matrix(*shape, 2, 0, noise=0.1, errors=0.1).matrix
    mask = torch.rand(shape) < (0.85 if masked else 2)
    lam = (max(shape) * mask.double().mean().item()) ** -0.5
    split = PrincipalComponentPursuit()(matrix.to(device), mask if masked else None)
    low_rank = cp.Variable(shape)
    cost = cp.normNuc(low_rank) + lam * cp.sum(
        cp.abs(cp.multiply(mask.numpy(), matrix.numpy() - low_rank))
    )
    optimum = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    reached = torch.linalg.svdvals(split.low_rank.double()).sum() + lam * split.sparse.abs().sum()
    assert [reached.item(), split.objective.item()] == pytest.approx([optimum] * 2, rel=1.1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"columns": 80, "rows": 80},
        {"columns": 80},
        {"rows": 80},
        {"columns": 80, "rows": 80, "iterations": 30},
    ],
)
@pytest.mark.parametrize("observed", [1.0, 0.9])
def test_it_recovers_the_low_rank_part(options, observed, device):
    planted = planted_matrix(200, 240, 4, 0, errors=0.05, observed=observed, batch=2)
    split = PrincipalComponentPursuit(**options)(planted.matrix.to(device), planted.mask)
    assert error(split, planted) < 1e-3
    share = 1 if planted.mask is None else planted.mask.float().mean((1, 2)).to(device)
    penalty = split.sparse.abs().sum((1, 2)) / (240 * share) ** 0.5
    reached = torch.linalg.svdvals(split.low_rank).sum(1) + penalty
    torch.testing.assert_close(split.objective, reached, rtol=1e-3, atol=0)


def test_under_noise_the_sketched_one_is_nearer_than_the_noise():
    planted = planted_matrix(200, 240, 4, 0, errors=0.05, noise=0.1)
    assert (
        error(PrincipalComponentPursuit(columns=80, rows=80)(planted.matrix), planted) < 0.1 / 2 / 2
    )


@pytest.mark.parametrize("options", [{"columns": 30, "rows": 150}, {"columns": 150, "rows": 30}])
def test_a_sample_too_small_for_the_rank_is_called_so(options):
    with pytest.warns(RankWarning, match="raise columns and rows"):
        PrincipalComponentPursuit(**options)(planted_matrix(200, 200, 12, 0, errors=0.05).matrix)


@pytest.mark.parametrize("options", [{}, {"columns": 10, "rows": 9}])
def test_gradients(options):
    matrix = planted_matrix(12, 14, 1, 0, noise=0.05, errors=0.05, dtype=torch.float64).matrix
    pursuit = PrincipalComponentPursuit(iterations=8, learn=("steps",), **options).double()
    assert torch.autograd.gradcheck(
        lambda x: pursuit(x).low_rank, matrix.requires_grad_(), fast_mode=True, atol=1e-3
    )
    for flat in (torch.zeros(12, 14), torch.ones(12, 14), torch.eye(12)):
        pursuit(flat.requires_grad_()).scores.sum().backward()
        assert all(each.grad.isfinite().all() for each in (flat, *pursuit.parameters()))


@pytest.mark.parametrize("seed", range(2))
def test_the_early_stop_is_near_the_optimum_when_the_errors_dwarf_the_noise(seed):
    torch.manual_seed(seed)
    errors = (torch.rand(500, 400) < 0.05) * (60 * torch.rand(500, 400) - 30)
    matrix = torch.randn(500, 6) @ torch.randn(6, 400) + 0.1 * torch.randn(500, 400) + errors

    def objective(**options):
        low_rank = PrincipalComponentPursuit(**options)(matrix).low_rank.double()
        return torch.linalg.svdvals(low_rank).sum() + (matrix - low_rank).abs().sum() / 500**0.5

    assert objective() / objective(certify=True, tolerance=2e-4) - 1 < 1.2e-3

"""Principal Component Pursuit on matrices with noise, gaps, offsets and fill values."""

import cvxpy as cp
import pytest
import torch

from torchacos import Cleaner, DataWarning, PrincipalComponentPursuit

NOISE = 0.05


def spoilt(rows=80, columns=240, rank=3, noise=NOISE, batch=()):
    low_rank = torch.randn(*batch, rows, rank) @ torch.randn(*batch, rank, columns) / rank**0.5
    wrong = torch.rand(low_rank.shape) < 0.05
    errors = wrong * torch.randn(wrong.shape).sign() * (3 + 7 * torch.rand(wrong.shape))
    return low_rank + errors + noise * torch.randn(wrong.shape), low_rank, wrong


def error(estimate, low_rank):
    return (estimate.cpu() - low_rank).square().mean().sqrt()


@pytest.mark.parametrize("observed", [0.85, 1.0])
def test_it_reaches_cvxpys_optimum_of_stable_pursuit(observed):
    matrix = spoilt(10, 24, 2, 0.1)[0]
    mask = torch.rand(matrix.shape) < observed
    mu = 0.1 * (10**0.5 + 24**0.5) * mask.double().mean().item() ** 0.5
    low_rank, sparse = cp.Variable(matrix.shape), cp.Variable(matrix.shape)
    noise = cp.multiply(mask.numpy(), matrix.numpy() - low_rank - sparse)
    cost = cp.normNuc(low_rank) + 0.2 * cp.sum(cp.abs(sparse)) + cp.sum_squares(noise) / (2 * mu)
    found = PrincipalComponentPursuit(lam=0.2, noise=0.1)(matrix, mask).objective
    assert found.item() == pytest.approx(cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), rel=2e-4)


@pytest.mark.parametrize("options", [{}, {"iterations": 25}, {"columns": 60, "rows": 50}], ids=str)
@pytest.mark.parametrize(("noise", "observed"), [("auto", 1.0), (NOISE, 0.8)])
def test_it_finds_the_rank_the_errors_and_an_unshrunk_l(options, noise, observed, device):
    matrix, low_rank, wrong = spoilt(batch=(2,))
    mask = torch.rand(matrix.shape) < observed
    split = PrincipalComponentPursuit(noise=noise, **options)(matrix.to(device), mask.to(device))
    assert split.rank.tolist() == [3, 3]
    assert error(split.low_rank, low_rank) < NOISE / 2
    singular = torch.linalg.svdvals(split.low_rank.cpu())
    torch.testing.assert_close(singular, torch.linalg.svdvals(low_rank), atol=0.5, rtol=0)
    assert (split.flagged.cpu() != wrong & mask).float().mean() < 0.002
    assert not split.sparse[~split.flagged].any()


@pytest.mark.parametrize("shape", [(3000, 40), (300, 300)])
def test_a_large_noisy_matrix_comes_near_the_certified_objective(shape):
    matrix = spoilt(*shape)[0]
    quick, proved = (PrincipalComponentPursuit(certify=each)(matrix) for each in (False, True))
    reached = (
        torch.linalg.svdvals(quick.low_rank).sum() + quick.sparse.abs().sum() / shape[0] ** 0.5
    )
    assert reached.item() == pytest.approx(proved.objective.item(), rel=1e-3)


@pytest.mark.parametrize("noise", [0, 1e-3, 0.01])
@pytest.mark.parametrize("option", [None, "auto"])
def test_slight_noise_does_not_keep_a_large_matrix_from_stopping(noise, option):
    matrix, low_rank, _ = spoilt(300, 300, noise=noise)
    split = PrincipalComponentPursuit(noise=option, max_iterations=80)(matrix)
    assert split.converged and error(split.low_rank, low_rank) < noise + 1e-4


@pytest.mark.parametrize("rank", [0, 1, 5])
@pytest.mark.parametrize("option", [None, "auto"])
def test_a_large_matrix_with_nothing_wrong_comes_back_whole(rank, option):
    matrix = torch.rand(150, rank).round() @ torch.randn(rank, 400)
    split = PrincipalComponentPursuit(noise=option, max_iterations=80)(matrix)
    assert split.converged and split.rank == rank and not split.flagged.any()
    torch.testing.assert_close(split.low_rank, matrix, atol=1e-3, rtol=0)
    nuclear = torch.linalg.svdvals(matrix.double()).sum().item()
    assert split.objective.item() == pytest.approx(nuclear, rel=1e-3)


def test_the_longest_columns_of_a_wide_matrix_are_not_left_behind():
    matrix, low_rank, _ = spoilt(100, 4000, 5, noise=0.005)
    given = matrix.clone()
    split = PrincipalComponentPursuit(noise="auto")(matrix)
    assert split.rank == 5 and (split.low_rank - low_rank).abs().max() < 0.05
    assert matrix.equal(given)


@pytest.mark.parametrize("side", [80, 200])
def test_a_high_rank_is_not_taken_for_noise(side):
    matrix, low_rank, _ = spoilt(side, side, side // 5, noise=0.01)
    split = PrincipalComponentPursuit(noise="auto")(matrix)
    assert split.rank == side // 5 and error(split.low_rank, low_rank) < 0.02


def test_the_default_lam_allows_for_a_mask():
    matrix, low_rank, _ = spoilt(120, 400, 4, noise=0)
    mask = torch.rand(matrix.shape) < 0.5
    assert error(PrincipalComponentPursuit()(matrix, mask).low_rank, low_rank) < 0.01


@pytest.mark.parametrize("fill", [-9999, 1e20])
def test_fill_values_are_errors_like_any_other(fill):
    matrix, low_rank, _ = spoilt(noise=0)
    filled = torch.rand(matrix.shape) < 0.03
    split = PrincipalComponentPursuit()(matrix.masked_fill(filled, fill))
    assert error(split.low_rank, low_rank) < 0.01 and split.flagged[filled].all()


def test_an_offset_is_named_and_the_remedy_works():
    matrix, low_rank, _ = spoilt(200, 240, noise=0)
    with pytest.warns(DataWarning, match="center=True"):
        PrincipalComponentPursuit(columns=70, rows=70)(matrix + 5000)
    split = PrincipalComponentPursuit(columns=70, rows=70, center=True)(matrix + 5000)
    assert error(split.low_rank - 5000, low_rank) < 0.01


def test_gradients_reach_the_matrix_and_the_steps():
    matrix = spoilt(10, 14, 1)[0].double().requires_grad_()
    pursuit = PrincipalComponentPursuit(noise=NOISE, iterations=8, learn=("steps",)).double()
    assert torch.autograd.gradcheck(
        lambda x: pursuit(x).objective, matrix, fast_mode=True, atol=1e-3
    )
    pursuit(matrix).low_rank.square().sum().backward()
    assert all(each.grad.isfinite().all() for each in (matrix, *pursuit.parameters()))
    assert any(each.grad.any() for each in pursuit.parameters())


def test_a_fit_cleans_new_columns_and_is_stored_differentiated_and_exported(device):
    whole = spoilt()
    matrix, low_rank, wrong = (each[:, 200:] for each in whole)
    cleaner = Cleaner()
    cleaner.load_state_dict(
        PrincipalComponentPursuit(noise="auto").fit(whole[0][:, :200]).state_dict()
    )
    split = cleaner.to(device)(matrix.to(device))
    assert cleaner.basis.shape == (80, 3) and error(split.low_rank, low_rank) < NOISE / 2
    assert (split.flagged.cpu() != wrong).sum() <= 3
    program = torch.export.export(cleaner.cpu(), (matrix,)).module()
    for found in (cleaner(matrix[:, :1]), program(matrix)):
        torch.testing.assert_close(
            found.low_rank[:, 0], split.low_rank[:, 0].cpu(), atol=1e-3, rtol=0
        )
    columns = matrix[:, :2].double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: cleaner(x).low_rank, columns, fast_mode=True, atol=1e-2
    )

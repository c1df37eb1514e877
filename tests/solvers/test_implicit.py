"""The gradient of a solve to tolerance, against central differences of a far tighter solve."""

from functools import partial

import pytest
import torch
from sklearn.datasets import load_sample_image
from torch.autograd.graph import saved_tensors_hooks

from torchacos import (
    SACOS,
    ConvergenceWarning,
    OutlierPursuit,
    PrincipalComponentPursuit,
    planted_matrix,
)

STEP = 1e-6
MODELS = {
    "columns": partial(OutlierPursuit, lam=0.4),
    "entries": partial(PrincipalComponentPursuit, max_iterations=20_000),
    "noise": partial(PrincipalComponentPursuit, noise=0.02),
    "estimated noise": partial(PrincipalComponentPursuit, noise="auto"),
    "sacos": partial(SACOS, 16, 10, sketch="rows", column_rate=0.7, lam=0.4, ridge=1e-3),
}


def patches(count=48):
    """Dithered, since exact ties between levels put the optimum on a kink."""
    levels = torch.tensor(load_sample_image("china.jpg")).float().mean(2)
    grey = (levels + torch.rand_like(levels)) / 255
    columns = torch.nn.functional.unfold(grey[None, None], 4, stride=4)[0]
    return columns[:, torch.randperm(columns.shape[1])[:count]]


def output_of(result):
    return getattr(result, "low_rank", result.scores)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_on_a_photograph_it_is_within_five_percent_of_the_optimums(name, masked):
    matrix = patches().requires_grad_()
    mask = torch.rand_like(matrix) < 0.9 if masked else None
    output = output_of(MODELS[name]()(matrix, mask))
    pull = torch.randn_like(output)
    output.backward(pull)

    directions = torch.randn(3, *matrix.shape, dtype=torch.float64)
    options = {} if name == "sacos" else {"certify": True} if name != "columns" else {}
    tight = MODELS[name](tolerance=1e-12, max_iterations=2_000_000, **options).double()
    moved = matrix.detach().double() + STEP * torch.cat([directions, -directions])
    ahead, behind = output_of(tight(moved, mask)).chunk(2)
    expected = ((ahead - behind) * pull).flatten(1).sum(1) / (2 * STEP)
    slopes = (matrix.grad * directions).sum((1, 2))
    assert (slopes - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize("name", MODELS)
def test_it_holds_under_a_hundred_times_its_input(name):
    matrix, held = patches().requires_grad_(), {}

    def count(saved):
        held[saved.untyped_storage().data_ptr()] = saved.untyped_storage().nbytes()
        return saved

    with saved_tensors_hooks(count, lambda saved: saved):
        result = MODELS[name]()(matrix)
    assert output_of(result).requires_grad
    assert sum(held.values()) < 100 * matrix.nbytes


def test_it_warns_if_it_cannot_get_there():
    pursuit = PrincipalComponentPursuit(tolerance=0.1, max_iterations=4)
    with pytest.warns(ConvergenceWarning, match="gradient of"):
        pursuit(patches().requires_grad_())


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")  # in torch's forward mode
@pytest.mark.parametrize("kind", [partial(OutlierPursuit, lam=0.5), PrincipalComponentPursuit])
def test_forward_mode_and_torch_func_agree_with_backward(kind):
    matrix = planted_matrix(8, 30, 2, 2, noise=0.05).matrix.double()
    pull, direction = torch.randn(2, 8, 30, dtype=torch.float64)

    def loss(values):
        return (kind()(values).low_rank * pull).sum()

    leaf = matrix.clone().requires_grad_()
    loss(leaf).backward()
    torch.testing.assert_close(torch.func.grad(loss)(matrix), leaf.grad)
    _, slope = torch.func.jvp(loss, (matrix,), (direction,))
    assert slope == pytest.approx((leaf.grad * direction).sum().item(), rel=0.03)

"""`spectral_map` against a plain SVD and finite differences."""

import pytest
import torch
from torch import nn

from torchacos.functional import singular_value_threshold, spectral_map

FUNCTIONS = {
    "threshold": lambda values: (values - 0.7).relu(),
    "rank cut": lambda values: values * (torch.arange(values.shape[-1]) < 3),
    "weighted": lambda values: (values - torch.linspace(0.1, 1, values.shape[-1])).relu(),
    "share of the first": lambda values: (values - 0.3 * values[..., :1]).relu(),
    "normalised": lambda values: values.square() / values.sum(-1, keepdim=True),
}
SMOOTH_AT_TIES = "threshold", "share of the first", "normalised"


def by_svd(matrix, function):
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    return (left * function(values).unsqueeze(-2)) @ right


def with_values(values, shape, dtype):
    left, _, right = torch.linalg.svd(torch.randn(shape, dtype=dtype), full_matrices=False)
    return (left * torch.tensor(values)) @ right


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shape", [(2, 6, 40), (2, 3, 40, 6), (7, 7), (2, 8, 6)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_are_those_of_an_svd(name, shape, dtype):
    matrix, pull = torch.randn(2, *shape, dtype=dtype)
    results = []
    for apply in (spectral_map, by_svd):
        leaf = matrix.clone().requires_grad_()
        gain = torch.tensor(1.5, requires_grad=True)
        output = apply(leaf, lambda values, gain=gain: FUNCTIONS[name](gain * values))
        output.backward(pull)
        results.append((output, leaf.grad, gain.grad))
    torch.testing.assert_close(*results, atol=2e-3, rtol=2e-3)
    with torch.no_grad():
        expected = by_svd(matrix, FUNCTIONS[name])
        torch.testing.assert_close(
            spectral_map(matrix, FUNCTIONS[name]), expected, atol=1e-4, rtol=0
        )


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")  # in torch's forward mode
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(6, 6), (6, 13)])
@pytest.mark.parametrize("name", SMOOTH_AT_TIES[:2])
def test_the_gradient_is_right_at_ties_and_zeros(name, shape, dtype):
    matrix = with_values([3.0, 2, 2, 2, 0, 0], shape, dtype).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda each: spectral_map(each, FUNCTIONS[name]),
        matrix,
        check_forward_ad=True,
        fast_mode=True,
    )


@pytest.mark.parametrize("name", SMOOTH_AT_TIES)
def test_at_ties_float32_has_the_gradient_of_float64(name):
    matrix, pull = with_values([3.0, 2, 2, 2, 1, 1], (6, 9), torch.float64), torch.randn(6, 9)
    gradients = [
        torch.func.grad(lambda each: (spectral_map(each, FUNCTIONS[name]) * pull).sum())(given)
        for given in (matrix.float(), matrix)
    ]
    torch.testing.assert_close(gradients[0].double(), gradients[1], atol=3e-3, rtol=0)


@pytest.mark.parametrize("matrix", [torch.zeros(4, 5), torch.eye(5), torch.ones(5, 12)])
def test_any_function_has_moderate_gradients_at_ties_and_zeros(matrix):
    network = nn.Sequential(nn.Linear(min(matrix.shape), min(matrix.shape)), nn.Softplus())
    for function in (*FUNCTIONS.values(), torch.sqrt, network):
        leaf = matrix.clone().requires_grad_()
        spectral_map(leaf, function).square().sum().backward()
        assert leaf.grad.abs().max() < 1e3
    assert network[0].weight.grad.isfinite().all()


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_it_follows_the_scale_and_keeps_a_nan_in_its_sample(scale):
    matrix = torch.randn(2, 5, 20)
    expected = singular_value_threshold(matrix[0], 2.0)
    matrix[1, 0, 0] = torch.nan
    leaf = (scale * matrix).requires_grad_()
    found = singular_value_threshold(leaf, 2 * scale)
    found[0].sum().backward()
    torch.testing.assert_close(found[0] / scale, expected, atol=1e-4, rtol=0)
    assert found[1].isnan().all() and leaf.grad[0].isfinite().all()


def test_a_threshold_of_zero_has_the_slope_of_an_svd():
    matrix, pull = torch.rand(2, 120, 160)
    threshold = torch.zeros((), requires_grad=True)
    singular_value_threshold(matrix, threshold).backward(pull)
    expected = -(by_svd(matrix, torch.ones_like) * pull).sum()
    assert abs(threshold.grad - expected) < 0.01


def test_a_function_that_drops_values_is_told_to_keep_the_shape():
    with pytest.raises(ValueError, match="set those to zero"):
        spectral_map(torch.randn(4, 5), lambda values: values[:2])

"""Gradients against finite differences, on degenerate data, and learned steps."""

import pytest
import torch
from torch.func import functional_call

from torchacos import ACOS, SACOS, OutlierPursuit, planted_matrix

BOTH = ("steps", "sketch")
SMALL = {"columns": 10, "sketch": "rows"}
BUILDERS = {
    "pursuit": lambda learn=(), **options: OutlierPursuit(learn=learn[:1], **options),
    "sacos": lambda **options: SACOS(6, 5, **SMALL, **options),
    "energy": lambda **options: SACOS(6, 5, energy=0.9, **SMALL, **options),
    "soft": lambda **options: SACOS(6, 5, ridge=1e-2, **SMALL, **options),
    "svd": lambda **options: SACOS(6, 5, spectral="svd", **SMALL, **options),
    "matmul": lambda **options: SACOS(6, 5, ridge=1e-2, spectral="matmul", **SMALL, **options),
    "acos": lambda **options: ACOS(6, 5, 9, ista_iterations=6, **SMALL, **options),
    "fft": lambda **options: ACOS(
        6, 5, 9, ista_iterations=6, compression="fft", **SMALL, **options
    ),
}
every_module = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
DATA = planted_matrix(6, 14, 1, 2, noise=0.1, observed=0.9, seed=3, dtype=torch.float64)
pytestmark = pytest.mark.filterwarnings("ignore:the noise in", "ignore:too few columns")
MATRIX = planted_matrix(6, 14, 1, 2, noise=0.1, seed=3, dtype=torch.float64).matrix


def perturbed(module):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return module


def gradcheck(module, mask=None):
    names, parameters = [name for name, _ in module.named_parameters()], module.parameters()

    def scores(matrix, *values):
        return functional_call(module, dict(zip(names, values, strict=True)), (matrix, mask)).scores

    inputs = [value.detach().clone().requires_grad_() for value in (MATRIX, *parameters)]
    assert scores(*inputs).max() > 1e-3
    assert torch.autograd.gradcheck(scores, inputs, fast_mode=True)


@every_module
@pytest.mark.parametrize("mask", [None, DATA.mask], ids=["whole", "masked"])
def test_gradcheck_in_input_sketch_and_steps(build, mask):
    gradcheck(perturbed(build(iterations=4, learn=BOTH).double()), mask)


@pytest.mark.parametrize(
    "module",
    [
        OutlierPursuit(),
        SACOS(6, 5, columns=10, learn=("sketch",)),
        ACOS(6, 5, 9, columns=10, learn=("sketch",)),
    ],
)
def test_gradcheck_when_run_to_tolerance(module):
    gradcheck(module.double())


DEGENERATE = {
    "zeros": torch.zeros(6, 14),
    "constant": torch.ones(6, 14),
    "low rank": planted_matrix(6, 14, 2, 0).matrix,
    "repeated values": torch.eye(6).repeat(1, 2),
    "duplicate columns": MATRIX[:, :2].float().repeat(1, 7),
    "zero columns": MATRIX.float() * (torch.arange(14) % 3 == 0),
    "tiny": MATRIX.float() * 1e-25,
    "huge": MATRIX.float() * 1e20,
}


@every_module
@pytest.mark.filterwarnings("ignore::torchacos.RankWarning", "ignore::torchacos.DataWarning")
@pytest.mark.parametrize("name", DEGENERATE)
def test_gradients_are_finite_on_degenerate_data(build, name, device):
    for options in ({"iterations": 6, "learn": BOTH}, {}):
        for mask in (None, DATA.mask[:, : DEGENERATE[name].shape[1]]):
            module = build(**options).to(device)
            matrix = DEGENERATE[name].to(device, copy=True).requires_grad_()
            module(matrix, mask).scores.sum().backward()
            assert all(value.grad.isfinite().all() for value in (matrix, *module.parameters()))


@every_module
@torch.no_grad()
def test_a_new_learned_module_is_the_classic_one(build):
    classic, learned = build(iterations=5), build(iterations=5, learn=BOTH)
    assert not list(classic.parameters())
    assert list(learned.parameters())
    assert torch.equal(learned(MATRIX.float()).scores, classic(MATRIX.float()).scores)


def test_steps_stay_in_range_whatever_the_optimiser_does():
    acos = BUILDERS["acos"](iterations=4, learn=("steps",))
    for parameter in acos.parameters():
        parameter.data = 1e6 * torch.randn_like(parameter)
    threshold, lam, relaxation = acos.pursuit.steps(MATRIX)
    step, penalty, momentum = acos.steps(MATRIX)
    assert all((value > 0).all() for value in (threshold, lam, relaxation, step, penalty, momentum))
    assert (relaxation < 2).all()
    assert (momentum < 1).all()
    assert acos(MATRIX).scores.isfinite().all()


def test_a_learned_row_sketch_goes_on_picking_rows():
    sacos = perturbed(BUILDERS["sacos"](learn=("sketch",)))
    assert (sacos.first_operators(14)[0].count_nonzero(1) == 1).all()


def saved_bytes(module, matrix):
    sizes = {}

    def note(tensor):
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loss = module(matrix).scores.sum()
    return sum(sizes.values()), torch.autograd.grad(loss, [matrix, *module.parameters()])


def test_checkpointing_saves_memory_and_keeps_the_gradients(plain_torch):
    matrix = planted_matrix(20, 200, 3, 10, noise=0.1, dtype=torch.float64).matrix.requires_grad_()
    (plain, expected), (checkpointed, gradients) = (
        saved_bytes(OutlierPursuit(iterations=40, learn=("steps",), checkpoint=on), matrix)
        for on in (False, True)
    )
    assert checkpointed < plain / 5
    torch.testing.assert_close(gradients, expected)


@pytest.mark.parametrize("compiled", [False, True])
def test_checkpointing_keeps_the_gradients_of_both_steps_under_a_mask(compiled):
    data = planted_matrix(8, 30, 1, 2, noise=0.05, observed=0.9, dtype=torch.float64)
    depths = {"iterations": 2 if compiled else 12, "ista_iterations": 2 if compiled else 23}
    gradients = []
    for checkpoint in (False, True):
        options = {"sketch": "rows", "ridge": 1e-3, "learn": ("steps", "sketch"), **depths}
        acos = ACOS(8, 6, 15, checkpoint=checkpoint, **options).double()
        matrix = data.matrix.clone().requires_grad_()
        traced = compiled and checkpoint
        call = torch.compile(acos, fullgraph=True, backend="aot_eager") if traced else acos
        loss = call(matrix, data.mask).scores.square().sum()
        gradients.append(torch.autograd.grad(loss, [matrix, *acos.parameters()]))
    assert gradients[0][0].any()
    torch.testing.assert_close(*gradients)


def test_a_second_derivative_through_eigh_is_an_error():
    matrix = MATRIX.clone().requires_grad_()
    scores = BUILDERS["soft"](iterations=2)(matrix).scores
    (gradient,) = torch.autograd.grad(scores.sum(), matrix, create_graph=True)
    with pytest.raises(RuntimeError, match="spectral='matmul'"):
        gradient.square().sum().backward()


@pytest.mark.parametrize("checkpoint", [False, True])
def test_the_matmul_route_has_second_derivatives(checkpoint):
    matrix = MATRIX.clone().requires_grad_()
    products = BUILDERS["matmul"](iterations=2, checkpoint=checkpoint)
    assert torch.autograd.gradgradcheck(lambda x: products(x).scores, matrix, fast_mode=True)


def test_a_call_in_inference_mode_does_not_break_a_later_backward():
    acos = ACOS(6, 5, 9, columns=10, seed=123)
    with torch.inference_mode():
        acos(MATRIX)
    matrix = MATRIX.clone().requires_grad_()
    acos(matrix).scores.sum().backward()
    assert matrix.grad.any()

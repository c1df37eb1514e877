"""Compilation, export, precision settings, and what a GPU needs, checked without one."""

import copy
import io

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchacos import (
    ACOS,
    SACOS,
    CompressivePCP,
    OutlierPursuit,
    PrincipalComponentPursuit,
    planted_matrix,
)
from torchacos.vision import OutlierAttention, Saliency

BOTH = ("steps", "sketch")
DATA = planted_matrix(12, 60, 2, 4, batch=2, noise=0.05, observed=0.9)
MATRIX = planted_matrix(12, 60, 2, 4, batch=2, noise=0.05).matrix


def attention(**options):
    layer = OutlierAttention(12, 6, iterations=2, **options)
    torch.nn.init.ones_(layer.gain)
    return layer


FIXED = {"iterations": 2, "learn": BOTH, "column_rate": 0.5}
CASES = {
    "pursuit": (lambda: OutlierPursuit(iterations=2, learn=("steps",)), (MATRIX,)),
    "sacos": (lambda: SACOS(12, 6, **FIXED), (MATRIX,)),
    "masked": (lambda: SACOS(12, 8, sketch="rows", energy=0.9, **FIXED), (MATRIX, DATA.mask)),
    "acos": (lambda: ACOS(12, 6, 0.5, ista_iterations=3, **FIXED), (MATRIX,)),
    "fft": (lambda: ACOS(12, 6, 30, ista_iterations=3, compression="fft", **FIXED), (MATRIX,)),
    "pcp": (lambda: PrincipalComponentPursuit(iterations=2, learn=("steps",)), (MATRIX,)),
    "compressive": (lambda: CompressivePCP(12, 6, 0.7, iterations=3, learn=BOTH), (MATRIX,)),
    "scorer": (lambda: SACOS(12, 6, center=True, ridge=0.01).fit(MATRIX[0]), (MATRIX,)),
    "attention": (attention, (MATRIX.view(2, 12, 6, 10),)),
}


def output(result):
    return getattr(result, "scores", result)


def outputs_and_gradients(module, first, *rest):
    first = first.clone().requires_grad_()
    values = output(module(first, *rest))
    parameters = [parameter for _, parameter in sorted(module.named_parameters())]
    return values, torch.autograd.grad(values.square().sum(), [first, *parameters])


def assert_like_eager(traced, module, inputs):
    got, expected = (outputs_and_gradients(each, *inputs) for each in (traced, module))
    torch.testing.assert_close(got, expected, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("name", CASES)
def test_one_whole_graph_with_the_outputs_and_gradients_of_eager_mode(name, device):
    torch.compiler.reset()
    module, inputs = CASES[name][0]().to(device), [part.to(device) for part in CASES[name][1]]
    # Generating code takes a minute a module, so only one goes that far.
    backend = "inductor" if name == "attention" else "aot_eager"
    assert_like_eager(torch.compile(module, fullgraph=True, backend=backend), module, inputs)


@pytest.mark.parametrize("name", ["sacos", "acos"])
def test_a_compiled_detector_serves_any_number_of_columns(name):
    torch.compiler.reset()
    module = CASES[name][0]()
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    for matrix in (MATRIX, MATRIX[..., :50], MATRIX[:1, :, :41]):
        torch.testing.assert_close(compiled(matrix).scores, module(matrix).scores)


def test_detectors_with_other_settings_compile_in_one_process():
    torch.compiler.reset()
    for rate, share, seed in ((0.5, 0.5, 0), (0.4, 0.6, 1)):
        module = ACOS(12, 6, share, column_rate=rate, seed=seed, iterations=1, ista_iterations=1)
        compiled = torch.compile(module, fullgraph=True, backend="eager")
        torch.testing.assert_close(compiled(MATRIX).scores, module(MATRIX).scores)


@pytest.mark.parametrize("name", CASES)
def test_export(name):
    module, inputs = CASES[name][0](), CASES[name][1]
    program = torch.export.export(module, inputs)
    assert_like_eager(program.module(), module, inputs)
    torch.export.save(program, stored := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(stored.getvalue())).module()
    torch.testing.assert_close(output(loaded(*inputs)), output(module(*inputs)))


@pytest.mark.parametrize("name", CASES)
def test_meta_tensors_have_no_values_to_read(name):
    module, inputs = CASES[name][0]().to("meta"), [part.to("meta") for part in CASES[name][1]]
    values, gradients = outputs_and_gradients(module, *inputs)
    assert values.is_meta
    assert gradients[0].shape == inputs[0].shape


def can_fake_cuda():
    try:
        with FakeTensorMode():
            return torch.backends.cuda.is_built() and torch.empty(1, device="cuda")[None].is_cuda
    except RuntimeError:  # older releases of torch ask the driver
        return False


@pytest.mark.skipif(not can_fake_cuda(), reason="this build of torch cannot fake CUDA here")
@pytest.mark.parametrize("name", [*CASES, "paper", "objects", "defects"])
def test_fake_cuda_tensors_meet_no_cpu_tensor(name):
    preset = lambda: Saliency.from_preset(name, iterations=2), [torch.empty(2, 3, 40, 50)]
    build, inputs = CASES.get(name, preset)
    module = build()
    with FakeTensorMode(), torch.no_grad():
        state = [*module.named_parameters(), *module.named_buffers()]
        fake = {key: torch.empty(x.shape, dtype=x.dtype, device="cuda") for key, x in state}
        inputs = tuple(torch.empty(x.shape, dtype=x.dtype, device="cuda") for x in inputs)
        assert output(torch.func.functional_call(module, fake, inputs)).is_cuda


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.add(function.overloadpacket.__name__)
        return result


MATMUL = {"iterations": 3, "ridge": 1e-3, "spectral": "matmul"}
CAPTURABLE = [SACOS(12, 6, **MATMUL), ACOS(12, 6, 30, ista_iterations=3, **MATMUL)]
GRAPHED = [
    *CAPTURABLE,
    SACOS(12, 6, iterations=3),
    ACOS(12, 6, 30, iterations=3, ista_iterations=3),
]


@pytest.mark.parametrize("module", CAPTURABLE)
def test_the_matmul_route_calls_nothing_that_waits_for_the_host(module):
    module, matrix = copy.deepcopy(module).to("meta"), MATRIX.to("meta")
    module(matrix)
    with Recorder() as recorder:
        module(matrix)
    waiting = ("eigh", "svd", "check_errors", "scalar_dense", "nonzero", "lift_fresh")
    assert "bmm" in recorder.names
    assert not [name for name in recorder.names if any(part in name for part in waiting)]


@pytest.mark.parametrize("module", GRAPHED)
def test_a_cuda_graph_replays_the_forward_pass(module, device):
    if device.type != "cuda":
        pytest.skip("needs a GPU")
    module, matrix = copy.deepcopy(module).to(device), MATRIX.to(device)
    expected = module(matrix.flip(0)).scores
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        scores = module(matrix).scores
    matrix.copy_(matrix.flip(0))
    graph.replay()
    torch.testing.assert_close(scores, expected)


@pytest.mark.parametrize(
    "module", [OutlierPursuit(), SACOS(12, 6, lam=0.6), ACOS(12, 6, 30, lam=0.6)]
)
@pytest.mark.filterwarnings("ignore:the noise in")
def test_autocast_and_tf32_change_nothing_and_are_left_as_they_were(module, device):
    matrix = MATRIX.to(device)
    expected = module(matrix).scores
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            scores = module(matrix).scores
            assert torch.is_autocast_enabled(device.type)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(scores, expected, atol=1e-4, rtol=1e-4)

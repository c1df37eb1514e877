"""The GPU's route, checked without a GPU: interpreted, compiled, and on tensors with no values."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchacos import SACOS, OutlierPursuit, planted_matrix
from torchacos._core import draws
from torchacos._kernels import route
from torchacos._operators import linear
from torchacos.vision import OutlierAttention, Saliency, _images

needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="needs Triton")
MATRIX = planted_matrix(12, 60, 2, 4, batch=2, noise=0.05).matrix


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.largest_float64 = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.append(f"{function.namespace}.{function.overloadpacket.__name__}")
        if getattr(result, "dtype", None) == torch.float64:
            self.largest_float64 = max(self.largest_float64, result.numel())
        return result


@needs_triton
def test_the_kernels_match_plain_torch_in_the_interpreter():
    script = Path(__file__).with_name("interpreted.py")
    subprocess.run([sys.executable, script], check=True, env=os.environ | {"TRITON_INTERPRET": "1"})


@needs_triton
@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize("name", ["eigh", "pursue"])
def test_the_kernels_compile(name, architecture, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = getattr(gpu._kernels(), name)
    fixed = {"SIZE": 32} | (
        {"ADAPTIVE": architecture == 80, "WIDTH": gpu.STRIP} if name == "pursue" else {}
    )
    kinds = dict.fromkeys(("rows", "columns", "layers"), "i32") | dict.fromkeys(
        ("allowance", "low", "high"), "fp32"
    )
    kinds |= dict.fromkeys(fixed, "constexpr")
    signature = {
        each: kinds.get(each, "*fp64" if name == "eigh" else "*fp32") for each in kernel.arg_names
    }
    source = triton.compiler.ASTSource(kernel, signature, fixed)
    built = triton.compile(
        source, GPUTarget("cuda", architecture, 32), {"num_warps": gpu.warps(32)}
    )
    assert f"sm_{architecture}" in built.asm["ptx"]
    assert "tf32" not in built.asm["ptx"]
    assert built.metadata.shared <= 48 * 1024


@needs_triton
@pytest.mark.parametrize("name", ["objects", "defects", "attention", "sacos"])
def test_fixed_depth_calls_nothing_that_waits_or_is_not_deterministic(name):
    own = {
        "attention": lambda: OutlierAttention(3, residual=True),
        "sacos": lambda: SACOS(90, 8, iterations=2),
    }
    module = own.get(name, lambda: Saliency.from_preset(name))().to("meta")
    images = torch.empty(2, 3, 90, 120, device="meta", requires_grad=True)
    module(images.detach())
    with Calls() as calls:
        result = module(images)
        getattr(result, "scores", result).sum().backward()
    assert "torchacos.gpu_eigh" in calls.names
    banned = ("linalg", "scalar_dense", "nonzero", "lift_fresh", "median", "kthvalue", "_aa")
    assert not {call for call in calls.names if any(part in call for part in banned)}


@needs_triton
@pytest.mark.parametrize("fault", [lambda *_: 1 / 0, lambda data, *_: (data, data[:, 0, 0], None)])
def test_a_kernel_that_fails_its_check_warns_once_and_steps_aside(fault, monkeypatch):
    expected = OutlierPursuit()(MATRIX).scores
    monkeypatch.setenv("TORCHACOS_KERNELS", "triton")
    monkeypatch.setattr(route, "_verdicts", {})
    monkeypatch.setattr(gpu, "pursue", fault)
    monkeypatch.setattr(gpu, "eigh", lambda gram: (gram[:, 0], gram))
    with pytest.warns(RuntimeWarning, match="plain torch takes its place") as caught:
        found = [OutlierPursuit()(MATRIX).scores for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(found, [expected] * 2, atol=5e-3, rtol=0)


@needs_triton
def test_solving_to_a_tolerance_reads_from_the_device_once(monkeypatch):
    def pursue(data, lam, schedule, settings):
        return torch.ops.torchacos.pursue(data, None, lam, schedule, settings)

    monkeypatch.setenv("TORCHACOS_KERNELS", "triton")
    monkeypatch.setattr(route, "_verdicts", {})
    monkeypatch.setattr(gpu, "pursue", pursue)  # stand-ins that need no interpreter
    monkeypatch.setattr(gpu, "eigh", lambda gram: torch.ops.aten._linalg_eigh(gram))
    sacos, matrix = SACOS(30, 10, columns=100), planted_matrix(30, 300, 3, 10, batch=2).matrix
    sacos(matrix)
    with Calls() as calls:
        sacos(matrix)
    assert sum("scalar_dense" in call or "nonzero" in call for call in calls.names) == 1


def test_shrinking_by_products_is_torchs_antialiasing():
    images = torch.rand(1, 2, 301, 77)
    expected = torch.nn.functional.interpolate(images, (16, 100), mode="bilinear", antialias=True)
    torch.testing.assert_close(_images.shrink_by_products(images, 16, 100), expected)


def test_what_a_graph_has_captured_outlives_the_cache(monkeypatch):
    constant = draws.device_constants(lambda size: (torch.zeros(size).numpy(),))
    with monkeypatch.context() as patch:
        patch.setattr(draws, "is_capturing", lambda _: True)
        (captured,) = constant(torch.device("cpu"), torch.float32, 1)
    others = [constant(torch.device("cpu"), torch.float32, size)[0] for size in range(2, 150)]
    assert constant(torch.device("cpu"), torch.float32, 1)[0] is captured
    assert constant(torch.device("cpu"), torch.float32, 2)[0] is not others[0]


def test_allowing_tf32_makes_no_float64_copy_of_the_input(monkeypatch, plain_torch):
    monkeypatch.setattr(linear, "_WIDENED_ENTRIES", 10_000)
    matrix = planted_matrix(100, 1000, 2, 4).matrix
    torch.set_float32_matmul_precision("medium")
    try:
        with Calls() as calls:
            SACOS(100, 5)(matrix)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert 0 < calls.largest_float64 <= matrix.numel() / 10

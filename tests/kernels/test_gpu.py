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
from torchacos._base import draws
from torchacos._kernels import cuda, first_use
from torchacos._operators import images as _images
from torchacos._operators import linear
from torchacos.vision import OutlierAttention, Saliency

from .census import census

# As measured, with how often each waits for the device.
LAUNCHES = {
    "paper": (36, 1),
    "paper, TF32": (36, 1),
    "paper-acos": (96, 1),
    "objects": (194, 0),
    "defects": (489, 0),
    "SACOS, ten layers": (40, 0),
    "SACOS, to tolerance": (78, 1),
    "ACOS, ten layers": (99, 0),
    "learned steps": (152, 0),
    "OutlierAttention": (140, 0),
}
SLACK = 1.05  # for the operators that torch's releases split or join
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
@pytest.mark.parametrize(
    "test", ["each_kernel_passes_its_check", "whole_models_agree", "checked_after_the_main_thread"]
)
def test_in_the_interpreter(test):
    command = [sys.executable, "-m", "tests.kernels.interpreted", test]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert test != "checked_after_the_main_thread" or done.stdout == "True\n", done.stderr


@needs_triton
@pytest.mark.parametrize("name", LAUNCHES)
def test_the_launches_do_not_grow(name):
    found, (launches, waits) = census(name, 2), LAUNCHES[name]
    assert found.launched.total() <= SLACK * launches
    assert found.waits == waits
    assert found.float64 == 0
    assert name != "paper" or census(name, 3).launched == found.launched


@needs_triton
@pytest.mark.parametrize(("preset", "most"), [("objects", 6), ("paper", 9)])
def test_an_image_of_another_size_adds_few_launches(preset, most):
    few, more = (census(f"{preset}, mixed sizes", batch).launched.total() for batch in (3, 5))
    assert 0 < (more - few) / 2 <= most


@needs_triton
@pytest.mark.parametrize("name", ["objects", "defects", "attention", "sacos"])
def test_fixed_depth_calls_nothing_that_waits_or_is_not_deterministic(name):
    own = {
        "attention": lambda: OutlierAttention(3, residual=True),
        "sacos": lambda: SACOS(90, 8, iterations=2),
    }
    module = own.get(name, lambda: Saliency.from_preset(name))().to("meta")
    images = torch.empty(2, 3, 90, 120, device="meta", requires_grad=True)
    for _ in range(2):  # the first fills the caches
        with Calls() as calls:
            result = module(images)
            getattr(result, "scores", result).sum().backward()
    assert "torchacos.gpu_pursue" in calls.names
    banned = (
        "linalg_eig",
        "linalg_s",
        "linalg_inv",
        "linalg_check",
        "scalar_dense",
        "nonzero",
        "lift_fresh",
        "median",
        "kthvalue",
        "_aa",
    )
    assert not {call for call in calls.names if any(part in call for part in banned)}


@needs_triton
@pytest.mark.parametrize("fault", [lambda *_, **__: 1 / 0, lambda *_, **__: None])
def test_a_kernel_that_fails_its_check_warns_once_and_falls_back(fault, monkeypatch):
    expected = OutlierPursuit()(MATRIX).scores
    monkeypatch.setenv("TORCHACOS_KERNELS", "triton")
    monkeypatch.setattr(first_use, "_verdicts", {})
    for module in (cuda.solvers, cuda.safeguards):
        monkeypatch.setattr(module, "launch", fault)
    with pytest.warns(RuntimeWarning, match="plain torch takes its place") as caught:
        found = [OutlierPursuit()(MATRIX).scores for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(found, [expected] * 2, atol=5e-3, rtol=0)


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

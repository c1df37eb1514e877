"""How often the GPU's route makes the host wait, counted on CPU tensors that hold real values."""

from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchacos import OutlierPursuit, PrincipalComponentPursuit, planted_matrix
from torchacos._base import runtime
from torchacos._kernels import first_use

from .census import WAITING, allowing_tf32, launches


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))

    def count(self, names):
        return sum(name in names for name in self.names)


READING = WAITING | {"item", "is_nonzero", "linalg_eigh"}
EIGH = {"linalg_eigh", "_linalg_eigh"}


@contextmanager
def on_a_gpu(monkeypatch, triton):
    monkeypatch.setenv("TORCHACOS_KERNELS", "triton")
    monkeypatch.setattr(first_use, "_has_triton", lambda: triton)
    with mock.patch.object(torch.Tensor, "is_cpu", False), Calls() as calls:
        yield calls


def test_without_triton_outlier_pursuit_waits_fewer_than_ten_times(monkeypatch):
    matrix = planted_matrix(20, 240, 3, 10, batch=4, noise=0.05).matrix
    expected = OutlierPursuit()(matrix)
    with on_a_gpu(monkeypatch, triton=False) as calls:
        found = OutlierPursuit()(matrix)
    assert 0 < calls.count(READING) < 10
    torch.testing.assert_close(found.objective, expected.objective, rtol=2e-4, atol=0)


@pytest.mark.parametrize("noise", [None, "auto"])
def test_the_lean_pursuit_serves_a_batch_with_few_waits(noise, monkeypatch):
    """With Triton the eigenproblems, one an iteration, are a kernel that does not wait."""
    planted = planted_matrix(200, 200, 4, 0, batch=2, errors=0.05, noise=0.05 if noise else 0)
    with on_a_gpu(monkeypatch, triton=False) as calls:
        found = PrincipalComponentPursuit(noise=noise)(planted.matrix)
    iterations = calls.count(EIGH)
    assert 0 < iterations <= 60
    assert calls.count(READING - EIGH) <= iterations
    assert (found.low_rank - planted.low_rank).norm() < 0.02 * planted.low_rank.norm()


def test_under_tf32_outlier_pursuit_keeps_its_kernel(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(first_use, "passes_check", lambda *_: True)
    with on_a_gpu(monkeypatch, triton=True) as calls, allowing_tf32(True), launches():
        OutlierPursuit(iterations=10)(torch.randn(2, 20, 240))
    assert "gpu_pursue" in calls.names


@pytest.mark.parametrize(
    ("generation", "dtype"), [(6, None), (7, torch.float16), (9, torch.bfloat16)]
)
def test_a_backbone_gets_the_half_precision_that_the_card_has(generation, dtype, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (generation, 0))
    assert runtime.half_precision_of(torch.device("cuda")) == dtype


def test_the_first_check_on_a_gpu_says_once_that_it_compiles(monkeypatch, capsys):
    monkeypatch.setattr(first_use, "_verdicts", {})
    monkeypatch.setattr(first_use, "find_problem", lambda *_: "")
    monkeypatch.setattr(first_use, "is_capturing", lambda _: False)
    assert all(first_use.passes_check(name, torch.device("cuda"), 16, False) for name in "ab")
    assert capsys.readouterr().err.count("compiles") == 1

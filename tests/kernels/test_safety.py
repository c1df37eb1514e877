"""No input makes a kernel read past a buffer, hang, or spoil another sample."""

import os
import random
import signal
import subprocess
import sys
import warnings
from functools import partial

import pytest
import torch

from torchacos import ACOS, SACOS, OutlierPursuit, PrincipalComponentPursuit, planted_matrix
from torchacos.vision import EdgeAware, GreyPatches, Saliency
from torchacos.vision.features import PixelEvidence

from .test_native import pytestmark  # noqa: F401


def tensor(draw, *shape, misshapen):
    """In any layout. With ``misshapen``, it sometimes has a wrong size or dimension."""
    shape = list(shape)
    if misshapen and draw.random() < 0.3:
        shape[draw.randrange(len(shape))] = draw.choice([0, 1, 2, 5])
    if misshapen and draw.random() < 0.1:
        shape.insert(draw.randrange(len(shape)), 1)
    order, steps = draw.sample(range(len(shape)), len(shape)), draw.choices([1, 1, 2], k=len(shape))
    whole = torch.rand(
        [shape[at] * steps[at] for at in order],
        dtype=draw.choice([torch.float32] * 3 + [torch.float64]),
    )
    whole = whole.permute([order.index(at) for at in range(len(shape))])
    values = whole[tuple(slice(None, None, step) for step in steps)]
    return values[:1].expand_as(values) if draw.random() < 0.1 else values


def calls(draw, misshapen):
    drawn = partial(tensor, draw, misshapen=misshapen)
    batch, rows, columns = draw.randint(1, 3), draw.randint(2, 40), draw.randint(1, 150)
    matrix = drawn(batch, rows, columns)
    mask = draw.choice([None, drawn(batch, rows, columns) < 0.9])
    images = drawn(batch, draw.choice([1, 3]), draw.randint(1, 90), draw.randint(1, 90))
    images = draw.choice([images, (255 * images).to(torch.uint8)])
    scores, phi = drawn(batch, 1, draw.randint(1, 12), 9), tensor(draw, 7, 100, misshapen=False)
    size, preset = draw.randint(1, rows), draw.choice(["paper", "objects", "defects"])
    return [
        lambda: OutlierPursuit(iterations=2)(matrix, mask).scores,
        lambda: PrincipalComponentPursuit(iterations=2)(matrix, mask).scores,
        lambda: SACOS(rows, size, sketch="rows", iterations=2, ridge=0.01)(matrix, mask).scores,
        lambda: ACOS(rows, size, 9, iterations=2, ridge=0.01)(matrix).scores,
        lambda: GreyPatches().sketched(images, phi)[0],
        lambda: EdgeAware()(scores, images),
        lambda: PixelEvidence()(scores, images),
        lambda: Saliency.from_preset(preset)(images),
    ]


def with_kernels(setting, call, monkeypatch):
    monkeypatch.setenv("TORCHACOS_KERNELS", setting)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call()


@pytest.mark.parametrize("seed", range(25))
def test_any_sound_shape_and_stride_gets_the_answer_of_plain_torch(seed, monkeypatch):
    for call in calls(random.Random(seed), misshapen=False):
        answer, expected = (with_kernels(each, call, monkeypatch) for each in ("on", "off"))
        assert answer.isfinite().all()
        torch.testing.assert_close(
            answer, expected, atol=0.02 * expected.abs().max() + 1e-4, rtol=0
        )


@pytest.mark.parametrize("seed", range(20))
def test_a_wrong_shape_is_refused_by_a_check_or_answered_as_by_plain_torch(seed, monkeypatch):
    def outcome(setting, call):
        try:
            answer = with_kernels(setting, call, monkeypatch)
        except ValueError as error:
            return str(error)
        return answer.shape, bool(answer.isfinite().all())

    for call in calls(random.Random(seed), misshapen=True):
        assert outcome("on", call) == outcome("off", call)


def test_shapes_that_would_read_past_a_buffer_are_refused():
    images = torch.rand(4, 3, 80, 80)
    for call in (
        lambda: PixelEvidence()(torch.rand(1, 1, 8, 8), images),
        lambda: GreyPatches().sketched(images[:, :2], torch.rand(20, 100)),
        lambda: EdgeAware()(torch.rand(4, 1, 1, 8, 8), images),
        lambda: EdgeAware()(torch.rand(4, 1, 0, 8), images),
    ):
        with pytest.raises(ValueError, match="expected"):
            call()


def test_subnormal_input_scales_the_scores():
    matrix = planted_matrix(30, 300, 3, 10).matrix
    found, expected = SACOS(30, 10)(matrix * 1e-40).scores, SACOS(30, 10)(matrix).scores
    torch.testing.assert_close(found.double() * 1e40, expected.double(), atol=0.02, rtol=0)


@pytest.mark.parametrize("width", [50, 63, 101, 243])
@pytest.mark.filterwarnings("ignore::torchacos.RankWarning", "ignore::torchacos.DataWarning")
def test_repeats_count_once_wherever_they_stand(width):
    columns = planted_matrix(30, 101, 3, 4, noise=0.01).matrix[:, :10]
    detector = SACOS(30, 8, column_rate=1.0)
    found = detector(columns.repeat(1, 25)[:, :width]).scores[:10]
    expected = detector(columns.repeat(1, 3)).scores[:10]
    torch.testing.assert_close(found, expected, atol=0.01 * expected.max(), rtol=0)


@pytest.mark.parametrize("kernels", ["on", "off"])
def test_a_nan_sample_leaves_the_steps_gradients_as_without_it(kernels, monkeypatch):
    monkeypatch.setenv("TORCHACOS_KERNELS", kernels)
    matrix = planted_matrix(30, 300, 3, 10, batch=3, noise=0.05).matrix
    matrix[0, 0, 7] = torch.nan
    model = SACOS(30, 10, iterations=3, learn=("steps",))
    found, expected = (
        torch.autograd.grad(model(each).scores[-2:].sum(), list(model.parameters()))
        for each in (matrix, matrix[1:])
    )
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def started(code):
    command = [sys.executable, "-c", f"import resource, signal, torch, torchacos\n{code}"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_ctrl_c_ends_a_solve_that_would_take_hours():
    with started(
        "signal.signal(signal.SIGALRM, signal.default_int_handler)\n"
        "solve, matrix = torchacos.OutlierPursuit(iterations=100_000), torch.rand(64, 32, 5000)\n"
        "torchacos.OutlierPursuit(iterations=1)(matrix); signal.alarm(1); solve(matrix)"
    ) as process:
        try:
            assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.send_signal(signal.SIGKILL)


@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="the sanitizer holds on to freed memory")
def test_idle_threads_take_no_memory():
    with started(
        "for threads in 2, 32:\n"
        "    torch.set_num_threads(threads)\n"
        "    torchacos.OutlierPursuit(iterations=1)(torch.rand(2, 20, 100_000))\n"
        "    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    ) as process:
        few, many = map(int, process.communicate()[0].split())
    assert many < 1.4 * few

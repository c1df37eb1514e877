"""A tuned constant stands once: when it changes, the kernel and its plain torch change alike."""

import inspect
import re
import sys
import warnings
from pathlib import Path

import pytest
import torch

import torchacos
from torchacos import ACOS, SACOS, OutlierPursuit, planted_matrix
from torchacos._base import tuning
from torchacos._kernels.cpu import native
from torchacos._safeguards.clustered import clustered_outliers
from torchacos.vision import EdgeAware, GreyPatches, Saliency

from .test_native import pytestmark  # noqa: F401

PACKAGE = Path(torchacos.__file__).parent
NOISY = planted_matrix(30, 300, 3, 9, batch=4, noise=0.05).matrix
IMAGES = torch.rand(1, 3, 48, 64, generator=torch.Generator().manual_seed(0))


def fused(matrix=NOISY, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = SACOS(30, 10, energy=0.9, **{"column_rate": 0.5} | options)(matrix)
    counts = torch.tensor([len(caught), result.outliers.sum()])
    return torch.cat([result.objective / matrix.abs().max(), counts])


def with_repeats(value, count):
    matrix = NOISY.clone()
    matrix[..., :count] = value * matrix[..., -1:]
    return fused(matrix)


def unfinished(**options):
    """A solve that stops early shows every step that it took."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ACOS(30, 10, 80, energy=0.9, **options)(NOISY).scores


def masked():
    observed = torch.arange(300 * 30).view(30, 300) % 7 > 1
    return OutlierPursuit(tolerance=0.05)(NOISY, observed.expand_as(NOISY)).objective


def cluster():
    sample = planted_matrix(10, 100, 2, 0, noise=0.01).matrix
    sample[:, :8] = torch.linspace(-1, 1, 10)[:, None] + 0.1 * sample[:, 8:16]
    basis = torch.linalg.svd(sample).U[:, 3:]
    return clustered_outliers(sample, basis @ basis.T, torch.tensor(3)).float()


def refined():
    return EdgeAware(30)(IMAGES[:, :1, :6, :8], IMAGES / 4 + torch.linspace(0, 1, 64))


def evidence():
    return Saliency.from_preset("defects").evidence(3 * IMAGES[:, :1, :9, :9], IMAGES).log()


CUES = [name for name in vars(tuning) if re.search("^CUE_|^SURROUND_|_BLUR$", name)]
CUES += ["GRAIN_CELL", "GRAIN_FLOOR", "GRAIN_GAIN", "SCORE_KNEE", "ODDS_ROOT"]
CHANGES = {
    "MAD_TO_DEVIATION": (0.1, fused),
    "MAX_DEFAULT_LAM": (0.1, fused),
    "ADMM_REVIEW_PERIOD": (7, lambda: fused(tolerance=0.3)),
    "BY_COLUMN": (tuning.BY_COLUMN._replace(first_threshold=0.5), lambda: fused(tolerance=0.02)),
    "BY_MASKED_COLUMN": (tuning.BY_MASKED_COLUMN._replace(first_threshold=0.01), masked),
    "MIN_COHERENCE": (14.0, lambda: with_repeats(1, 200)),
    "MAX_REPEAT_SIZE": (0.1, lambda: with_repeats(2, 60)),
    "MIN_VARIED_SHARE_BY_ENERGY": (0.1, lambda: fused(NOISY + 60)),
    "MIN_VARIED_SHARE": (0.99, lambda: fused(NOISY * torch.logspace(0, 1, 30)[:, None])),
    "ISTA_TOLERANCE": (2.0, lambda: unfinished(penalty=0.1)),
    "ISTA_FIRST_PENALTY": (0.8, lambda: unfinished(max_iterations=20)),
    "ISTA_SETTLED_MOVE": (0.01, lambda: unfinished(max_iterations=20)),
    "ISTA_PENALTY_FALL": (0.8, lambda: unfinished(max_iterations=20)),
    "ISTA_MOMENTUM_DELAY": (30, lambda: unfinished(max_iterations=20)),
    "ISTA_REVIEW_PERIOD": (9, lambda: unfinished(max_iterations=20)),
    "UNUSED_DIRECTION": (1e-4, cluster),
    "CLUSTER_MAJORITY": (0.99, cluster),
    "MIN_CLUSTER_COORDINATE": (20.0, cluster),
    "MIN_COLUMNS_PER_DIRECTION": (60, cluster),
    "GREEN_LUMA": (0.1, lambda: GreyPatches()(IMAGES)),
    "LIKE_COLOUR": (0.6, refined),
    "SPREAD_SCALES": (2, refined),
    "GUIDED_WINDOW": (3.0, refined),
    "GUIDED_FLAT_VARIANCE": (0.1, refined),
    **{name: (3 * getattr(tuning, name), evidence) for name in CUES},
}


@pytest.fixture
def retune(monkeypatch):
    def change(name, value):
        for module in list(sys.modules.values()):
            if getattr(module, "__name__", "").startswith("torchacos") and name in vars(module):
                monkeypatch.setattr(module, name, value)
        native.tuned_constants.cache_clear()

    yield change
    monkeypatch.undo()
    native.tuned_constants.cache_clear()


@pytest.mark.parametrize("name", CHANGES)
def test_the_kernel_follows_a_change_as_plain_torch_does(name, retune, monkeypatch):
    value, compute = CHANGES[name]
    before = compute()
    retune(name, value)
    by_kernel = compute()
    monkeypatch.setenv("TORCHACOS_KERNELS", "off")
    by_torch = compute()
    change = (by_torch - before).abs().max()
    assert change > 1e-3, "this input does not show the constant"
    assert (by_kernel - by_torch).abs().max() < 0.05 * change


def sources(pattern):
    return {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob(pattern)}


def test_every_constant_that_the_native_kernels_ask_for_exists():
    asked = set(re.findall(r'"([A-Z][A-Z_]+)"', "".join(sources("*.h").values())))
    assert len(asked) > 40
    assert asked <= vars(tuning).keys()


def test_every_constant_is_used_by_a_kernel_and_by_plain_torch():
    kernels = sources("*.h") | sources("_kernels/**/*.py")
    plain = sources("*.py")
    plain = {path: plain[path] for path in plain.keys() - kernels.keys() if path.stem != "tuning"}
    for texts in (kernels, plain):
        words = set(re.findall(r"\w+", "".join(texts.values())))
        chosen = re.findall(r"\w+", inspect.getsource(tuning.admm_tuning))
        words.update(chosen if "admm_tuning" in words else ())
        assert [name for name in vars(tuning) if name.isupper() and name not in words] == []

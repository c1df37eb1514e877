"""Fixtures for the tests and the docstrings' examples."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from PIL import Image

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--device", help="cpu or cuda; default: cuda if there is one")


def pytest_configure() -> None:
    if "PYTEST_XDIST_WORKER" in os.environ:  # the workers, and what they start, share the cores
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


@pytest.fixture
def plain_torch(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("TORCHACOS_KERNELS", "off")


@pytest.fixture
def device(request: pytest.FixtureRequest) -> torch.device:
    default = "cuda" if torch.cuda.is_available() else "cpu"
    return torch.device(request.config.getoption("--device") or default)


@pytest.fixture(autouse=True)
def _seeded() -> Iterator[None]:
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture
def mask_folder(tmp_path: Path) -> Path:
    """Six 60×80 pictures of a speckled red square on green stripes, with their masks."""
    stream, root = np.random.RandomState(0), tmp_path / "data"
    for name in ("images", "masks"):
        (root / name).mkdir(parents=True)
    for index in range(6):
        stripes = 0.6 + 0.2 * np.sin(np.arange(80) / 2 + index) + stream.normal(0, 0.01, (60, 80))
        image, mask = stripes[..., None] * [0.4, 0.9, 0.5], np.zeros((60, 80), dtype=bool)
        top, left = stream.randint(12, 28), stream.randint(12, 48)
        mask[top : top + 20, left : left + 20] = True
        image[mask] = stream.uniform(0.5, 1, (400, 1)) * [1, 0.3, 0.2]
        Image.fromarray((255 * image).astype(np.uint8)).save(root / "images" / f"{index}.png")
        Image.fromarray(mask).save(root / "masks" / f"{index}.png")
    return root

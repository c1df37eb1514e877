"""``torchacos inspect``, with a small untrained backbone."""

import csv
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from transformers import Dinov2Config, Dinov2Model

from torchacos._cli import main
from torchacos._media.writing.outputs import viewable
from torchacos._media.writing.report import encode_report
from torchacos.vision.inspection._files import Inspection

from ..scenes import washers


def backbone(folder, seed=0):
    torch.manual_seed(seed)
    config = Dinov2Config(hidden_size=32, num_hidden_layers=2, num_attention_heads=2, patch_size=7)
    Dinov2Model(config).save_pretrained(folder)
    return str(folder)


def write(folder, count=20, seed=0):
    folder.mkdir()
    for at, image in enumerate(washers(count, seed=seed)[0]):
        Image.fromarray(viewable(image)).save(folder / f"{at}.png")
    return str(folder)


def table(out):
    with (out / "scores.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def inspect(tmp_path):
    flags = ["--backbone", backbone(tmp_path / "network"), "--pixels", "20000"]
    return lambda folder, out, *more: main(
        ["inspect", folder, "--out", str(tmp_path / out), *flags, *map(str, more)]
    )


def test_a_folder_is_ranked_despite_a_broken_file(tmp_path, inspect, capsys):
    today = write(tmp_path / "today")
    (tmp_path / "today/broken.png").write_bytes(b"no picture")
    assert inspect(today, "a", "--scores") == 1
    assert "broken.png" in capsys.readouterr().err
    rows = table(tmp_path / "a")
    assert len(rows) == 20 and rows == sorted(rows, key=lambda row: -float(row["score"]))
    assert {Path(row["file"]).stem for row in rows if row["flagged"] == "1"} == {"9", "19"}
    with Image.open(tmp_path / "a/9.png") as found:
        assert found.size == (128, 128)
    assert np.load(tmp_path / "a/scores/9.npy").max() > np.load(tmp_path / "a/scores/8.npy").max()
    assert (tmp_path / "a/report.html").read_text().count("data:image/jpeg") == 20


@pytest.mark.parametrize("flag", ["--model", "--reference"])
def test_one_folders_fit_judges_other_parts(tmp_path, inspect, flag):
    today, tomorrow = write(tmp_path / "today"), write(tmp_path / "tomorrow", 10, 1)
    if flag == "--model":
        assert inspect(today, "a", "--save", tmp_path / "fit.pt") == 0
    assert inspect(tomorrow, "b", flag, tmp_path / "fit.pt" if flag == "--model" else today) == 0
    flagged = [row["file"] for row in table(tmp_path / "b") if row["flagged"] == "1"]
    assert flagged == [str(tmp_path / "tomorrow/9.png")]


def test_a_saved_fit_is_plain_data_and_refuses_another_backbone(tmp_path, inspect, capsys):
    parts = write(tmp_path / "parts", 6)
    assert inspect(parts, "a", "--save", tmp_path / "fit.pt") == 0
    assert torch.load(tmp_path / "fit.pt", weights_only=True)["torchacos"]["task"] == "Inspector"
    other = ["--model", tmp_path / "fit.pt", "--backbone", backbone(tmp_path / "other", 1)]
    assert inspect(parts, "b", *other) == 1
    assert "another backbone" in capsys.readouterr().err


def test_another_folders_results_and_a_users_file_are_kept(tmp_path, inspect):
    first, second = write(tmp_path / "first", 6), write(tmp_path / "second", 6, 1)
    assert inspect(first, "out") == inspect(first, "out") == 0
    before, notes = table(tmp_path / "out"), tmp_path / "notes.pt"
    notes.write_text("mine")
    assert inspect(second, "out") == inspect(second, "new", "--save", notes) == 1
    assert table(tmp_path / "out") == before and notes.read_text() == "mine"
    assert inspect(second, "out", "--overwrite") == 0 and table(tmp_path / "out") != before


def test_messages_name_the_remedy(tmp_path, inspect, capsys, monkeypatch):
    few = write(tmp_path / "few", 3)
    assert inspect(few, "out") == inspect(few, "out", "--backbone", few) == 1
    monkeypatch.setitem(sys.modules, "safetensors", None)
    assert inspect(few, "out") == 1
    assert re.search(r"too few.*offline.*\[deep\]", capsys.readouterr().err, re.DOTALL)


def test_a_long_report_is_small_and_names_stay_text():
    ranking = [(f"<script>{at}.png", 2 - at / 10**4) for at in range(10**4)]
    page = encode_report(ranking, {ranking[0][0]: b"jpeg"}, 1.9, ["<script>"]).decode()
    assert "<script" not in page and page.count("&lt;script&gt;") == 10**4 + 1
    assert "1,001 of 10,000" in page and len(page) < 2e6


def test_overwrite_spares_the_reference(tmp_path, inspect):
    returns, stock = write(tmp_path / "returns", 6), write(tmp_path / "stock", 6, 1)
    before = (tmp_path / "stock/0.png").read_bytes()
    assert inspect(returns, "stock", "--reference", stock, "--overwrite") == 1
    assert (tmp_path / "stock/0.png").read_bytes() == before


@pytest.mark.parametrize("save", ["parts", "parts/0.png", "parts/0.png/fit.pt", "out/scores.csv"])
def test_a_save_that_cannot_work_is_refused_before_the_fit(save, tmp_path, inspect, monkeypatch):
    monkeypatch.setattr(Inspection, "fit", lambda *_, **__: pytest.fail("it fitted first"))
    assert (
        inspect(write(tmp_path / "parts", 6), "out", "--overwrite", "--save", tmp_path / save) == 1
    )

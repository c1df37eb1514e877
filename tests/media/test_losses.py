"""Nothing of the user's is replaced, and nothing is skipped that is not done."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from torchacos._cli import main
from torchacos._media.writing.destination import Destination
from torchacos._media.writing.provenance import Stamp
from torchacos.vision import Saliency

FIRST = Path(__file__).parents[1] / "fixtures/format-1/written"
LAST = FIRST.parents[1] / "release-0.2.0"
EVERYTHING = "--masks", "--json", "--scores", "--overlays"
OUTPUTS = "0.png", "masks/0.png", "overlays/0.png", "json/0.json", "scores/0.npy"


@pytest.fixture
def saliency(mask_folder, tmp_path, capsys):
    def call(*flags, source=mask_folder / "images/0.png"):
        status = main(
            ["saliency", str(source), "--out", str(tmp_path / "out"), "--preset", "paper", *flags]
        )
        return status, "".join(capsys.readouterr())

    return call


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write_own(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".png":
        Image.new("L", (80, 60)).save(path)
    elif path.suffix == ".npy":
        np.save(path, np.ones((6, 8), "f4"))
    else:
        path.write_text(
            json.dumps((json.loads(path.read_text()) if path.exists() else {}) | {"label": "cat"})
        )


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("among_ours", [False, True])
def test_a_users_file_stops_the_run_before_it_starts(saliency, name, among_ours, tmp_path):
    if among_ours:
        assert saliency(*EVERYTHING)[0] == saliency(*EVERYTHING)[0] == 0
    write_own(tmp_path / "out" / name)
    before = contents(tmp_path)
    status, said = saliency(*EVERYTHING)
    assert (status, name in said, "--overwrite" in said) == (1, True, True)
    assert contents(tmp_path) == before
    assert saliency(*EVERYTHING, "--overwrite")[0] == saliency(*EVERYTHING)[0] == 0


def test_the_first_releases_outputs_are_ours(saliency, tmp_path):
    shutil.copytree(FIRST, tmp_path / "out")
    assert "1 written" in saliency("--skip-existing")[1]
    assert saliency(*EVERYTHING)[0] == 0
    assert all(
        (tmp_path / "out" / name).read_bytes() != (FIRST / name).read_bytes() for name in OUTPUTS
    )


def test_only_the_same_input_with_the_same_settings_is_skipped(saliency, mask_folder, tmp_path):
    def skipped(*flags, **source):
        return "1 already done" in saliency("--skip-existing", *flags, **source)[1]

    assert [skipped(), skipped(), skipped("--masks"), skipped("--masks")] == [False, True] * 2
    assert not skipped("--masks", "--threshold", "0.3")
    assert not skipped("--preset", "objects")
    shutil.copy(mask_folder / "images/1.png", mask_folder / "images/0.png")
    assert [skipped("--preset", "objects") for _ in range(2)] == [False, True]
    first, other = (tmp_path / "out/0.png").read_bytes(), mask_folder / "masks/0.png"
    assert [skipped(source=other) for _ in range(2)] == [False, True]
    assert (tmp_path / "out/0.png").read_bytes() == first
    assert (tmp_path / "out/0.png.png").is_file()


def test_outputs_reach_the_disk_before_they_take_their_names(saliency, monkeypatch):
    flushed, was_flushed, rename = set(), [], os.replace

    def note_and_rename(old, new):
        was_flushed.append(os.stat(old).st_ino in flushed)
        rename(old, new)

    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.add(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(os, "replace", note_and_rename)
    assert saliency(*EVERYTHING)[0] == 0
    assert was_flushed == [True] * 5


def test_a_batch_that_runs_out_of_memory_is_halved(saliency, mask_folder, monkeypatch):
    sizes, analyse = [], Saliency.analyse

    def cramped(model, images):
        sizes.append(len(images))
        if len(images) > 2:
            raise torch.OutOfMemoryError
        return analyse(model, images)

    monkeypatch.setattr(Saliency, "analyse", cramped)
    assert "6 written" in saliency(source=mask_folder / "images")[1]
    assert sorted(sizes) == [1, 1, 2, 2, 3, 3, 6]


def test_the_demo_keeps_a_users_picture(tmp_path):
    write_own(tmp_path / "scene.png")
    before = contents(tmp_path)
    assert main(["demo", "--out", str(tmp_path)]) == 1
    assert contents(tmp_path) == before


def test_another_photograph_of_the_same_name_takes_another(saliency, mask_folder, tmp_path):
    saliency("--masks")
    before = contents(tmp_path / "out")
    for _ in range(2):
        assert saliency("--masks", source=mask_folder / "masks/0.png")[0] == 0
    after = contents(tmp_path / "out")
    assert before.items() < after.items() and len(after) == 4
    saliency("--overwrite", source=mask_folder / "masks/0.png")
    assert contents(tmp_path / "out")[tmp_path / "out/0.png"] != before[tmp_path / "out/0.png"]


def test_cutouts_and_an_ignored_region(saliency, mask_folder, tmp_path):
    Image.fromarray(np.tile(np.arange(80) < 20, (60, 1))).save(ignore := tmp_path / "ignore.png")
    saliency()
    assert "1 written" in saliency("--skip-existing", "--ignore", str(ignore))[1]
    saliency("--cutouts", "--ignore", str(ignore))
    photograph, levels, cutout = (
        np.array(Image.open(path))
        for path in (
            mask_folder / "images/0.png",
            tmp_path / "out/0.png",
            tmp_path / "out/cutouts/0.png",
        )
    )
    assert levels.any() and not levels[:, :20].any()
    assert (cutout[..., 3] == levels).all()
    assert (cutout[levels == 255, :3] == photograph[levels == 255]).all()


def visible_contents(folder):
    return {content for path, content in contents(folder).items() if path.name[0] != "."}


def test_an_edited_pictures_earlier_results_move_aside(saliency, mask_folder, tmp_path):
    saliency(*EVERYTHING)
    before = contents(tmp_path / "out")
    shutil.copy(mask_folder / "images/1.png", mask_folder / "images/0.png")
    status, said = saliency(*EVERYTHING)
    (aside,) = (tmp_path / "out/earlier").iterdir()
    assert status == 0 and str(aside) in said
    for name in OUTPUTS:
        assert (aside / name).read_bytes() == before[tmp_path / "out" / name]
        assert (tmp_path / "out" / name).read_bytes() != before[tmp_path / "out" / name]
    assert "moved" not in saliency(*EVERYTHING)[1]


def test_a_file_that_appears_during_the_run_stays(saliency, tmp_path, monkeypatch):
    analyse = Saliency.analyse

    def while_the_user_saves(model, images):
        (tmp_path / "out/0.png").write_text("the user's")
        return analyse(model, images)

    monkeypatch.setattr(Saliency, "analyse", while_the_user_saves)
    status, said = saliency()
    assert status == 1 and "0.new1.png" in said
    assert (tmp_path / "out/0.png").read_text() == "the user's"
    assert np.array(Image.open(tmp_path / "out/0.new1.png")).shape == (60, 80)


def test_of_runs_that_race_for_a_name_one_takes_it_and_none_loses_its_result(tmp_path):
    def run(number):
        with Destination(tmp_path) as destination:
            try:
                stamp = Stamp(f"place{number}", f"content{number}", command="inspect")
                destination.write(tmp_path / "scores.csv", b"%d" % number, stamp)
            except ValueError:
                return None
        return b"%d" % number

    with ThreadPoolExecutor(8) as pool:
        winners = list(filter(None, pool.map(run, range(16))))
    assert winners == [(tmp_path / "scores.csv").read_bytes()]
    assert len(visible_contents(tmp_path)) == 16


@pytest.mark.parametrize("through_a_link", [False, True])
def test_overwrite_spares_the_ignored_mask(saliency, through_a_link, tmp_path):
    (tmp_path / "out").mkdir()
    Image.fromarray(np.tile(np.arange(80) < 20, (60, 1))).save(mask := tmp_path / "out/0.png")
    (link := tmp_path / "link.png").symlink_to(mask)
    before = mask.read_bytes()
    status, said = saliency("--overwrite", "--ignore", str(link if through_a_link else mask))
    assert (status, "input" in said, mask.read_bytes()) == (1, True, before)


def test_a_rerun_clears_what_a_killed_run_left_but_not_a_live_runs_files(saliency, tmp_path):
    (tmp_path / "out/masks").mkdir(parents=True)
    dead = ".torchacos-00ff.part", "masks/.torchacos-ab-12.part", ".torchacos-ab.lock"
    with Destination(tmp_path) as live, live.writing(tmp_path / "out/a.csv", Stamp()) as partial:
        for path in (partial, *(tmp_path / "out" / name for name in dead)):
            path.touch()
        assert saliency()[0] == 0
        assert set(contents(tmp_path / "out")) == {tmp_path / "out/0.png", partial}


def test_earlier_outputs_are_no_inputs_unless_there_is_nothing_else(mask_folder, tmp_path, capsys):
    def written(source, out):
        assert main(["saliency", str(source), "--out", str(out), "--preset", "paper"]) == 0
        return int(capsys.readouterr().out.split()[0])

    images = mask_folder / "images"
    assert written(images, images / "maps") == written(images, tmp_path / "again") == 6
    assert written(images / "maps", tmp_path / "maps of maps") == 6


@pytest.mark.parametrize("out", ["saliency", "inspect"])
def test_the_last_releases_stamps_tell_the_commands_apart(saliency, out, tmp_path):
    shutil.copytree(LAST / "written" / out, tmp_path / "out")
    before = (tmp_path / "out/0.png").read_bytes()
    assert saliency(source=LAST / "parts/0.png")[0] == 0
    assert (before in visible_contents(tmp_path / "out")) == (out == "inspect")

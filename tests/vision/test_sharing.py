"""Models and pictures as users hand them round: by name, by path, and as PIL images."""

import shutil
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from huggingface_hub import constants
from PIL import Image
from torch.utils.data import DataLoader

from torchacos._cli import main
from torchacos.training import SaliencyTask
from torchacos.vision import Saliency

from ..cli.test_inspect import backbone
from ..training.test_checkpoints import fitted

ORIENTATION = 0x0112


def as_cached(folder, name, cache, monkeypatch):
    """Put a folder into the hub's cache under a name, and keep the hub itself out of it."""
    entry, commit = cache / f"models--{name.replace('/', '--')}", "a" * 40
    shutil.copytree(folder, entry / "snapshots" / commit)
    (entry / "refs").mkdir()
    (entry / "refs/main").write_text(commit)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(cache))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)


def test_a_shared_model_loads_by_its_name_in_python_and_in_the_command(
    mask_folder, tmp_path, monkeypatch
):
    model, picture = (
        Saliency.from_preset("paper", sketch_size=7, seed=3),
        mask_folder / "images/0.png",
    )
    model.threshold = 0.3
    model.save_pretrained(tmp_path / "shared")
    as_cached(tmp_path / "shared", "someone/maps", tmp_path / "cache", monkeypatch)
    loaded = Saliency.from_pretrained("someone/maps")
    assert loaded.threshold == 0.3 and torch.equal(loaded(picture), model(picture))
    flags = "--checkpoint", "someone/maps", "--out", str(tmp_path / "maps")
    assert main(["saliency", str(picture), *flags]) == 0
    written = np.array(Image.open(tmp_path / "maps/0.png")) / 255
    assert np.abs(written - model(picture)[0].numpy()).max() < 0.01


def test_a_shared_model_follows_the_hub_and_outlasts_it(tmp_path, monkeypatch):
    model = Saliency.from_preset("paper")
    model.save_pretrained(tmp_path / "old")
    as_cached(tmp_path / "old", "someone/maps", tmp_path / "cache", monkeypatch)
    newer = tmp_path / "cache/models--someone--maps/snapshots" / ("b" * 40)
    model.threshold = 0.3
    model.save_pretrained(newer)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda _, name, revision: newer / name)
    assert Saliency.from_pretrained("someone/maps").threshold == 0.3
    monkeypatch.setattr("huggingface_hub.hf_hub_download", Mock(side_effect=TimeoutError))
    assert Saliency.from_pretrained("someone/maps").threshold == 0.5


def test_a_cached_backbone_loads_with_no_hub_and_a_damaged_one_is_named(tmp_path, monkeypatch):
    folder = backbone(tmp_path / "network")
    as_cached(folder, "someone/small", tmp_path / "cache", monkeypatch)
    origin = Saliency.from_preset("objects-deep", backbone="someone/small").features.origin
    assert origin["revision"] == "a" * 40
    weights = tmp_path / "network/model.safetensors"
    weights.write_bytes(weights.read_bytes()[:5000])
    with pytest.raises(OSError, match=r"^[^\n]*damaged[^\n]*$"):
        Saliency.from_preset("objects-deep", backbone=folder)


def test_a_pil_image_is_turned_upright_as_its_file_is(mask_folder, tmp_path):
    exif = Image.Exif()
    exif[ORIENTATION] = 6
    with Image.open(mask_folder / "images/0.png") as upright:
        upright.rotate(90, expand=True).save(tmp_path / "turned.png", exif=exif)
    model = Saliency.from_preset("objects")
    expected = model(mask_folder / "images/0.png")
    with Image.open(tmp_path / "turned.png") as turned:
        torch.testing.assert_close(model(turned), expected)
    torch.testing.assert_close(model(tmp_path / "turned.png"), expected)


@pytest.mark.parametrize("background", [None, "#336699"])
def test_a_cutout_is_the_picture_that_the_command_writes(mask_folder, tmp_path, background):
    picture = mask_folder / "images/0.png"
    flags = ["--background", background] if background else []
    assert (
        main(["saliency", str(picture), "--cutouts", "--out", str(tmp_path / "out"), *flags]) == 0
    )
    (written,) = (tmp_path / "out/cutouts").iterdir()
    cutout = np.array(Saliency.from_preset("objects").cutout(picture, background))
    assert np.array_equal(cutout, np.array(Image.open(written)))
    assert (cutout[0, 0, :3].tolist() == [0x33, 0x66, 0x99]) if background else cutout[0, 0, 3] < 9


def test_a_trained_segmenter_sees_a_frame_however_it_is_handed_on(tmp_path):
    pixels = np.zeros((120, 160, 3), np.uint8)
    pixels[20:-20] = np.random.default_rng(0).integers(60, 255, (80, 160, 3))
    Image.fromarray(pixels).save(picture := tmp_path / "letterbox.png")
    task = SaliencyTask("objects-hq", backbone=backbone(tmp_path / "network"), pretrained=False)
    assert not task.eval().model(picture)[:, :20].any()

    images = torch.rand(2, 3, 40, 40)
    run = fitted(task.train(), DataLoader([(image, image[:1] > 0.5) for image in images], 2))
    run.save_checkpoint(checkpoint := tmp_path / "trained.ckpt")
    task.model.save_pretrained(tmp_path / "shared")
    whole = task.eval().model(torch.from_numpy(pixels).permute(2, 0, 1))
    assert whole[:, :20].all()
    for model in (
        task.model,
        SaliencyTask.load_from_checkpoint(checkpoint).eval().model,
        Saliency.from_checkpoint(checkpoint),
        Saliency.from_pretrained(tmp_path / "shared"),
    ):
        torch.testing.assert_close(model(picture), whole)

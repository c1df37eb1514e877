"""``torchacos finetune``, with a small untrained backbone."""

import re

import numpy as np
import pytest
import torch
from PIL import Image

from torchacos._cli import main
from torchacos.training import _finetune
from torchacos.vision import MaskFolder, Saliency

from .test_inspect import backbone


def write_strips(root, count=8):
    """Long grey strips, most with two dark specks, and with a void band in their masks."""
    random = np.random.default_rng(0)
    for name in ("images", "masks"):
        (root / name).mkdir(parents=True)
    for index in range(count):
        image, mask = random.normal(150, 6, (60, 500)), np.zeros((60, 500), np.uint8)
        for top, left in random.integers([5, 30], [50, 490], (2 if index % 4 else 0, 2)):
            image[top : top + 5, left : left + 5], mask[top : top + 5, left : left + 5] = 40, 1
        if index % 4:
            image[:, :20], mask[:, :20] = 40, 255
        Image.fromarray(image.astype(np.uint8)).save(root / f"images/{index}.png")
        Image.fromarray(mask).save(root / f"masks/{index}.png")
    return root


@pytest.fixture
def finetune(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_finetune, "_VIEWS", 24)
    monkeypatch.setattr("torchacos.training._views._WINDOW_CELLS", 6)
    network = backbone(tmp_path / "network")

    def call(folder, steps, *more):
        flags = "--out", tmp_path / "model.ckpt", "--steps", steps, "--backbone", network, *more
        return main(["finetune", str(folder), *map(str, flags)]), "".join(capsys.readouterr())

    return call


@pytest.mark.parametrize("head", ["subspaces", "convolution"])
def test_tiny_defects_in_strips_are_learned_and_the_checkpoint_serves(
    finetune, tmp_path, capsys, head
):
    folder, model = write_strips(tmp_path / "strips"), str(tmp_path / "model.ckpt")
    status, said = finetune(folder, 60, "--head", head)
    before, after = map(float, re.findall(r"max_f=([\d.]+)", said))
    assert status == 0 and before < 0.2 and after > 0.7
    assert (tmp_path / "model.ckpt").stat().st_size < 1e6
    assert np.array(Image.open(tmp_path / "model-held-out.png")).std() > 10
    assert main(["evaluate", str(folder), "--checkpoint", model]) == 0
    assert float(re.findall(r"max_f=([\d.]+)", capsys.readouterr().out)[0]) > 0.7
    assert (
        main(
            [
                "saliency",
                str(folder / "images"),
                "--checkpoint",
                model,
                "--out",
                str(tmp_path / "maps"),
            ]
        )
        == 0
    )
    assert np.array(Image.open(tmp_path / "maps/0.png")).max() < 128  # a sound strip
    loaded = Saliency.from_checkpoint(model)
    assert f"threshold={loaded.threshold:g}," in said
    loaded.save_pretrained(tmp_path / "shared")
    strip = folder / "images/1.png"
    torch.testing.assert_close(Saliency.from_pretrained(tmp_path / "shared")(strip), loaded(strip))
    if head == "convolution":
        export = "--out", str(tmp_path / "model.onnx"), "--size", "60", "100"
        assert main(["export", "--checkpoint", model, *export]) == 0


def test_each_file_is_decoded_once(finetune, tmp_path, monkeypatch):
    read = []

    def image_for(folder, index, honest=MaskFolder.image_for):
        read.append(index)
        return honest(folder, index)

    monkeypatch.setattr(MaskFolder, "image_for", image_for)
    assert finetune(write_strips(tmp_path / "strips"), 1)[0] == 0
    assert sorted(read) == list(range(8))


def test_another_backbone_is_refused_by_name(finetune, mask_folder, tmp_path):
    finetune(mask_folder, 1)
    other = backbone(tmp_path / "other", seed=1)
    with pytest.raises(ValueError, match=r"trained on the backbone .*network.*other weights"):
        Saliency.from_checkpoint(tmp_path / "model.ckpt", backbone=other)


def test_a_model_that_got_worse_is_saved_as_it_started(
    finetune, mask_folder, tmp_path, monkeypatch
):
    def wreck(task, *_):
        task.model.refinement.detail.bias.data.fill_(-1e3)
        task.model.weighting.prior.data.fill_(7)

    def score(model, *rest, honest=_finetune.score):
        result = honest(model, *rest)
        return result._replace(figures={"max_f": 0.1 if model.weighting.prior.any() else 0.2})

    monkeypatch.setattr(_finetune, "fit", wreck)
    monkeypatch.setattr(_finetune, "score", score)
    status, said = finetune(mask_folder, 1)
    assert status == 0 and "as it started" in said
    assert not Saliency.from_checkpoint(tmp_path / "model.ckpt").weighting.prior.any()


def test_what_cannot_work_is_refused_before_training(finetune, mask_folder, tmp_path):
    (tmp_path / "model.ckpt").write_text("the user's")
    assert finetune(mask_folder, 1)[0] == 1
    (tmp_path / "model.ckpt").unlink()
    status, said = finetune(write_strips(tmp_path / "strips", 2), 1)
    assert status == 1 and "it takes two" in said


def test_the_scale_follows_the_masks():
    def cell(size, side):
        target = torch.zeros(1, *size)
        target[:, 10 : 10 + side, 10 : 10 + side] = 1
        return _finetune.choose_cell([_finetune.survey(target, target)])

    assert (cell((300, 400), 100), cell((300, 400), 4), cell((440, 4000), 400)) == (None, 14, 20)
    assert cell((200, 400), 4) == 10


def test_few_labels_and_photographs_keep_the_subspaces():
    marked, sound = _finetune.Survey((300, 400), 3.0), _finetune.Survey((300, 400), 0.0)
    assert _finetune.choose_head([marked] * 10, 14) == "convolution"
    assert _finetune.choose_head([marked] * 9 + [sound] * 9, 14) == "subspaces"
    assert _finetune.choose_head([marked] * 10, None) == "subspaces"

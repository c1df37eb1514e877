"""The preset small-targets, the verdict on maps, and sharing a model."""

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.metrics import average_precision_score

from torchacos._cli import main
from torchacos._cli.demo.scenes import night_sky
from torchacos.training import SaliencyTask
from torchacos.vision import Saliency
from torchacos.vision._verdict import Verdict

FRAME, AIRCRAFT = night_sky()[0][:1], night_sky()[1][None]
MODEL = Saliency.from_preset("small-targets")


def judged(maps, mask=AIRCRAFT):
    return Verdict().add(maps, mask)


def test_it_finds_each_target_and_nothing_else_at_any_gain_and_depth():
    narrow = (20_000 + 900 * FRAME).to(torch.uint16)
    for maps in MODEL([FRAME, narrow, 1e-6 * FRAME - 5e-6]):
        assert judged(maps)[1:] == (3, 3, 0)
        assert judged(maps).iou > 0.6


def test_a_frame_with_no_target_stays_empty():
    frames = [FRAME[:, :, 110:220], torch.rand(1, 100, 150), torch.ones(1, 9, 70), FRAME[:, :1, :1]]
    assert all(maps.max() < 0.5 for maps in MODEL(frames))


def test_a_large_frame_has_the_same_targets():
    def mirrored(values):
        wide = torch.cat([values, values.flip(2), values], 2)
        return torch.cat([wide, wide.flip(1)], 1)

    assert judged(MODEL(mirrored(FRAME)), mirrored(AIRCRAFT))[1:] == (18, 18, 0)


def test_dark_targets_are_an_option():
    dark, both = (Saliency.from_preset("small-targets", targets=each) for each in ("dark", "both"))
    assert judged(MODEL(1 - FRAME)).found == 0
    torch.testing.assert_close(dark(1 - FRAME), MODEL(FRAME), atol=0.02, rtol=0)
    assert all(judged(maps).found == 3 for maps in both(torch.stack([FRAME, 1 - FRAME])))


def test_it_reads_no_value():
    maps = Saliency.from_preset("small-targets")(torch.empty(2, 1, 90, 500, device="meta"))
    assert maps.shape == (2, 1, 90, 500)


def test_the_trained_form_starts_as_the_preset_and_has_gradients_in_all_its_parts():
    task = SaliencyTask("small-targets")
    maps = task.model(FRAME)
    torch.testing.assert_close(maps, MODEL(FRAME), atol=0.02, rtol=0)
    maps.sum().backward()
    moved = " ".join(name for name, each in task.named_parameters() if each.grad.any())
    assert all(part in moved for part in ("steps", "shrinkage", "prox", "refinement"))
    assert sum(each.numel() for each in task.parameters()) < 50_000


def save(path, values):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray((255 * values[0]).byte().numpy()).save(path)


def test_finetune_learns_a_convention_and_its_model_can_be_shared(tmp_path):
    wider = torch.nn.functional.max_pool2d(AIRCRAFT.float(), 3, 1, 1)
    for at in range(5):
        save(tmp_path / f"images/{at}.png", FRAME[:, 10 * at :, :200])
        save(tmp_path / f"masks/{at}.png", wider[:, 10 * at :, :200])
    out = tmp_path / "model.ckpt"
    flags = "--preset", "small-targets", "--steps", "25"
    assert main(["finetune", str(tmp_path), *flags, "--out", str(out)]) == 0
    trained = Saliency.from_checkpoint(out)
    verdict = Verdict(trained.threshold)
    assert trained.threshold != 0.5
    assert verdict.add(trained(FRAME), wider).iou > judged(MODEL(FRAME), wider).iou + 0.1

    trained.save_pretrained(tmp_path / "shared")
    picture = tmp_path / "images/0.png"
    flags = "--checkpoint", str(tmp_path / "shared"), "--masks", "--cutouts"
    assert main(["saliency", str(picture), *flags, "--out", str(tmp_path / "out")]) == 0
    mask = np.array(Image.open(tmp_path / "out/masks/0.png")) > 0
    assert (mask == (trained(picture)[0] >= trained.threshold).numpy()).all()
    cutout = np.array(Image.open(tmp_path / "out/cutouts/0.png"))
    assert np.abs(np.array(trained.cutout(picture))[..., 3].astype(int) - cutout[..., 3]).max() <= 1
    assert trained.cutout(picture, "#102030").getpixel((0, 0)) == (16, 32, 48, 255)


def test_the_verdict_counts_regions_and_agrees_with_scikit_learn():
    target = torch.zeros(1, 20, 20)
    target[0, 2:4, 2:4] = target[0, 10:12, 10:12] = 1
    maps = torch.randint(100, (1, 20, 20)) / 255
    maps[0, 2:4, 2:3] = maps[0, 17, 17] = 1
    verdict = Verdict()
    assert verdict.add(maps, target) == (2 / 9, 2, 1, 1)
    expected = average_precision_score(target.flatten(), maps.flatten())
    assert verdict.summary()["pixel_ap"] == pytest.approx(expected)


def test_a_large_jpeg_has_the_map_of_its_whole_decoding(tmp_path):
    canvas = Image.new("RGB", (2400, 1600), (60, 110, 70))
    canvas.paste((220, 60, 50), (700, 500, 1300, 1000))
    canvas.paste((50, 90, 80), (0, 0, 2400, 100))
    (exif := Image.Exif())[0x112] = 6  # turned by a quarter
    canvas.save(tmp_path / "a.jpg", exif=exif)
    assert main(["saliency", str(tmp_path / "a.jpg"), "--out", str(tmp_path / "out")]) == 0
    written = np.array(Image.open(tmp_path / "out/a.png")) / 255
    assert np.abs(written - Saliency.from_preset()(tmp_path / "a.jpg")[0].numpy()).mean() < 0.01


@pytest.mark.parametrize(("plain", "lowest", "highest"), [(0.8, 0.05, 0.8), (0.02, 0, 0.02)])
def test_a_threshold_near_zero_is_the_last_resort(plain, lowest, highest):
    maps, mask = torch.zeros(2, 1, 10, 10)
    mask[:, :6], maps[:, :4], maps[:, 4:6] = 1, 0.02, plain
    verdict = Verdict()
    verdict.add(maps, mask)
    assert lowest < verdict.best_threshold() < highest

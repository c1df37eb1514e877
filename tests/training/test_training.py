"""Lightning tasks, ``torchacos fit`` and its checkpoints."""

import csv
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from PIL import Image
from torchvision.datasets import FakeData
from torchvision.transforms.functional import to_pil_image

from torchacos import SACOS
from torchacos._cli import main
from torchacos.training import ImageData, MatrixTask, PlantedData, SaliencyTask, predict_files
from torchacos.training._task import Task
from torchacos.vision import MaskFolder, Saliency

from ..scenes import woven_scene

CONFIGS = Path(__file__).parents[2] / "configs"


def improvement(task, data, epochs=1):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = Trainer(devices=1, max_epochs=epochs, enable_checkpointing=False, **quiet)
    before = trainer.validate(task, data, verbose=False)[0]["val_loss"]
    trainer.fit(task, data)
    return before - trainer.validate(task, data, verbose=False)[0]["val_loss"]


@pytest.mark.parametrize("loss", ["labels", "objective"])
@pytest.mark.parametrize("model", ["pursuit", "sacos", "acos"])
def test_steps_learn_with_or_without_labels(model, loss):
    task = MatrixTask(
        model, loss=loss, in_features=20, sketch_size=10, iterations=3, ista_iterations=8
    )
    data = PlantedData(20, 150, rank=2, outliers=5, batch_size=4, batches=25, validation_batches=2)
    assert improvement(task, data) > (0.002 if loss == "objective" else 0.05)


def test_steps_learn_on_masked_matrices():
    task = MatrixTask("sacos", in_features=12, sketch_size=10, sketch="rows", iterations=3)
    data = PlantedData(12, 100, rank=1, outliers=5, observed=0.8, batch_size=4, batches=25)
    assert improvement(task, data) > 0.05


def test_a_sketch_learns_from_any_dataset_of_pairs(mask_folder):
    pairs = [(to_pil_image(x), to_pil_image(y.to(torch.uint8))) for x, y in MaskFolder(mask_folder)]
    task = SaliencyTask("paper", sketch_size=3, iterations=3, ridge=1e-4)
    assert improvement(task, ImageData(pairs, pairs, size=(60, 80)), epochs=15) > 0.01


def test_steps_learn_from_a_torchvision_dataset_with_no_masks():
    task = SaliencyTask("paper", learn=["steps"], loss="objective", iterations=2, learning_rate=0.1)
    images = FakeData(8, (3, 60, 80))
    assert improvement(task, ImageData(images, size=(60, 80), labelled=False), epochs=10) > 0
    with pytest.raises(ValueError, match="labelled=False"):
        improvement(task, ImageData(images))


def test_planted_data_is_new_each_epoch_and_apart_from_validation():
    data = PlantedData(10, 30, rank=2, outliers=3)
    first, second, held_out = (data._draw([0], epoch)["matrix"] for epoch in (1, 2, 0))
    assert torch.equal(first, next(iter(data.train_dataloader()))["matrix"][:1])
    assert not torch.equal(first, second)
    assert not torch.equal(first, held_out)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MatrixTask(learn=["sketch"], loss="objective"), "shrink"),
        (lambda: SaliencyTask(learn=["sketch"], loss="objective"), "shrink"),
        (lambda: SaliencyTask(learn=["feature"]), "'features'"),
        (lambda: improvement(MatrixTask(SACOS(100, 20)), PlantedData(batch_size=1)), "nothing to"),
    ],
)
def test_training_that_cannot_work_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def fit(config, root, *flags):
    where = "--trainer.default_root_dir", root, "--trainer.devices", 1
    return main(["fit", "--config", *map(str, (config, *where, *flags))])


def checkpoint(root, version=0):
    (path,) = root.glob(f"lightning_logs/version_{version}/checkpoints/*.ckpt")
    return path


SHORT = "--data.batches", 2, "--data.validation_batches", 1, "--data.batch_size", 2


def test_fit_logs_checkpoints_and_resumes(tmp_path):
    config = CONFIGS / "planted-steps.yaml"
    assert fit(config, tmp_path, *SHORT, "--trainer.max_epochs", 1) == 0
    first = checkpoint(tmp_path)
    assert fit(config, tmp_path, *SHORT, "--trainer.max_epochs", 2, "--ckpt_path", first) == 0
    stored = torch.load(checkpoint(tmp_path, 1), weights_only=True)
    assert (stored["global_step"], stored["torchacos"]["format"]) == (4, 2)
    with (tmp_path / "lightning_logs/version_1/metrics.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["epoch"], float(row["val_auc"]) > 0.9) == ("1", True)
    task = MatrixTask.load_from_checkpoint(checkpoint(tmp_path, 1))
    assert task.model.pursuit.steps.threshold.any()
    torch.testing.assert_close(task.state_dict(), stored["state_dict"])
    model = Saliency.from_checkpoint(checkpoint(tmp_path, 1))
    torch.testing.assert_close(model.detector.state_dict(), task.model.state_dict())
    scene, disc = woven_scene()
    assert model(scene[None])[0, 0][disc].mean() > 2 * model(scene[None])[0, 0][~disc].mean()


@pytest.mark.parametrize("name", ["image-sketch", "image-steps", "objects"])
def test_saliency_uses_what_each_image_config_trains(name, mask_folder, tmp_path):
    flags = "--data.train", mask_folder, "--data.size", "[60,80]", "--trainer.max_epochs", 2
    assert (
        fit(CONFIGS / f"{name}.yaml", tmp_path, *flags, "--trainer.check_val_every_n_epoch", 1) == 0
    )
    path, out = checkpoint(tmp_path), tmp_path / "out"
    assert (
        main(
            [
                "saliency",
                f"{mask_folder}/images",
                f"--out={out}",
                f"--checkpoint={path}",
                "--scores",
            ]
        )
        == 0
    )
    image, task = MaskFolder(mask_folder)[0][0][None], SaliencyTask.load_from_checkpoint(path)
    written = torch.tensor(np.load(out / "scores/0.npy"))
    torch.testing.assert_close(written, task.model.scores(image)[0, 0], atol=1e-3, rtol=1e-3)
    untrained = SaliencyTask(**task._settings).model.scores(image)
    assert not torch.allclose(Saliency.from_checkpoint(path).scores(image), untrained)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_load_with_a_byte_order_mark_and_crlf(tmp_path, encoding):
    text = "# λ\n" + (CONFIGS / "planted-steps.yaml").read_text()
    (tmp_path / "config.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert fit(tmp_path / "config.yaml", tmp_path, *SHORT, "--trainer.max_epochs", 1) == 0
    assert checkpoint(tmp_path).is_file()


@pytest.mark.parametrize("key", ["iterations", "batches", "max_epochs", "trainer"])
def test_a_misspelt_key_is_an_error(tmp_path, key, capsys):
    text = (CONFIGS / "planted-steps.yaml").read_text()
    (tmp_path / "config.yaml").write_text(text.replace(f"{key}:", f"{key}x:"))
    with pytest.raises(SystemExit, match="2"):
        fit(tmp_path / "config.yaml", tmp_path)
    assert f"{key}x" in capsys.readouterr().err


def test_a_repeated_key_is_an_error(tmp_path, capsys):
    text = (CONFIGS / "planted-steps.yaml").read_text()
    (tmp_path / "config.yaml").write_text(text + "  max_epochs: 1\n")
    assert fit(tmp_path / "config.yaml", tmp_path) == 1
    assert "'max_epochs' twice" in capsys.readouterr().err


def test_resuming_takes_the_new_learning_rate(tmp_path):
    config = CONFIGS / "planted-steps.yaml"
    assert fit(config, tmp_path, *SHORT, "--trainer.max_epochs", 1) == 0
    flags = "--ckpt_path", checkpoint(tmp_path), "--model.learning_rate", 1e-9
    assert fit(config, tmp_path, *SHORT, "--trainer.max_epochs", 2, *flags) == 0
    first, second = (MatrixTask.load_from_checkpoint(checkpoint(tmp_path, at)) for at in (0, 1))
    torch.testing.assert_close(second.state_dict(), first.state_dict(), atol=1e-6, rtol=0)


def test_ctrl_c_leaves_a_checkpoint_to_resume_from(tmp_path, monkeypatch, capsys):
    def interrupt(task, *_):
        if task.global_step == 3:
            signal.raise_signal(signal.SIGINT)

    flags = CONFIGS / "planted-steps.yaml", tmp_path, *SHORT, "--trainer.max_epochs", 3
    before = signal.getsignal(signal.SIGINT)  # ignored, in a background job
    with monkeypatch.context() as patch:
        patch.setattr(MatrixTask, "on_train_batch_start", interrupt)
        assert fit(*flags) == 130
    assert signal.getsignal(signal.SIGINT) is before
    path = capsys.readouterr().out.split("--ckpt_path ")[1].split()[0]
    assert torch.load(path, weights_only=True)["global_step"] == 4
    assert fit(*flags, "--ckpt_path", path) == 0
    assert torch.load(checkpoint(tmp_path, 1), weights_only=True)["epoch"] == 2


def test_a_users_own_config_is_kept_and_checkpoints_reach_the_disk_first(tmp_path, monkeypatch):
    text, events, rename = (CONFIGS / "planted-steps.yaml").read_text(), [], os.replace
    (config := tmp_path / "config.yaml").write_text(text)
    monkeypatch.setattr(os, "fsync", lambda _: events.append("flushed"))
    monkeypatch.setattr(
        os, "replace", lambda old, new: (events.append(Path(new).suffix), rename(old, new))
    )
    assert (
        fit(config, tmp_path, *SHORT, "--trainer.max_epochs", 1, "--trainer.logger", "false") == 0
    )
    assert config.read_text() == text
    assert events == ["flushed", ".ckpt"]


def trained(task, data, folder, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = Trainer(
        accelerator="cpu", max_epochs=1, enable_checkpointing=False, **quiet, **options
    )
    trainer.fit(task, data)
    trainer.save_checkpoint(folder / "last.ckpt")
    return trainer


def test_numpy_arguments_are_stored_plain_and_lightnings_own_are_taken(tmp_path):
    task = MatrixTask(learning_rate=np.float32(0.5), iterations=np.int64(2), sketch=np.str_("fft"))
    trained(task, PlantedData(batch_size=1, batches=1, validation_batches=1), tmp_path)
    path = tmp_path / "last.ckpt"
    assert b"numpy" not in path.read_bytes()
    (tmp_path / "hparams.yaml").write_text("learning_rate: 0.25")
    load = MatrixTask.load_from_checkpoint
    assert load(path, "cpu", tmp_path / "hparams.yaml", True).learning_rate == 0.25
    with path.open("rb") as file:
        assert (
            load(file, map_location=lambda storage, _: storage, weights_only=None).learning_rate
            == 0.5
        )
    with pytest.raises(ValueError, match="do not fit"):
        load(path, sketch_size=7)
    assert torch.equal(
        load(path, {"cuda:0": "cpu"}, strict=False, learn=["sketch"]).model.sketch,
        task.model.sketch,
    )


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed", "bf16-true", "16-true"])
def test_each_precision_trains_with_a_full_loss_and_predicts_the_same_maps(
    precision, mask_folder, monkeypatch
):
    losses, checked = [], Task._checked
    monkeypatch.setattr(
        Task, "_checked", lambda task, loss, size: losses.append(loss) or checked(task, loss, size)
    )
    images = ImageData(mask_folder, size=(60, 80), batch_size=3, augment=True)
    for task, data in (
        (
            MatrixTask("acos", iterations=2, ista_iterations=4),
            PlantedData(batch_size=1, batches=2, validation_batches=1),
        ),
        (
            SaliencyTask(
                "objects", learn=["features", "steps"], loss="overlap", learning_rate=1e-3
            ),
            images,
        ),
    ):
        trainer = trained(task, data, mask_folder, precision=precision)
        assert all(weights.isfinite().all() for weights in task.parameters())
    assert {loss.dtype for loss in losses} == {
        torch.float64 if precision == "64-true" else torch.float32
    }
    model = Saliency.from_preset("objects")
    expected = 255 * model(MaskFolder(mask_folder)[0][0][None])[0, 0]
    assert predict_files(trainer, model, [mask_folder / "images"], mask_folder / "out") == 0
    assert model.detector.sketch.dtype == torch.float32
    np.testing.assert_allclose(Image.open(mask_folder / "out/0.png"), expected, atol=1.5)


def test_two_ranks_agree_under_each_recipe(tmp_path, mask_folder):
    script = Path(__file__).with_name("two_ranks.py")
    subprocess.run([sys.executable, script, tmp_path], check=True, timeout=240, cwd=tmp_path)
    zero, one = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert not torch.equal(zero["first"], one.pop("first"))
    assert not torch.equal(zero.pop("first"), zero["state"]["sketch"])
    assert zero["gradient"].any()
    torch.testing.assert_close(zero, one)
    torch.testing.assert_close(zero["sharded"], zero["whole"], atol=1e-4, rtol=1e-3)
    assert [path.name for path in (tmp_path / "maps").iterdir()] == ["0.png"]

"""The whole Lightning loop, on the data and the models that users bring."""

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import BaseFinetuning
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import ImageFolder

from torchacos import SACOS, planted_matrix
from torchacos._cli import main
from torchacos.training import ImageData, MatrixData, MatrixTask, SaliencyTask
from torchacos.vision import MaskFolder, Saliency, ToPatchMatrix

from .test_training import CONFIGS, improvement

MATRICES = planted_matrix(12, 100, 2, 5, batch=60, noise=0.05).matrix


def trainer(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return Trainer(devices=1, enable_checkpointing=False, **quiet | {"max_epochs": 1} | options)


def image_task(**options):
    return SaliencyTask("paper", sketch_size=4, iterations=2, ridge=1e-3, **options)


@pytest.fixture
def pairs(mask_folder):
    return [(image[:], mask[:]) for image, mask in MaskFolder(mask_folder)]


@pytest.mark.parametrize("model", ["pursuit", "pcp", "sacos", "acos"])
def test_steps_learn_what_the_full_solve_gives(model):
    sizes = {"in_features": 12, "sketch_size": 8, "iterations": 3, "ista_iterations": 5}
    task = MatrixTask(model, loss="converged", **sizes)
    assert improvement(task, MatrixData(MATRICES, batch_size=6), epochs=10) > 0.1


def test_matrices_come_from_a_file_or_a_dataset_of_any_sizes(tmp_path, mask_folder):
    gapped = MATRICES.numpy().copy()
    gapped[::2, 0, 0] = np.nan
    np.save(tmp_path / "own.npy", gapped)
    photographs = ImageFolder(mask_folder, ToPatchMatrix(4))
    mixed = [*MATRICES[:4], *MATRICES[:4, :, :70]]
    for source in (tmp_path / "own.npy", photographs, TensorDataset(MATRICES), mixed):
        task = MatrixTask("pursuit", loss="converged", iterations=2)
        trainer(limit_train_batches=1).fit(task, MatrixData(source))
        assert task.model.steps.threshold.any()
    with pytest.raises(ValueError, match="ToPatchMatrix"):
        trainer().fit(task, MatrixData(ImageFolder(mask_folder)))


def test_trained_steps_load_into_a_plain_detector():
    task = MatrixTask("sacos", loss="converged", in_features=12, sketch_size=8, iterations=3)
    trainer().fit(task, MatrixData(MATRICES))
    plain = SACOS(12, 8, iterations=3)
    classic = plain(MATRICES).scores
    plain.load_state_dict(task.model.state_dict())
    torch.testing.assert_close(plain(MATRICES).scores, task(MATRICES).scores, atol=1e-3, rtol=0)
    assert not torch.allclose(plain(MATRICES).scores, classic, atol=1e-3)


FORMS = {
    "tuple with more": lambda image, mask: (image, mask[0].long(), "name.png"),
    "dict": lambda image, mask: {"pixel_values": image / 255, "mask": 255 * mask.byte(), "id": 1},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("as_lists", [False, True])
def test_every_form_of_batch_is_tested_and_predicted_alike(form, as_lists, pairs):
    def lists(items):
        if isinstance(items[0], dict):
            return {name: [item[name] for item in items] for name in items[0]}
        return tuple(zip(*items, strict=True))

    task, items = image_task(), [FORMS[form](*pair) for pair in pairs]
    loader = DataLoader(items, 3, collate_fn=lists if as_lists else None)
    (expected,) = trainer().validate(task, DataLoader(pairs, 6), verbose=False)
    (tested,) = trainer().test(task, loader, verbose=False)
    assert list(tested.values()) == pytest.approx(list(expected.values()), abs=2e-3)
    first = trainer().predict(task, loader)[0][0]
    torch.testing.assert_close(first, task(pairs[0][0]), atol=1e-3, rtol=0)


def test_ignored_pixels_count_in_no_loss_and_no_figure(pairs):
    images, masks = map(torch.stack, zip(*pairs, strict=True))
    valid, results = (torch.arange(80) < 60).expand_as(masks), []
    for beyond in (0, 1):
        batch = {"image": images, "mask": masks.float().where(valid, beyond), "valid": valid}
        for loss in ("correlation", "overlap", "segmentation"):
            loader = DataLoader([batch], None)
            results += trainer().validate(image_task(loss=loss), loader, verbose=False)
    assert results[:3] == results[3:]


def test_several_validation_loaders_keep_their_own_figures(pairs):
    inverted = [(image, ~mask) for image, mask in pairs]
    loaders = [DataLoader(pairs, 3), DataLoader(inverted, 3)]
    run = trainer()
    run.fit(image_task(), loaders[0], loaders)
    first, second = (run.callback_metrics[f"val_auc/dataloader_idx_{at}"] for at in (0, 1))
    assert first > 0.6 and first + second == pytest.approx(1, abs=1e-3)


def test_a_logger_gets_settings_and_pictures_and_a_checkpoint_the_rate_used(pairs, tmp_path):
    pictures = []

    class Showing(CSVLogger):
        def log_image(self, key, images, step):
            pictures.extend(images)

    task, run = image_task(loss=nn.L1Loss()), trainer(logger=Showing(tmp_path, "log", 0))
    task.learning_rate = 0.037  # as a tuner sets it
    run.fit(task, DataLoader(pairs, 3), DataLoader(pairs, 3))
    assert "learning_rate: 0.037" in (tmp_path / "log/version_0/hparams.yaml").read_text()
    assert len(pictures) == 1 and pictures[0].std() > 10
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert SaliencyTask.load_from_checkpoint(tmp_path / "a.ckpt").learning_rate == 0.037


def test_a_matrix_loss_may_be_a_function():
    task = MatrixTask("pursuit", loss=lambda result, batch: result.sparse.square().mean())
    assert improvement(task, MatrixData(MATRICES)) > 0
    assert trainer().predict(task, DataLoader(MATRICES, 7))[0]["scores"].shape == (7, 100)


def test_learn_beside_a_model_of_ones_own_is_obeyed_or_refused(pairs):
    features = nn.Sequential(nn.Conv2d(3, 16, 5, 4), nn.BatchNorm2d(16))
    model = Saliency(features, SACOS(16, 6, iterations=2, ridge=1e-3, learn=["sketch"]), border=1)
    before = {name: each.clone() for name, each in model.state_dict().items()}
    trainer().fit(SaliencyTask(model, learn=["sketch"]), DataLoader(pairs, 3))
    changed = [name for name, each in model.state_dict().items() if not each.equal(before[name])]
    assert changed == ["detector.sketch"]
    with pytest.raises(ValueError, match="no such weights"):
        SaliencyTask(model, learn=["steps"])


def test_fine_tuning_the_default_preset_does_it_no_harm(mask_folder):
    task, data = (
        SaliencyTask("objects", learn=["features"]),
        ImageData(mask_folder, 0.34, size=(60, 80), batch_size=1),
    )
    assert improvement(task, data, epochs=3) > 0


def test_the_command_line_validates_tests_and_predicts(tmp_path, capsys):
    np.save(tmp_path / "own.npy", MATRICES)
    flags = [f"--config={CONFIGS / 'matrix-steps.yaml'}", f"--data.source={tmp_path / 'own.npy'}"]
    flags += [f"--trainer.default_root_dir={tmp_path}", "--trainer.max_epochs=1"]
    assert main(["fit", *flags]) == 0
    flags.append(f"--ckpt_path={capsys.readouterr().out.split('checkpoint: ')[1].strip()}")
    for command, figure in ("validate", "val_loss"), ("test", "test_loss"):
        assert main([command, *flags]) == 0 and figure in capsys.readouterr().out
    assert main(["predict", *flags, f"--out={tmp_path / 'out'}"]) == 0
    (saved,) = (tmp_path / "out").glob("*.pt")
    assert torch.load(saved, weights_only=True)["prediction"]["low_rank"].shape == (6, 12, 100)


def test_a_config_can_name_a_torchvision_dataset(mask_folder, tmp_path):
    transform = {"class_path": "torchacos.vision.ToPatchMatrix", "init_args": {"size": 4}}
    arguments = {"root": str(mask_folder), "transform": transform}
    config = yaml.safe_load((CONFIGS / "matrix-steps.yaml").read_text())
    config["data"]["init_args"]["source"] = {
        "class_path": "torchvision.datasets.ImageFolder",
        "init_args": arguments,
    }
    config["trainer"] |= {"default_root_dir": str(tmp_path), "max_epochs": 1}
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(config))
    assert main(["fit", f"--config={tmp_path / 'own.yaml'}"]) == 0


def test_a_callback_can_unfreeze_the_features_later(pairs):
    class Later(BaseFinetuning):
        def freeze_before_training(self, task):
            self.freeze(task.model.features)

        def finetune_function(self, task, epoch, optimizer):
            assert torch.equal(features.weight, first) or epoch > 1
            if epoch == 1:
                self.unfreeze_and_add_param_group(task.model.features, optimizer)

    features = nn.Conv2d(3, 12, 8, 8)
    first = features.weight.detach().clone()
    detector = SACOS(12, 5, iterations=2, ridge=0.01, learn=["sketch"])
    fitting = trainer(max_epochs=3, callbacks=[Later()])
    fitting.fit(SaliencyTask(Saliency(features, detector)), DataLoader(pairs, 3))
    own, added = (group["lr"] for group in fitting.optimizers[0].param_groups)
    assert 0 < added < own and not torch.equal(features.weight, first)


def test_figures_keep_their_precision_in_bfloat16(pairs):
    def figures(precision, repeats):
        loader = DataLoader(pairs[:2] * repeats, 2)
        return trainer(precision=precision).validate(image_task(), loader, verbose=False)[0]

    once, often = figures("bf16-true", 1), figures("bf16-true", 140)
    for name in ("val_max_f", "val_auc", "val_mae", "val_iou"):
        assert often[name] == pytest.approx(once[name], abs=1e-4)


def test_a_task_takes_the_threshold_that_is_best_on_its_validation_images(pairs):
    task = image_task()
    trainer().fit(task, DataLoader(pairs, 3), DataLoader(pairs, 3))
    maps = task.model(torch.stack([image for image, _ in pairs]))
    masks = torch.stack([mask for _, mask in pairs])

    def iou(level):
        return ((maps >= level) & masks).sum() / ((maps >= level) | masks).sum()

    assert iou(task.model.threshold) >= max(map(iou, np.linspace(0.05, 0.95, 19))) - 0.01

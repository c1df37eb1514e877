"""A checkpoint holds all that was trained, and nothing that took training is replaced."""

import argparse
import signal

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader

from torchacos._cli import main
from torchacos._cli.predict import SavePredictions
from torchacos._media.writing.destination import Destination
from torchacos.training import (
    DurableCheckpointIO,
    ImageData,
    MatrixData,
    MatrixTask,
    SaliencyTask,
)
from torchacos.training._checkpoint_io import SaveOnInterrupt
from torchacos.vision import MaskFolder, Saliency

from ..cli.test_inspect import backbone

MATRICES = torch.randn(12, 6, 20, generator=torch.Generator().manual_seed(0))


def trainer(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return Trainer(accelerator="cpu", enable_checkpointing=False, **quiet, **options)


def fitted(task, data=None, epochs=1, **options):
    run = trainer(max_epochs=epochs)
    run.fit(task, data or DataLoader(MATRICES, 6), **options)
    return run


def pursuit_task():
    return MatrixTask("pursuit", iterations=2, loss="objective")


def assert_same_weights(first, second):
    torch.testing.assert_close(list(first.parameters()), list(second.parameters()))


def test_a_second_finetune_needs_overwrite(mask_folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torchacos.training._finetune._VIEWS", 5)
    out, network = tmp_path / "model.ckpt", backbone(tmp_path / "network")
    command = ["finetune", str(mask_folder), f"--out={out}", f"--backbone={network}", "--steps=1"]
    assert main(command) == 0
    first = out.read_bytes()
    assert main([*command, "--seed=1"]) == 1
    assert "--overwrite" in capsys.readouterr().err and out.read_bytes() == first
    assert main([*command, "--seed=1", "--overwrite"]) == 0
    assert out.read_bytes() != first


def test_a_command_leaves_a_checkpoint_that_is_being_saved(tmp_path):
    class Meanwhile:
        def __reduce__(self):
            with Destination(tmp_path):
                return int, ()

    DurableCheckpointIO().save_checkpoint({"other": Meanwhile()}, tmp_path / "run/last.ckpt")
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["last.ckpt"]


def test_two_interruptions_at_one_step_keep_both_checkpoints(tmp_path):
    before = signal.getsignal(signal.SIGINT)
    for _ in range(2):
        interrupt = SaveOnInterrupt()
        interrupt.asked = True
        run = trainer(max_epochs=1, default_root_dir=tmp_path, callbacks=[interrupt])
        with pytest.raises(SystemExit):
            run.fit(pursuit_task(), DataLoader(MATRICES, 6))
        signal.signal(signal.SIGINT, before)
    assert len(list(tmp_path.glob("interrupted-step=1*.ckpt"))) == 2


@pytest.mark.parametrize("place", ["memory://runs/a.ckpt", "~/a.ckpt", "file://{}/a.ckpt"])
def test_checkpoints_go_wherever_lightnings_do(place, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    place, task = place.format(tmp_path), pursuit_task()
    fitted(task).save_checkpoint(place)
    assert (tmp_path / "a.ckpt").exists() != place.startswith("memory")
    assert_same_weights(MatrixTask.load_from_checkpoint(place), task)
    with pytest.raises(TypeError, match="not on an instance"):
        task.load_from_checkpoint(place)


def test_unfrozen_weights_of_the_backbone_are_stored_and_no_others(mask_folder, tmp_path):
    task = SaliencyTask("objects-hq", backbone=backbone(tmp_path / "network"), pretrained=False)
    block = task.model.features.network.encoder.layer[-1].requires_grad_(True)
    run = fitted(task, ImageData(mask_folder, size=(60, 80)), epochs=2)
    block.requires_grad_(False)
    run.save_checkpoint(path := tmp_path / "a.ckpt")
    loaded = Saliency.from_checkpoint(path)
    assert_same_weights(loaded, task.model)
    stored = [name for name in loaded.state_dict() if name.startswith("features.")]
    assert len(stored) == len(block.state_dict())


class WithHead(MatrixTask):
    def __init__(self, gain=1.0, **options):
        super().__init__(**options)
        self.save_hyperparameters("gain")
        self.head = nn.Linear(20, 2)

    def training_step(self, batch, index):
        return self.head(self.model(batch).low_rank).square().mean()


class OwnModel(MatrixTask):
    def __init__(self, options):
        super().__init__(pursuit_task().model, loss=options.loss)
        self.save_hyperparameters({"options": options})


def test_a_subclass_comes_back_with_its_weights_and_settings(tmp_path):
    task = WithHead(gain=4.0, model="pcp", iterations=2)
    fitted(task).save_checkpoint(path := tmp_path / "a.ckpt")
    loaded = WithHead.load_from_checkpoint(path, strict=True)
    assert_same_weights(loaded, task)
    assert loaded.hparams.gain == 4
    with pytest.warns(UserWarning, match=r"head\.weight"):
        assert_same_weights(MatrixTask.load_from_checkpoint(path), task.model)
    with pytest.raises(ValueError, match=r"head\.weight"):
        MatrixTask.load_from_checkpoint(path, strict=True)


def test_a_subclass_that_builds_its_model_from_objects_loads_when_they_are_trusted(tmp_path):
    task = OwnModel(argparse.Namespace(loss="objective"))
    fitted(task).save_checkpoint(path := tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="plain values"):
        OwnModel.load_from_checkpoint(path)
    assert_same_weights(OwnModel.load_from_checkpoint(path, weights_only=False), task)


@pytest.mark.parametrize("compiled_first", [True, False])
def test_compiled_and_plain_models_share_checkpoints(compiled_first, tmp_path):
    def build(is_compiled):
        task = MatrixTask("pursuit", iterations=1, loss=lambda split, _: split.objective.mean())
        if is_compiled:
            task.model = torch.compiler.disable(task.model)  # the same wrapper, with no wait
        return task

    first, second = build(compiled_first), build(not compiled_first)
    fitted(first).save_checkpoint(path := tmp_path / "a.ckpt")
    assert_same_weights(MatrixTask.load_from_checkpoint(path), first)
    fitted(second, ckpt_path=path)
    assert_same_weights(second, first)


def predict(folder, matrices):
    np.save(folder / "own.npy", matrices)
    flags = ["--model=MatrixTask", "--model.model=pursuit", "--data=MatrixData"]
    flags += [f"--data.source={folder}/own.npy", "--data.batch_size=2", "--data.validation=0.5"]
    assert main(["predict", *flags, "--trainer.logger=false", f"--out={folder}/out"]) == 0
    return [torch.load(path) for path in (folder / "out").glob("*.pt")]


def test_predictions_name_their_matrices_and_none_is_of_an_earlier_run(tmp_path):
    for matrices in (MATRICES, MATRICES[:4] + 9):
        saved = predict(tmp_path, matrices)
        assert len(saved) == len(matrices) // 4
        for batch in saved:
            whole = batch["prediction"]["low_rank"] + batch["prediction"]["sparse"]
            torch.testing.assert_close(whole, matrices[batch["indices"]])
    assert len(list((tmp_path / "out/earlier").rglob("*.pt"))) == 3


def saved_batch(folder, task, data):
    with Destination(folder) as destination:
        trainer(callbacks=[SavePredictions(destination, "")]).predict(task, data)
    return torch.load(folder / "loader0-rank0-batch00000.pt").values()


def test_predictions_of_several_shapes_name_their_matrices(tmp_path):
    matrices = [matrix[:, : 18 + at % 3] for at, matrix in enumerate(MATRICES)]
    results, indices = saved_batch(tmp_path / "out", pursuit_task(), MatrixData(matrices, 0.5))
    for result, own in zip(results, indices, strict=True):
        expected = torch.stack([matrices[index] for index in own])
        torch.testing.assert_close(result["low_rank"] + result["sparse"], expected)


def test_predicted_maps_name_their_images(mask_folder, tmp_path):
    task, data = SaliencyTask("paper", iterations=2), ImageData(mask_folder, 0.5, size=(60, 80))
    maps, indices = saved_batch(tmp_path / "out", task, data)
    images = torch.stack([MaskFolder(mask_folder)[index][0] for index in indices])
    torch.testing.assert_close(maps, task(images), atol=2e-3, rtol=0)

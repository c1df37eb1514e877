"""Each shipped config improves what its user cares about, on data that it did not train on."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from matplotlib import cbook
from PIL import Image

from torchacos import OutlierPursuit, planted_matrix, training
from torchacos._cli import main
from torchacos._media.reading.pictures import read_picture
from torchacos.functional import singular_value_threshold
from torchacos.vision import MaskFolder, Saliency
from torchacos.vision._metrics import Quality

from ..cli.test_inspect import backbone
from .test_training import CONFIGS

PORTRAIT = read_picture(Path(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))).pixels
TESTED = [
    "planted-steps",
    "pcp-steps",
    "matrix-steps",
    "image-steps",
    "image-sketch",
    "objects",
    "objects-hq",
]


def before_and_after(name, tmp_path, capsys, *flags, **options):
    settings = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())["model"]
    given = [f"--model.{key}={value}" for key, value in options.items()]
    fixed = f"--trainer.default_root_dir={tmp_path}", "--trainer.check_val_every_n_epoch=1"
    assert main(["fit", f"--config={CONFIGS / name}.yaml", *fixed, *flags, *given]) == 0
    kind, path = (
        getattr(training, settings["class_path"]),
        capsys.readouterr().out.split("checkpoint: ")[1],
    )
    tasks = kind(**settings["init_args"] | options), kind.load_from_checkpoint(path.strip())
    return [task.model.eval().requires_grad_(False) for task in tasks]


def test_every_config_is_tested():
    assert sorted(path.stem for path in CONFIGS.glob("*.yaml")) == sorted(TESTED)


def test_planted_steps_leave_less_of_the_inliers(tmp_path, capsys):
    planted = planted_matrix(100, 1000, 5, 50, batch=8, seed=99)
    models = before_and_after("planted-steps", tmp_path, capsys, "--trainer.max_epochs=1")
    before, after = (model(planted.matrix).scores[~planted.outliers].median() for model in models)
    assert after < 0.8 * before


def test_pcp_steps_lower_the_error(tmp_path, capsys):
    planted = planted_matrix(40, 120, 3, 0, batch=8, errors=0.05, seed=99)
    models = before_and_after("pcp-steps", tmp_path, capsys, "--trainer.max_epochs=1")
    before, after = ((model(planted.matrix).low_rank - planted.low_rank).norm() for model in models)
    assert after < 0.8 * before


def test_matrix_steps_come_nearer_to_the_full_solve(tmp_path, capsys):
    matrices = planted_matrix(12, 100, 2, 5, batch=80, noise=0.05).matrix
    np.save(tmp_path / "own.npy", matrices[:70])
    models = before_and_after(
        "matrix-steps", tmp_path, capsys, f"--data.source={tmp_path / 'own.npy'}"
    )
    solved = OutlierPursuit()(matrices[70:]).low_rank
    before, after = ((model(matrices[70:]).low_rank - solved).norm() for model in models)
    assert after < 0.8 * before


def test_image_steps_come_nearer_to_the_papers_maps(tmp_path, capsys):
    corners = [(top, left) for top in range(0, 301, 60) for left in range(0, 113, 56)]
    crops = torch.stack([PORTRAIT[:, top : top + 300, left : left + 400] for top, left in corners])
    (tmp_path / "images").mkdir()
    for at, crop in enumerate(crops):
        Image.fromarray(crop.permute(1, 2, 0).numpy()).save(tmp_path / f"images/{at}.bmp")
    models = before_and_after(
        "image-steps", tmp_path, capsys, f"--data.train={tmp_path}", "--data.batch_size=2"
    )
    others = crops.flip(2).roll((5, 5), (2, 3))
    solved = Saliency.from_preset("paper")(others)
    before, after = ((model(others) - solved).abs().mean() for model in models)
    assert after < 0.8 * before


@pytest.mark.parametrize(
    ("name", "epochs"), [("image-sketch", 10), ("objects", 8), ("objects-hq", 3)]
)
def test_training_with_masks_improves_the_maps(name, epochs, mask_folder, tmp_path, capsys):
    flags = [f"--data.train={mask_folder}", f"--trainer.max_epochs={epochs}", "--data.batch_size=2"]
    flags.append("--data.views=2" if name == "objects-hq" else "--data.size=[60,80]")
    options = {"backbone": backbone(tmp_path / "network")} if name == "objects-hq" else {}
    image, mask = MaskFolder(mask_folder)[np.random.RandomState(0).permutation(6)[0]]  # held out
    errors = []
    for model in before_and_after(name, tmp_path, capsys, *flags, **options):
        quality = Quality()
        quality.add(model(image), mask)
        errors.append(quality.summary()["mae"])
    assert errors[1] < errors[0]


class Shrinking(torch.nn.Module):
    def __init__(self, level: float = 0.1):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(level))

    def forward(self, matrix):
        return singular_value_threshold(matrix, self.level.abs())


def distance(result, batch) -> torch.Tensor:
    return (result - batch["low_rank"]).abs().mean()


@pytest.mark.parametrize(
    "loss", ["labels", "{class_path: torch.nn.L1Loss}", f"{__name__}.distance"]
)
def test_fit_takes_any_module_loss_and_optimiser_by_class_path(loss, tmp_path, capsys):
    (tmp_path / "own.yaml").write_text(f"""
        model:
          class_path: MatrixTask
          init_args: {{model: {{class_path: {__name__}.Shrinking}}, loss: {loss}}}
        data:
          class_path: PlantedData
          init_args: {{n1: 10, n2: 30, rank: 2, outliers: 1, noise: 0.1, batches: 3}}
        trainer: {{max_epochs: 1, default_root_dir: {tmp_path}}}
    """)
    flags = "--optimizer=SGD", "--optimizer.lr=1e-4", "--lr_scheduler=ConstantLR"
    assert main(["fit", f"--config={tmp_path / 'own.yaml'}", *flags]) == 0
    stored = torch.load(capsys.readouterr().out.split("checkpoint: ")[1].strip())
    assert "momentum" in stored["optimizer_states"][0]["param_groups"][0]
    assert 0 < abs(stored["state_dict"]["model.level"] - 0.1) < 0.01
    assert "Shrinking" in next(tmp_path.rglob("hparams.yaml")).read_text()

"""Each experiment at a tiny size, with a check of what it reports."""

import json
import re
import sys
from importlib import import_module
from pathlib import Path

import av
import numpy as np
import pytest
import scipy.io
import torch
import yaml
from PIL import Image

from experiments.common import run
from experiments.paper import phase
from experiments.quality import distil, inspection, resnet_attention
from torchacos.vision import Saliency
from torchacos.vision.features import PixelEvidence

from .cli.test_inspect import backbone, write
from .scenes import walker, washers

PHASE = Path(__file__).parents[1] / "configs" / "phase"


@pytest.fixture
def experiment(monkeypatch, capsys, tmp_path):
    """Run one with flags, and return its tables' rows by their first cell."""
    monkeypatch.chdir(tmp_path)

    def call(name, **flags):
        monkeypatch.setattr(sys, "argv", [name, *(f"--{key}={flags[key]}" for key in flags)])
        run(import_module(f"experiments.{name}").main)
        lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
        rows = [line[2:-2].split(" | ") for line in lines]
        return {row[0]: [number(cell) for cell in row[1:]] for row in rows}

    return call


def number(cell):
    try:
        return float(re.sub(r" \(\S*\)$", "", cell))
    except ValueError:
        return cell


@pytest.mark.parametrize("config", sorted(PHASE.glob("*.yaml")), ids=lambda path: path.stem)
def test_phase_diagrams(config, experiment):
    experiment("paper.phase", config=config, size="tiny")
    easy, hopeless = json.loads(Path(f"runs/{config.stem}-tiny.json").read_text())[
        "results"
    ].values()
    assert (easy, hopeless[0] < 0.5) == ([1], True)
    assert Path(f"runs/{config.stem}-tiny.png").is_file()
    full = yaml.safe_load(config.read_text())
    assert full["trials"] == 100 > full["sizes"]["coarse"]["trials"]
    assert full["ranks"] == list(range(1, 41)) or config.stem == "compressive"


def test_a_run_resumes_and_refuses_other_settings(experiment, monkeypatch):
    experiment("paper.phase", config=PHASE / "sacos.yaml", size="tiny")
    monkeypatch.setattr(phase, "success_rates", None)  # nothing is left to compute
    experiment("paper.phase", config=PHASE / "sacos.yaml", size="tiny")
    with pytest.raises(SystemExit, match="other settings"):
        experiment("paper.phase", config=PHASE / "sacos.yaml", size="tiny", seed=4)


def test_recovery(experiment):
    rows = experiment("paper.recovery", trials=1, clustered_trials=1)
    assert rows["SACOS m = 20, rank 10, 100 outliers"] == [1]


def test_paper_saliency(experiment, mask_folder):
    rows = experiment("paper.saliency", folder=mask_folder, count=2)
    assert min(rows[name][0] for name in ("GBVS", "OP", "SACOS 20%")) > 0.8


def test_paper_timing(experiment):
    rows = experiment("paper.timing", count=1, rounds=1)
    assert rows["OP"][1::2] == [1, 1] and min(rows["ACOS 1.5%"]) > 0


def test_large_picture(experiment, mask_folder, tmp_path):
    Saliency.from_preset("defects").save_pretrained(tmp_path / "defects")
    flags = {"models": [str(tmp_path / "defects")], "size": [100, 150], "rounds": 1}
    assert experiment("speed.large_picture", folder=mask_folder, **flags)["defects"][2] > 0.2


def test_optimality(experiment):
    rows = experiment("speed.optimality", count=2)
    for name in ("preset `paper`", "`SACOS(100, 20)`"):
        assert 0 < rows[name][1] < 1e-3


def test_learned_steps(experiment):
    depths = {"admm_fixed": [2], "admm_learned": [2], "ista_fixed": [2], "ista_learned": [2]}
    experiment("quality.learned_steps", **depths, steps=40, seeds=1, tuning=1, trials=8)
    results = json.loads(Path("runs/learned-steps.json").read_text())["results"]
    fixed, learned = (
        results[f"ADMM error, {kind} 2, seed 0"]["in range"] for kind in ("fixed", "learned")
    )
    assert 0 < learned < 0.8 * fixed


def test_learned_sketch(experiment, mask_folder):
    folders = {"train_folder": mask_folder, "test_folder": mask_folder}
    _, before, after = experiment("quality.learned_sketch", **folders, epochs=12, seeds=1)["0"]
    assert 0.5 < before < after


def test_attention(experiment, mask_folder, monkeypatch):
    monkeypatch.setattr("experiments.quality.attention.SIDE", 64)
    rows = experiment(
        "quality.attention",
        train=mask_folder,
        labels=[0],
        layers="[none,CBAM,residual in the decoder]",
        steps=25,
        seeds=1,
    )
    assert all(
        float(rows[name][0].split()[0]) > 0.9
        for name in ("none", "CBAM", "residual in the decoder")
    )


def test_the_resnet_example_learns():
    assert resnet_attention.main() > 0.8


def test_presets(experiment, mask_folder):
    folders = {"folder": mask_folder, "probe_folder": mask_folder, "clean": mask_folder / "images"}
    rows = experiment("quality.presets", preset="objects", **folders)
    assert min(rows["the preset"][0], rows["linear probe for the detector"][0]) > 0.95
    assert rows["image scores against clean"][0] == 0.5  # the same images on both sides


def test_empty_crops(experiment, mask_folder):
    rows = experiment("quality.empty_crops", folder=mask_folder, least_side=8)
    assert rows["the preset"] == [6, 1, 0]  # the stripes alone, without the squares


def test_hyperspectral(experiment, tmp_path):
    stream = np.random.RandomState(0)
    cube = stream.rand(30, 30, 3) @ stream.rand(3, 50) + stream.normal(0, 0.01, (30, 30, 50))
    cube[4, 5:9] = stream.rand(4, 50)
    truth = np.zeros((30, 30))
    truth[4, 5:9] = 1
    scipy.io.savemat(tmp_path / "cube.mat", {"data": cube, "map": truth})
    assert experiment("quality.hyperspectral", folder=tmp_path, seeds=1)["mean"][:2] == [1, 1]


def test_the_benchmark_compares_contenders_that_solve_the_same_problem(experiment):
    rows = experiment(
        "speed.benchmark", count=2, rounds=1, steps=2, groups="[sacos,acos,backward,presets]"
    )
    for name in ("NumPy SACOS, m = 20", "`paper` at the loop's λ"):
        assert abs(rows[name][2]) < 1e-2
    assert float(rows["`ACOS(100, 20, 600, lam=0.25, energy=0.95)`"][2].split()[-1]) > 0.5


def test_pcp(experiment):
    rows = experiment("speed.pcp", side=120, noisy_side=120, rank=2, sampled=60, rounds=1)
    assert abs(rows["exact"][2]) < 1e-3 and rows['noise="auto"'][3] < rows["NumPy"][3]


def test_cells(experiment, tmp_path):
    draw = np.random.RandomState(0)
    table = draw.normal(size=(300, 2)) @ draw.normal(size=(2, 12)) + draw.normal(0, 0.1, (300, 12))
    scipy.io.savemat(tmp_path / "table.mat", {"X": table, "y": np.zeros(300)})
    ours, plain, *_ = experiment("quality.cells", tables="[table.mat]")["table"]
    assert float(ours.split()[0]) < float(plain.split()[0]) / 3


def test_tables(experiment, tmp_path):
    table, odd = np.random.RandomState(0).normal(size=(200, 4)), np.arange(200) < 10
    scipy.io.savemat(tmp_path / "table.mat", {"X": table + 6 * odd[:, None], "y": odd})
    assert experiment("quality.tables", folder=tmp_path)["mean, all"][0] == 1


def test_inspection(tmp_path, capsys):
    (tmp_path / "washer/masks").mkdir(parents=True)
    write(tmp_path / "washer/images")
    (tmp_path / "washer/defective.txt").write_text("9 19")
    for at in (9, 19):
        Image.fromarray(washers(20)[1][at, 0].numpy()).save(tmp_path / f"washer/masks/{at}.png")
    inspection.main(tmp_path, backbone=backbone(tmp_path / "network"), out=tmp_path / "out")
    assert "| Inspector | 1.000 / " in capsys.readouterr().out


def test_video(experiment, tmp_path):
    (tmp_path / "ball/masks").mkdir(parents=True)
    with av.open(tmp_path / "ball/video.mp4", "w") as film:
        stream = film.add_stream("h264", 20, width=160, height=120)
        for frame in (255 * walker()[0]).byte().permute(0, 2, 3, 1).contiguous().numpy():
            film.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        film.mux(stream.encode())
    Image.fromarray(255 * walker()[1][30, 0].byte().numpy()).save(tmp_path / "ball/masks/30.png")
    assert experiment("quality.video", folder=tmp_path, rounds=1)["Foreground"][0] > 0.8


def test_the_evidence_is_fitted(experiment, mask_folder):
    folders = {"cracks": mask_folder, "tiles": mask_folder}
    assert (
        experiment("quality.evidence", **folders, out="weights.pt", steps=20, planted=6)["tiles"][1]
        > 0.9
    )
    PixelEvidence().load_state_dict(torch.load("weights.pt", weights_only=True))


def test_remade_scenes_keep_their_masks_on_their_objects():
    pairs = torch.zeros(4, 4, 32, 32)
    pairs[..., 12:20, 12:20] = 1
    images, masks, taught = distil.remade((pairs, pairs), harsh=0)
    assert images.mean(1, True)[masks > 0.99].min() > images.mean(1, True)[masks == 0].max()
    torch.testing.assert_close(taught.mean(), masks.mean(), atol=0.01, rtol=0)


def test_throughput(experiment):
    rows = experiment("speed.throughput", count=3, rounds=1)
    times = [cells[0] for cells in rows.values() if isinstance(cells[0], float)]
    assert len(times) == 3
    assert min(times) > 0


def test_growth(experiment):
    rows = experiment("paper.growth", multiples=[1, 2], repeats=1, only="OP in n2")
    assert np.isfinite(rows["OP in n2"]).all()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory from /proc")
def test_scale(experiment):
    assert experiment("speed.scale", only="SACOS, 64 of")["SACOS, 64 of 100 × 1000"][3] == "yes"


def test_gradients(experiment):
    rows = experiment("speed.gradients", count=1, columns=60)
    assert rows["SACOS"][1] < 0.05
    assert rows["OutlierPursuit"][-1] < 100

"""The models behind tests/fixtures/format-N. Run as a script, it writes a new format's folder."""

import sys
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer

from torchacos import (
    ACOS,
    SACOS,
    CompressivePCP,
    OutlierPursuit,
    PrincipalComponentPursuit,
    planted_matrix,
)
from torchacos.training import ImageData, MatrixTask, PlantedData, SaliencyTask
from torchacos.vision import OutlierAttention, Saliency

from ..scenes import woven_scene

BOTH = ("steps", "sketch")
FIXED = {"iterations": 4, "learn": BOTH}
# Each takes a seed.
MODULES = {
    "pursuit": lambda _: OutlierPursuit(iterations=4, learn=("steps",)),
    **{
        f"sacos-{kind}": lambda seed, kind=kind: SACOS(12, 6, sketch=kind, seed=seed, **FIXED)
        for kind in ("gaussian", "rows")
    },
    **{
        f"acos-{kind}": lambda seed, kind=kind: ACOS(
            12, 6, 0.5, compression=kind, ista_iterations=8, seed=seed, **FIXED
        )
        for kind in ("gaussian", "rademacher", "sparse", "fft")
    },
    "classic": lambda seed: SACOS(12, 6, column_rate=0.5, seed=seed),
    "attention": lambda seed: OutlierAttention(12, 6, seed=seed),
}
# Those that format 2 was the first to have.
NEW_MODULES = {
    "pcp": lambda seed: PrincipalComponentPursuit(
        columns=30, iterations=8, learn=("steps",), seed=seed
    ),
    "compressive": lambda seed: CompressivePCP(12, 6, 0.7, seed=seed, **FIXED),
    "scorer": lambda seed: SACOS(12, 6, center=True, scale=True, ridge=0.01, seed=seed).fit(
        planted_matrix(12, 90, 2, 4, noise=0.1).matrix
    ),
    "own columns": lambda seed: SACOS(
        12, 6, sketch="rows", columns=range(1, 60, 2), seed=seed, **FIXED
    ),
    "residual attention": lambda seed: OutlierAttention(12, 6, seed=seed, residual=True),
}
PRESETS = ("paper", "paper-acos", "objects", "defects")
SCENE, DISC = woven_scene(60, 80)


@torch.no_grad()
def outputs(module):
    if isinstance(module, Saliency):
        return [module(SCENE[None])[..., ::5, ::5].clone()]
    matrices = [planted_matrix(12, n2, 2, 4, noise=0.02).matrix for n2 in (60, 150)]
    if isinstance(module, OutlierAttention):
        return [module(matrix.view(1, 12, 6, -1))[:, 0].clone() for matrix in matrices]
    return [module(matrix).scores for matrix in matrices]


def write(folder):
    folder.mkdir()
    states, expected, stream = {}, {}, np.random.RandomState(0)
    for name, build in (MODULES | NEW_MODULES).items():
        module = build(7)
        for weights in module.parameters():
            weights.data += torch.tensor(stream.normal(0, 0.1, weights.shape)).float()
        states[name], expected[name] = module.state_dict(), outputs(module)
    expected |= {name: outputs(Saliency.from_preset(name)) for name in PRESETS}
    tasks = {
        "matrix": (
            MatrixTask("acos", in_features=12, sketch_size=6, ista_iterations=8, seed=7),
            PlantedData(12, 60, rank=2, outliers=4, batch_size=2, batches=2),
        ),
        "saliency": (
            SaliencyTask("paper", sketch_size=3, iterations=3, learn=BOTH, seed=7),
            ImageData([(SCENE, DISC)] * 2, size=(60, 80)),
        ),
    }
    for name, (task, data) in tasks.items():
        trainer = Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
        trainer.fit(task, data)
        trainer.save_checkpoint(folder / f"{name}.ckpt")
        expected[name] = outputs(task.model)
    torch.save(states, folder / "state_dicts.pt")
    torch.save(expected, folder / "outputs.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))

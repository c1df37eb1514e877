"""Every kind of model that a release can store, with its answers.

Run by a release, this writes that release's folder:

    python -m tests.core.released_models tests/fixtures/release-0.3.0
"""

import os
import shutil
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import transformers
from lightning.pytorch import Trainer
from PIL import Image
from torch import nn

from torchacos import (
    ACOS,
    SACOS,
    Cleaner,
    OutlierPursuit,
    PrincipalComponentPursuit,
    planted_matrix,
)
from torchacos._cli import main
from torchacos.sklearn import RobustPCA, SubspaceOutliers
from torchacos.training import ImageData, MatrixTask, PlantedData, SaliencyTask
from torchacos.vision import (
    Foreground,
    Inspector,
    LowRankFilter,
    OutlierAttention,
    Saliency,
    attach,
)
from torchacos.vision.features import ColumnWeighting

from .stored_models import DISC, MODULES, NEW_MODULES, PRESETS, SCENE, outputs

STAIN = nn.functional.pad(torch.ones(1, 1, 20, 20), (10, 26, 20, 16))


def uniform(*shape):
    return torch.tensor(np.random.RandomState(0).random_sample(shape)).float()


def parts():
    images = 0.9 * uniform(1, 3, 8, 8).repeat(12, 1, 7, 7) + 0.05 * uniform(12, 3, 56, 56)
    images[7, :, 20:30, 30:40] = 0
    return images


def frames():
    video = 0.5 * uniform(1, 3, 24, 32) + 0.01 * uniform(20, 3, 24, 32)
    for time in range(20):
        video[time, :, 10:16, time : time + 6] = 1
    return video


def matrix():
    return planted_matrix(20, 120, 2, 0, noise=0.05, errors=0.05).matrix


def table():
    stream = np.random.RandomState(0)
    values = stream.normal(size=(200, 2)) @ stream.normal(size=(2, 8))
    values += stream.normal(0, 0.05, values.shape)
    values[3, 2], values[4, 1] = 9, np.nan
    return pd.DataFrame(values).add_prefix("x")


def categories():
    wards = pd.Categorical(np.resize([1, 2, 3], 200))
    return table().assign(site=np.resize(["north", "south"], 200), ward=wards)


def inspector():
    return Inspector(nn.Conv2d(3, 8, 8, stride=4), pixels=56**2)


def convolutional_network(seed):
    """Layers after a plain module, two after a batch norm, and one after a container."""
    stage = nn.Sequential(nn.Conv2d(12, 12, 3, padding=1), nn.BatchNorm2d(12))
    network = nn.Sequential(nn.Conv2d(3, 12, 5, stride=5), stage, nn.Conv2d(12, 1, 1))
    attach(network, "0", OutlierAttention(12, 6, seed=seed, residual=True))
    attach(network, "1.1", LowRankFilter(12, 6, rank=3, seed=seed))
    attach(network, "1", OutlierAttention(12, 6, seed=seed))
    return network.eval()


def shared_activation(seed):
    """The last part of the stage runs twice, so the layer follows the container itself."""
    activation = nn.Tanh()
    stage = nn.Sequential(nn.Conv2d(3, 12, 5, stride=5), activation)
    network = nn.Sequential(stage, nn.Conv2d(12, 1, 1), activation)
    attach(network, "0", OutlierAttention(12, 6, seed=seed))
    return network.eval()


def encoder(seed):
    block = nn.TransformerEncoderLayer(12, 2, 12, 0.0, batch_first=True)
    network = nn.TransformerEncoder(block, 2, enable_nested_tensor=False)
    attach(network, "layers.0", OutlierAttention(12, 6, seed=seed, prefix_tokens=1))
    return network.eval()


def weighted_saliency(seed):
    detector = SACOS(8, 6, column_rate=1, ridge=0.02, iterations=2, seed=seed)
    return Saliency(nn.Conv2d(3, 8, 5, 5), detector, weighting=ColumnWeighting(8)).eval()


# Those that release 0.3.0 was the first to store. Each takes a seed.
LATER_MODULES = {
    "classic pursuit": lambda _: OutlierPursuit(),
    "classic pcp": lambda seed: PrincipalComponentPursuit(center=True, seed=seed),
    "stable pcp": lambda seed: PrincipalComponentPursuit(noise=0.02, seed=seed),
    "sacos by rank": lambda seed: SACOS(12, 6, rank=2, columns=40, trim=True, seed=seed),
    "scaled sacos": lambda seed: SACOS(12, 6, energy=0.9, center=True, scale=True, seed=seed),
    "classic acos": lambda seed: ACOS(12, 6, 0.6, column_rate=0.5, seed=seed),
    "soft filter": lambda seed: LowRankFilter(12, 6, seed=seed),
    "filter by rank": lambda seed: LowRankFilter(12, 6, rank=2, seed=seed),
    "convolutional network": convolutional_network,
    "shared activation": shared_activation,
    "encoder": encoder,
    "weighted saliency": weighted_saliency,
}


def empty_modules(folder):
    """For each stored state, a module that it must load into."""
    return {
        **{name: build(99) for name, build in (MODULES | NEW_MODULES | LATER_MODULES).items()},
        **{name: Saliency.from_preset(name) for name in PRESETS},
        "objects-deep": Saliency.from_preset("objects-deep", backbone=folder / "backbone"),
        "cleaner": Cleaner(),
        "foreground": Foreground(),
        "inspector": inspector(),
    }


@torch.no_grad()
def answers(model):
    if isinstance(model, Inspector):
        result = model.analyse(parts()[6:8])
        return [result.maps[..., ::4, ::4].clone(), result.image_scores]
    if isinstance(model, Foreground):
        return [model(frames()[::7])]
    if isinstance(model, Cleaner):
        return [model(matrix()[:, :20]).low_rank]
    if isinstance(model, nn.Sequential):
        return [model(SCENE[None] + 0.1 * uniform(1, 3, 60, 80))]
    if isinstance(model, nn.TransformerEncoder):
        padding = torch.arange(40) >= torch.tensor([[40], [30]])
        return [model(uniform(2, 40, 12), src_key_padding_mask=padding)[:, :30, :2].clone()]
    if isinstance(model, LowRankFilter):
        return [model(matrix()[:12].view(1, 12, 6, -1))[:, 0].clone()]
    if isinstance(model, RobustPCA):
        methods, rows = (model.transform, model.reconstruct, model.flag), table()
    elif isinstance(model, SubspaceOutliers):
        methods = model.score_samples, model.predict, model.explain
        rows = categories()[model.feature_names_in_]
    else:
        return outputs(model)
    return [torch.tensor(np.array(method(rows[:20]), float)) for method in methods]


def write_pictures(images, folder):
    folder.mkdir(parents=True)
    for index, image in enumerate(images):
        pixels = (255 * image).byte().permute(1, 2, 0).numpy()
        Image.fromarray(pixels).save(folder / f"{index}.png")


@contextmanager
def inside(folder):
    before = Path.cwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def write_models(folder):
    models = {name: build(7) for name, build in (MODULES | NEW_MODULES | LATER_MODULES).items()}
    for module in models.values():
        for weights in module.parameters():
            weights.data += 0.1 * torch.randn_like(weights)
    models |= {name: Saliency.from_preset(name) for name in PRESETS}
    models |= {
        "objects-deep": Saliency.from_preset("objects-deep", backbone=folder / "backbone"),
        "cleaner": PrincipalComponentPursuit(noise="auto").fit(matrix()),
        "foreground": Foreground(seed=7).fit(frames()),
        "inspector": inspector().fit(parts()),
    }
    states = {name: model.state_dict() for name, model in models.items()}
    models |= {
        "acos scorer": ACOS(12, 6, 0.5).fit(planted_matrix(12, 90, 2, 4, noise=0.1).matrix),
        "robust pca": RobustPCA().fit(table()),
        "outliers": SubspaceOutliers().fit(table()),
        "outliers with categories": SubspaceOutliers().fit(categories()),
    }
    expected = {name: answers(model) for name, model in models.items()}
    del models["objects-deep"]  # its pickle would depend on the release of transformers
    # In one file, the states share the models' memory.
    torch.save({"models": models, "states": states}, folder / "models.pt")
    return expected


def write_checkpoints():
    images = ImageData([(SCENE, DISC)] * 2, size=(60, 80))
    matrices = PlantedData(12, 60, rank=2, outliers=4, batch_size=2, batches=2)
    tasks = {
        "pcp.ckpt": (MatrixTask("pcp", iterations=4), matrices),
        "sacos.ckpt": (MatrixTask("sacos", in_features=12, sketch_size=6, seed=7), matrices),
        "defects.ckpt": (SaliencyTask("defects", learn=["sketch"]), images),
        "pursuit.ckpt": (MatrixTask("pursuit", iterations=3, loss="converged"), matrices),
        "head.ckpt": (SaliencyTask("objects-hq", backbone="backbone", pretrained=False), images),
    }
    for name, (task, data) in tasks.items():
        trainer = Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
        trainer.fit(task, data)
        trainer.save_checkpoint(name)
    return {name: answers(task.model.eval()) for name, (task, _) in tasks.items()}


def write_finetuned():
    write_pictures(parts()[:4].roll(1, 0) * (1 - STAIN), Path("labelled/images"))
    write_pictures(STAIN.expand(4, 3, -1, -1), Path("labelled/masks"))
    for name, cell in {"finetuned.ckpt": (), "finetuned-cells.ckpt": ("--cell", "5")}.items():
        main(["finetune", "labelled", "--out", name, "--backbone", "backbone", "--steps=40", *cell])
    return {
        path.name: answers(Saliency.from_checkpoint(path)) for path in Path().glob("fine*.ckpt")
    }


def write_command_outputs(folder):
    with inside(folder):
        write_pictures(parts()[3:8], Path("parts"))
        write_pictures(frames()[:4], Path("frames"))
        network = "--backbone", "backbone", "--pixels", str(56**2)
        main(["inspect", "parts", "--out", "written/inspect", "--save", "fit.pt", *network])
        main(["video", "frames", "--out", "written/video", "--events", "--masks"])
        main(["saliency", "parts/0.png", "--out", "written/saliency", "--json", "--scores"])
        return {"fit.pt": answers(Inspector.from_checkpoint("fit.pt"))}


def write(folder):
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    folder.mkdir()
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "mlp_ratio": 1}
    config = transformers.Dinov2Config(**sizes, patch_size=7, image_size=28)
    transformers.Dinov2Model(config).save_pretrained(folder / "backbone")
    expected = write_models(folder) | write_command_outputs(folder)
    with inside(folder):
        expected |= write_checkpoints() | write_finetuned()
    torch.save(expected, folder / "answers.pt")
    shutil.copy(folder.parent / "api.txt", folder)


if __name__ == "__main__":
    write(Path(sys.argv[1]))

"""The head of ``objects-hq``, beside a convolutional head that is trained alike, and plain PCA."""

from pathlib import Path
from typing import Any

import torch
import yaml
from torch import Tensor, nn
from tqdm import tqdm

from torchacos._base.results import ColumnScores
from torchacos._detectors.subspace import Sample, Span
from torchacos._operators.images import to_float
from torchacos.training import SaliencyTask, ViewData
from torchacos.vision import MaskFolder, Saliency
from torchacos.vision._metrics import Quality
from torchacos.vision.features._weighting import LARGEST_LOGIT

from ..common import print_table, run
from ..training import train

CONFIG = Path(__file__).parents[2] / "configs" / "objects-hq.yaml"
HEADS = "pursuit", "pca", "convolution"


class PlainConvolutions(nn.Module):
    """As many weights as the sketch and the weighting have, and no detector."""

    def __init__(self, channels: int, width: int = 26) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Dropout2d(0.3),
            nn.Conv2d(channels, width, 1),
            nn.GELU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.GELU(),
            nn.Conv2d(width, 1, 1),
        )

    def forward(self, grid: Tensor, *_: object) -> ColumnScores:
        logits = self.layers(4 * grid).flatten(1)
        done = torch.ones(len(grid), dtype=torch.bool)
        scores = (LARGEST_LOGIT * (logits / LARGEST_LOGIT).tanh()).sigmoid()
        return ColumnScores(scores, done, ~done, scores[:, 0])


def plain_pca(_: object, sample: Sample) -> Span:
    """The same soft projector, of the sample itself in place of the pursuit's L."""
    gram = sample.data @ sample.data.mT
    energy = gram.diagonal(dim1=1, dim2=2).sum(1)
    projector = torch.linalg.inv(gram / (0.02 * energy[:, None, None]) + torch.eye(gram.shape[1]))
    done = torch.ones(len(gram), dtype=torch.bool)
    return Span(projector, done.long(), ~done, done, ~done, energy)


def with_head(model: Saliency, head: str) -> None:
    if head == "pca":
        model.detector.learner = plain_pca
        model.detector.pursuit.requires_grad_(False)
    elif head == "convolution":
        model.weighting = PlainConvolutions(model.features.channels)
        model.detector.requires_grad_(False)


@torch.no_grad()
def qualities(models: dict[str, Saliency], folder: Path) -> dict[str, dict[str, float]]:
    """The models have one backbone, which runs once for each image."""
    totals = {name: Quality() for name in models}
    for image, mask in tqdm(MaskFolder(folder), folder.parent.name, mininterval=30):
        images = to_float(image[None])
        features = next(iter(models.values())).features(images)
        for name, model in models.items():
            totals[name].add(model.eval().analyse_features(features, images).maps, mask)
    return {name: total.summary() for name, total in totals.items()}


def main(
    folder: Path, out: Path, tests: tuple[Path, ...] = (), heads: tuple[str, ...] = HEADS
) -> None:
    """Train on ``folder`` by the config. ``out``/pursuit.pt is what the preset ships.

    A head whose file is in ``out`` already is only scored. PCA takes the pursuit's weights.
    """
    config: dict[str, Any] = yaml.safe_load(CONFIG.read_text())
    data = ViewData(**config["data"]["init_args"] | {"train": folder})
    out.mkdir(parents=True, exist_ok=True)
    models, features = {}, {}
    for head in heads:
        torch.manual_seed(0)
        task = SaliencyTask(**config["model"]["init_args"])
        with_head(task.model, head)
        task.kept_features = features
        path = out / ("pursuit.pt" if head == "pca" else f"{head}.pt")
        if not path.exists():
            train(task, data, config["trainer"]["max_epochs"], seed=0)
            state = task.model.state_dict()
            torch.save({name: state[name].half() for name in state if name != "_extra_state"}, path)
        task.model.load_state_dict(torch.load(path, weights_only=True), strict=False)
        models[head] = task.model
    scores = [qualities(models, test) for test in tests]
    rows = [
        [head, *(" / ".join(f"{value:.3f}" for value in each[head].values()) for each in scores)]
        for head in heads
    ]
    print_table(["AUC / max F / MAE", *map(str, tests)], rows)


if __name__ == "__main__":
    run(main)

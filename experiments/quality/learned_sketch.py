"""A learned Φ against the Gaussian one that it starts from, on grey patches at 5% sampling."""

from pathlib import Path

import torch

from torchacos.training import ImageData, SaliencyTask
from torchacos.vision import MaskFolder, Saliency
from torchacos.vision._metrics import Quality

from ..common import Results, print_table, run
from ..training import train


@torch.no_grad()
def auc(model: Saliency, folder: Path) -> float:
    quality = Quality()
    for image, mask in MaskFolder(folder):
        quality.add(model(image[None]), mask)
    return quality.summary()["auc"]


def compare(data: ImageData, test: Path, epochs: int, seed: int) -> list[float]:
    task = SaliencyTask(
        "paper", sketch_size=5, iterations=10, ridge=3e-4, learning_rate=0.03, seed=seed
    )
    classic = auc(Saliency.from_preset("paper", sketch_size=5, seed=seed), test)
    before = auc(task.model, test)
    train(task, data, epochs, seed)
    return [classic, before, auc(task.model, test)]


def main(
    train_folder: Path,
    test_folder: Path,
    epochs: int = 20,
    seeds: int = 3,
    out: Path = Path("runs"),
) -> None:
    """Both folders hold images/ and masks/."""
    results = Results(
        out, "learned-sketch", {"epochs": epochs, "data": [train_folder, test_folder]}
    )
    data = ImageData(train_folder, cache=True)
    rows = [
        [seed, *results.get(f"seed {seed}", compare, data, test_folder, epochs, seed)]
        for seed in range(seeds)
    ]
    print_table(["seed", "Gaussian, `paper`", "Gaussian, soft projector", "learned"], rows)


if __name__ == "__main__":
    run(main)

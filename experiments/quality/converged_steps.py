"""``configs/image-steps.yaml``: how near learned and fixed iterations come to the full solve."""

from pathlib import Path

import torch
import yaml

from torchacos.training import ImageData, SaliencyTask
from torchacos.vision import MaskFolder, Saliency

from ..common import print_table, run
from ..training import train

CONFIG = Path(__file__).parents[2] / "configs" / "image-steps.yaml"


def main(train_folder: Path, test_folder: Path, seed: int = 0) -> None:
    """The error is the mean absolute difference from the maps of ``paper``."""
    config = yaml.safe_load(CONFIG.read_text())
    task = SaliencyTask(**config["model"]["init_args"])
    data = ImageData(**config["data"]["init_args"] | {"train": train_folder})
    train(task, data, config["trainer"]["max_epochs"], seed)
    depth = task.model.detector.pursuit.iterations
    models = {f"{depth} learned": task.model}
    models |= {
        f"{each} fixed": Saliency.from_preset("paper", iterations=each) for each in (depth, 5)
    }
    solved, errors = Saliency.from_preset("paper"), []
    with torch.no_grad():
        for image, _ in MaskFolder(test_folder, labelled=False):
            errors.append(
                [(model(image) - solved(image)).abs().mean() for model in models.values()]
            )
    print_table(
        ["iterations", "error"], zip(models, torch.tensor(errors).mean(0).tolist(), strict=True)
    )


if __name__ == "__main__":
    run(main)

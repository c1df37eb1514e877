"""A small segmentation network with OutlierAttention, without it, and with a convolutional gate."""

import statistics
from pathlib import Path

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from torchacos.training import ImageData
from torchacos.vision import MaskFolder, OutlierAttention
from torchacos.vision._images import resize, to_float
from torchacos.vision._metrics import Quality

from .common import Results, print_table, run
from .training import train

CHANNELS = 24
SIZE = 128, 128


class Gate(nn.Module):
    """The same reweighting, but by a 1×1 network with about as many weights."""

    def __init__(self) -> None:
        super().__init__()
        self.score = nn.Sequential(nn.Conv2d(CHANNELS, 15, 1), nn.ReLU(), nn.Conv2d(15, 1, 1))
        self.gain = nn.Parameter(torch.zeros(CHANNELS, 1, 1))

    def forward(self, features: Tensor) -> Tensor:
        return features * (1 + self.gain * self.score(features).tanh())


LAYERS = {"none": nn.Identity, "gate": Gate, "OutlierAttention": lambda: OutlierAttention(CHANNELS)}


class Segmenter(LightningModule):
    def __init__(self, layer: str) -> None:
        super().__init__()

        def block(inputs: int, outputs: int, stride: int) -> nn.Module:
            convolution = nn.Conv2d(inputs, outputs, 3, stride, 1)
            return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())

        self.stem = nn.Sequential(block(3, 12, 2), block(12, CHANNELS, 2))
        self.head = nn.Sequential(block(CHANNELS, CHANNELS, 1), nn.Conv2d(CHANNELS, 1, 1))
        self.layer = LAYERS[layer]()  # last, so that the rest starts the same in every variant

    def forward(self, images: Tensor) -> Tensor:
        centred = images / images.mean((1, 2, 3), keepdim=True) - 1
        return resize(self.head(self.layer(self.stem(centred))), SIZE)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        logits, masks = self(batch[0]), batch[1]
        shared = (logits.sigmoid() * masks).sum((1, 2, 3))
        dice = 2 * shared / (logits.sigmoid() + masks).sum((1, 2, 3))
        return functional.binary_cross_entropy_with_logits(logits, masks) + 1 - dice.mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.01)


def trial(layer: str, data: ImageData, test: Path, epochs: int, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    network, quality = Segmenter(layer), Quality()
    train(network, data, epochs, seed)
    with torch.no_grad():
        for image, mask in MaskFolder(test):
            logits = network(resize(to_float(image[None]), SIZE).expand(-1, 3, -1, -1))
            quality.add(resize(logits, image.shape[1:]).sigmoid(), mask)
    return quality.summary()


def main(
    train_folder: Path,
    test_folder: Path,
    epochs: int = 60,
    seeds: int = 3,
    out: Path = Path("runs"),
) -> None:
    """Both folders hold images/ and masks/."""
    results = Results(out, "attention", {"epochs": epochs, "data": [train_folder, test_folder]})
    data, rows = ImageData(train_folder, size=SIZE, batch_size=8, cache=True), []
    for layer, build in LAYERS.items():
        runs = [
            results.get(f"{layer}, seed {seed}", trial, layer, data, test_folder, epochs, seed)
            for seed in range(seeds)
        ]
        rows.append([layer, sum(weights.numel() for weights in build().parameters())])
        for values in ([each[name] for each in runs] for name in ("auc", "max_f")):
            rows[-1].append(f"{statistics.mean(values):.3f} ({min(values):.3f}–{max(values):.3f})")
    print_table(["layer", "its weights", "AUC (range)", "max F (range)"], rows)


if __name__ == "__main__":
    run(main)

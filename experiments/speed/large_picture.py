"""Trained models on one picture of 12 megapixels: a mosaic of a folder's labelled images."""

import itertools
import statistics
from collections import defaultdict
from pathlib import Path

import torch
from torch import Tensor

from torchacos.vision import MaskFolder, Saliency
from torchacos.vision._verdict import Verdict

from ..common import print_table, run, seconds


def mosaic(folder: Path, size: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The images must have one size."""
    pairs = [(image, mask.data) for image, mask in MaskFolder(folder)]
    counts = [-(-whole // own) for whole, own in zip(size, pairs[0][0].shape[1:], strict=True)]

    def joined(parts: tuple[Tensor, ...]) -> Tensor:
        endless = itertools.cycle(parts)
        rows = [torch.cat([next(endless) for _ in range(counts[1])], 2) for _ in range(counts[0])]
        return torch.cat(rows, 1)[:, : size[0], : size[1]]

    images, masks = zip(*pairs, strict=True)
    return joined(images), joined(masks)


@torch.no_grad()
def main(
    folder: Path, models: tuple[Path, ...], size: tuple[int, int] = (3000, 4000), rounds: int = 3
) -> None:
    """``models`` are checkpoints, or folders that ``save_pretrained`` wrote. They take turns."""
    image, mask = mosaic(folder, size)
    loaded = {
        path.name: (Saliency.from_pretrained if path.is_dir() else Saliency.from_checkpoint)(path)
        for path in models
    }
    times, maps = defaultdict(list), {}
    for _, (name, model) in itertools.product(range(rounds), loaded.items()):
        times[name].append(seconds(lambda: maps.update({name: model(image)})))  # noqa: B023
    rows = []
    for name, model in loaded.items():
        verdict = Verdict(model.threshold)
        verdict.add(maps[name], mask)
        figures = verdict.summary()
        rows.append([name, statistics.median(times[name]), figures["iou"], figures["pixel_ap"]])
    print_table(["model", "seconds", "IoU", "pixel AP"], rows)


if __name__ == "__main__":
    run(main)

"""Small targets in infrared frames: the preset beside its rivals, on crops, and on a large frame.

The figures are at the level with the best pooled IoU. A target is detected if a marked region's
centre is within three pixels of its own.
"""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional
from tqdm import tqdm, trange

from torchacos._cli.demo.gallery import errors_by_pca
from torchacos.training._losses import target_loss
from torchacos.vision import MaskFolder, Saliency
from torchacos.vision._verdict import Verdict
from torchacos.vision.features import PatchImage, TargetContrast

from ..common import print_table, run, seconds
from ..images import empty_strips

Pair = tuple[Tensor, Tensor]
NEIGHBOURS = np.ones((3, 3))
WINDOW = 40
LARGE = 1024, 1280


def read(folder: Path) -> list[Pair]:
    return [(image.float().mean(0, True) / 255, mask.data) for image, mask in MaskFolder(folder)]


def centres(mask: Tensor) -> np.ndarray:
    labels, count = ndimage.label(mask[0].numpy(), NEIGHBOURS)
    return np.reshape(ndimage.center_of_mass(labels > 0, labels, range(1, count + 1)), (-1, 2))


def figures(maps: Sequence[Tensor], masks: Sequence[Tensor]) -> list[float]:
    """Pixel AP, IoU and Pd."""

    def judged(threshold: float) -> Verdict:
        verdict = Verdict(threshold)
        for each, mask in zip(maps, masks, strict=True):
            verdict.add(each, mask)
        return verdict

    best = judged(judged(0.5).best_threshold())
    detected = [
        (np.linalg.norm(centres(mask)[:, None] - centres(each >= best.threshold), axis=2) < 3).any(
            1
        )
        for each, mask in zip(maps, masks, strict=True)
    ]
    summary = best.summary()
    return [summary["pixel_ap"], summary["iou"], np.concatenate(detected).mean()]


def by_median(frames: Tensor) -> Tensor:
    return frames - torch.from_numpy(ndimage.median_filter(frames.numpy(), (1, 1, 11, 11)))


def with_errors_by(errors: Callable[[Tensor], Tensor], last: Callable[..., Tensor]) -> Callable:
    """``last`` gets the errors and the frames, as the preset's refinement does."""

    def one(image: Tensor) -> Tensor:
        frames = PatchImage().frames(image[None])
        return last(errors(frames), frames)[0]

    return lambda images: list(map(one, images))


class UNet(nn.Module):
    def __init__(self, width: int = 12) -> None:
        super().__init__()

        def block(inputs: int, outputs: int) -> nn.Module:
            first, second = (nn.Conv2d(each, outputs, 3, padding=1) for each in (inputs, outputs))
            return nn.Sequential(first, nn.BatchNorm2d(outputs), nn.SiLU(), second, nn.SiLU())

        self.down = nn.ModuleList(
            [block(1, width), block(width, 2 * width), block(2 * width, 3 * width)]
        )
        self.up = nn.ModuleList([block(5 * width, 2 * width), block(3 * width, width)])
        self.last = nn.Conv2d(width, 1, 1)
        nn.init.constant_(self.last.bias, -4)

    def forward(self, frames: Tensor) -> Tensor:
        levels = [
            self.down[0](frames - functional.avg_pool2d(frames, 15, 1, 7, count_include_pad=False))
        ]
        for block in self.down[1:]:
            levels.append(block(functional.max_pool2d(levels[-1], 2)))
        values = levels.pop()
        for block, skip in zip(self.up, reversed(levels), strict=True):
            values = block(torch.cat([functional.interpolate(values, skip.shape[2:]), skip], 1))
        return self.last(values).sigmoid()


def train(network: nn.Module, levels: Callable, pairs: list[Pair], steps: int) -> None:
    """On windows of (inputs, mask): half over a target, and half over any detail."""
    stacks = [torch.cat([inputs, mask.float()]) for inputs, mask in pairs]
    odds = [
        [
            mask[0].flatten().float(),
            (inputs[0].diff(append=inputs[0, :, -1:]).abs() + 1e-3).flatten(),
        ]
        for inputs, mask in pairs
    ]
    places = [[torch.multinomial(each, 64, True) for each in own] for own in odds]

    def window(kind: int) -> Tensor:
        at = int(torch.randint(len(stacks), ()))
        centre = divmod(int(places[at][kind][torch.randint(64, ())]), stacks[at].shape[2])
        top, left = (
            min(max(middle - int(torch.randint(8, WINDOW - 8, ())), 0), side - WINDOW)
            for middle, side in zip(centre, stacks[at].shape[1:], strict=True)
        )
        return stacks[at][:, top : top + WINDOW, left : left + WINDOW]

    optimiser = torch.optim.AdamW(network.parameters(), 3e-3, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.01, steps)
    for step in trange(steps):
        batch = torch.stack([window(at % 2) for at in range(32)]).flip(
            [[], [2], [3], [2, 3]][step % 4]
        )
        optimiser.zero_grad()
        with torch.enable_grad():
            target_loss(levels(batch[:, :-1]), batch[:, -1:]).backward()
        optimiser.step()
        schedule.step()
    network.eval()


def trained_rivals(pairs: list[Pair], steps: int) -> dict[str, Callable]:
    torch.manual_seed(0)
    frames = [(PatchImage().frames(image[None]), mask) for image, mask in pairs]
    head, unet = TargetContrast(learns=True), UNet()
    train(head, head.levels, [(head.clues(by_median(x), x)[0], mask) for x, mask in frames], steps)
    train(unet, unet, [(x[0], mask) for x, mask in frames], steps)
    weights = sum(each.numel() for each in unet.parameters())
    return {
        "the same head on a median filter's residual": with_errors_by(by_median, head),
        f"a U-Net of {weights:,} weights": lambda images: [
            unet(PatchImage().frames(image[None]))[0] for image in images
        ],
    }


def mirrored_to(values: Tensor, size: tuple[int, int]) -> Tensor:
    margins = [(0, 0), *((0, new - old) for new, old in zip(size, values.shape[1:], strict=True))]
    return torch.from_numpy(np.pad(values.numpy(), margins, "symmetric"))


def large_frames(pairs: list[Pair]) -> list[list[Any]]:
    """Each frame is mirrored to fill a large one."""
    small, large = (
        [[mirrored_to(each, size or each.shape[1:]) for each in pair] for pair in pairs]
        for size in (None, LARGE)
    )
    sampled = {"columns": 500, "rows": 48}
    rows = []
    for name, own, options in (
        ("small", small, {}),
        ("large", large, {}),
        ("large, sampled", large, sampled),
    ):
        model, (images, masks) = (
            Saliency.from_preset("small-targets", **options),
            zip(*own, strict=True),
        )
        batches = [images] if name == "small" else [[image] for image in images]
        maps = [each for batch in batches for each in model(batch)]
        took = seconds(lambda model=model, batches=batches: list(map(model, batches)))
        rows.append([name, 1e9 * took / sum(map(Tensor.numel, images)), *figures(maps, masks)])
    return rows


@torch.no_grad()
def main(
    folder: Path, checkpoints: tuple[Path, ...] = (), train: Path | None = None, steps: int = 2500
) -> None:
    """``checkpoints`` are from finetune. With ``train``, two rivals are trained on it."""
    pairs = read(folder)
    images, masks = zip(*pairs, strict=True)
    empty = empty_strips(pairs, least_side=64)
    methods = {
        "`small-targets`": Saliency.from_preset("small-targets"),
        "PCA of rank 10 in the pursuit's place": with_errors_by(errors_by_pca, TargetContrast()),
        "a median filter in its place": with_errors_by(by_median, TargetContrast()),
        **{path.name: Saliency.from_checkpoint(path) for path in checkpoints},
        **(trained_rivals(read(train), steps) if train else {}),
    }
    rows = []
    for name, method in tqdm(methods.items()):
        start = time.perf_counter()
        maps = [each for at in range(0, len(images), 16) for each in method(images[at : at + 16])]
        took = 1000 * (time.perf_counter() - start) / len(images)
        level = getattr(method, "threshold", 0.5)
        boxes = np.mean([len(centres(method([strip])[0] >= level)) for strip in empty])
        rows.append([name, *figures(maps, masks), boxes, took])
    print_table(["method", "pixel AP", "IoU", "Pd", "false boxes on a crop", "ms"], rows)
    print_table(["frames", "ns a pixel", "pixel AP", "IoU", "Pd"], large_frames(pairs[::10]))


if __name__ == "__main__":
    run(main)

"""``LowRankFilter`` on a pretrained network's features, beside a truncated SVD."""

import statistics
from functools import partial
from pathlib import Path

import timm
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchacos._operators.images import resize, to_float
from torchacos.vision import LowRankFilter, MaskFolder, OutlierAttention

from ..common import print_table, run, seconds
from ..images import generated

RANK = 8
CORRUPTED = 0.1  # of the places


def features_of(images: list[Tensor]) -> Tensor:
    """The second stage of a ResNet-18, (B, 128, 28, 28)."""
    network = timm.create_model("resnet18.a1_in1k", pretrained=True, features_only=True).eval()
    batch = torch.cat([resize(to_float(x)[None], (224, 224)).expand(-1, 3, -1, -1) for x in images])
    return network((batch - 0.45) / 0.226)[2]


def corrupted(features: Tensor, size: float) -> tuple[Tensor, Tensor]:
    """Some places become noise of ``size`` times a place's usual length. Also returns which."""
    usual = features.norm(dim=1, keepdim=True).mean((2, 3), keepdim=True)
    noise = size * usual * nn.functional.normalize(torch.randn_like(features), dim=1)
    wrong = torch.rand_like(features[:, :1]) < CORRUPTED
    return noise.where(wrong, features), wrong


def leading(features: Tensor) -> Tensor:
    return torch.linalg.svd(features.flatten(2), full_matrices=False).U[..., :RANK]


def truncated_svd(features: Tensor) -> Tensor:
    basis = leading(features)
    return (basis @ basis.mT @ features.flatten(2)).view_as(features)


def overlap(kept: Tensor, clean: Tensor) -> float:
    """The mean squared cosine of the angles between the two subspaces: 1 if they are one."""
    return (leading(kept).mT @ leading(clean)).square().sum((1, 2)).mean().item() / RANK


def draw(path: Path) -> None:
    image = generated(1)[0][0]
    clean = features_of([image])
    spoilt, _ = corrupted(clean, 5)
    split, axes = LowRankFilter(128, rank=RANK).split(spoilt), leading(clean)[0, :, 3:6]

    def colours(features: Tensor) -> Tensor:
        values, reference = (each[0].permute(1, 2, 0) @ axes for each in (features, clean))
        return (0.5 + values / (5 * reference.std())).clamp(0, 1)

    panels = {
        "image": resize(to_float(image)[None], (224, 224))[0].permute(1, 2, 0),
        "features": colours(clean),
        "a tenth corrupted": colours(spoilt),
        "truncated SVD": colours(truncated_svd(spoilt)),
        "low_rank": colours(split.low_rank),
        "scores": split.scores[0],
    }
    figure = Figure((12, 2.35), layout="constrained")
    for plot, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        plot.imshow(pixels.numpy(), cmap="inferno")
        plot.set_title(title)
        plot.set_axis_off()
    figure.savefig(path, dpi=80)


def time_ratio(rank: int | None, rounds: int) -> float:
    """Forward and backward on 64 maps, over the time of ``OutlierAttention``."""
    maps = torch.randn(64, 128, 28, 28).relu().requires_grad_()

    def step(layer: nn.Module) -> None:
        maps.grad = None
        layer(maps).sum().backward()

    steps = [partial(step, each) for each in (LowRankFilter(128, rank=rank), OutlierAttention(128))]
    times = [[seconds(each) for each in steps] for _ in range(1 + rounds)][1:]
    return statistics.median(own / other for own, other in times)


def main(folder: Path, images: int = 64, picture: Path | None = None, rounds: int = 15) -> None:
    torch.manual_seed(0)
    photographs = MaskFolder(folder, labelled=False)
    with torch.no_grad():
        clean = features_of([photographs[at][0] for at in range(min(images, len(photographs)))])
        methods = {"LowRankFilter": LowRankFilter(128, rank=RANK), "truncated SVD": truncated_svd}
        inputs = [clean, *(corrupted(clean, size)[0] for size in (1, 3, 10))]
        rows = [
            [name, *(overlap(keep(x), clean) for x in inputs)] for name, keep in methods.items()
        ]
        print_table(["overlap", "clean", "noise × 1", "× 3", "× 10"], rows)
        if picture is not None:
            draw(picture)
    if rounds:
        print_table(["rank", "time"], [[rank, time_ratio(rank, rounds)] for rank in (RANK, None)])


if __name__ == "__main__":
    run(main)

"""A segmenter on a pretrained ResNet-18, with OutlierAttention or a rival on each of three stages.

The ResNet is frozen, so its features are computed once. The layers and a small decoder train.
"""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import timm
import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm import tqdm

from torchacos._operators.images import resize, to_float
from torchacos.vision import MaskFolder, OutlierAttention
from torchacos.vision._metrics import Quality

from ..common import Results, median_seconds, print_table, run

SIDE, WIDTH, BATCH, STAGES = 192, 24, 8, (64, 128, 256)
FLIPS = [], [2], [3], [2, 3]


class SqueezeExcitation(nn.Module):
    """Hu, Shen and Sun's, doubled so that it starts near the identity as the others do."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.gate = nn.Sequential(
            nn.Conv2d(channels, channels // 8, 1), nn.ReLU(), nn.Conv2d(channels // 8, channels, 1)
        )
        nn.init.zeros_(self.gate[2].weight)

    def forward(self, x: Tensor) -> Tensor:
        return x * (2 * self.gate(x.mean((2, 3), True)).sigmoid())


class Cbam(SqueezeExcitation):
    """Woo, Park, Lee and Kweon's gates by channel and then by place, doubled likewise."""

    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self.places = nn.Conv2d(2, 1, 7, padding=3)
        nn.init.zeros_(self.places.weight)

    def forward(self, x: Tensor) -> Tensor:
        x = x * (2 * (self.gate(x.mean((2, 3), True)) + self.gate(x.amax((2, 3), True))).sigmoid())
        return x * (2 * self.places(torch.cat([x.mean(1, True), x.amax(1, True)], 1)).sigmoid())


class Heads(nn.Module):
    """A layer of its own for each quarter of the channels."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        options = {"residual": True, "iterations": 1, "ridge": 0.1}
        self.heads = nn.ModuleList(
            OutlierAttention(channels // 4, 6, seed=at, **options) for at in range(4)
        )

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat(
            [head(part) for head, part in zip(self.heads, x.chunk(4, 1), strict=True)], 1
        )


LAYERS: dict[str, Callable[[int], nn.Module]] = {
    "none": nn.Identity,
    "SE": SqueezeExcitation,
    "CBAM": Cbam,
    "default": OutlierAttention,
    "residual": partial(OutlierAttention, residual=True, iterations=1, ridge=0.1),
    "residual, ridge=0.001": partial(OutlierAttention, residual=True, iterations=1, ridge=0.001),
    "residual, four heads": Heads,
}
COMPARED = (
    "none",
    "SE",
    "CBAM",
    "default",
    "residual",
    *(f"{name} in the decoder" for name in ("SE", "CBAM", "residual")),
)


class Decoder(nn.Module):
    def __init__(self, name: str) -> None:
        super().__init__()
        layer, moved, _ = name.partition(" in the decoder")
        self.sides = nn.ModuleList(nn.Conv2d(each, WIDTH, 1) for each in STAGES)
        self.head = nn.Sequential(
            nn.BatchNorm2d(WIDTH),
            nn.ReLU(),
            nn.Conv2d(WIDTH, WIDTH, 3, padding=1),
            nn.BatchNorm2d(WIDTH),
            nn.ReLU(),
            nn.Conv2d(WIDTH, 4, 1),
            nn.PixelShuffle(2),
        )
        nn.init.constant_(self.head[-2].bias, -3)
        # Last, so that the rest starts the same in every variant.
        self.layers = nn.ModuleList(LAYERS["none" if moved else layer](each) for each in STAGES)
        if moved:
            self.head.insert(2, LAYERS[layer](WIDTH))

    def forward(self, stages: list[Tensor]) -> Tensor:
        parts = zip(self.sides, self.layers, stages, strict=True)
        return self.head(
            sum(resize(side(layer(x)), stages[0].shape[2:]) for side, layer, x in parts)
        )


def backbone() -> nn.Module:
    options = {"pretrained": True, "features_only": True, "out_indices": (1, 2, 3)}
    return timm.create_model("resnet18.a1_in1k", **options).eval()


@torch.no_grad()
def prepare(
    network: nn.Module, folder: Path, flips: tuple
) -> list[tuple[list[Tensor], Tensor, Tensor]]:
    """Each image's features and small masks under the flips, and its own mask."""
    items = []
    for image, mask in tqdm(MaskFolder(folder), str(folder), mininterval=5):
        pixels = resize(to_float(image[None]), (SIDE, SIDE)).expand(-1, 3, -1, -1)
        pair = (pixels - pixels.mean()) / pixels.std(), resize(mask[None].float(), (SIDE // 2,) * 2)
        images, masks = (torch.cat([each.flip(axes) for axes in flips]) for each in pair)
        items.append((network(images), masks, mask))
    return items


def loss_of(logits: Tensor, masks: Tensor) -> Tensor:
    shared = (logits.sigmoid() * masks).sum((1, 2, 3))
    both = (logits.sigmoid() + masks).sum((1, 2, 3))
    return (
        functional.binary_cross_entropy_with_logits(logits, masks) + 1 - (2 * shared / both).mean()
    )


def trial(
    layer: str, train: list, test: list, labels: int, steps: int, seed: int
) -> dict[str, float]:
    torch.manual_seed(seed)
    train = [train[at] for at in torch.randperm(len(train))[: labels or None]]
    picks = torch.randint(len(train) * len(FLIPS), (steps, BATCH)).tolist()
    decoder, quality = Decoder(layer), Quality()
    optimizer = torch.optim.AdamW(decoder.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, steps, pct_start=0.1)
    for batch in picks:
        chosen = [(train[pick // len(FLIPS)], pick % len(FLIPS)) for pick in batch]
        stages = [torch.stack([item[0][at][flip] for item, flip in chosen]) for at in range(3)]
        loss_of(decoder(stages), torch.stack([item[1][flip] for item, flip in chosen])).backward()
        for action in (optimizer.step, optimizer.zero_grad, schedule.step):
            action()
    with torch.no_grad():
        for stages, _, mask in test:
            logits = decoder.eval()([each[:1] for each in stages])
            quality.add((resize(logits, mask.shape[1:]) / 2).sigmoid(), mask)
    return quality.summary()


def step_seconds(network: nn.Module, layer: str, frozen: bool) -> float:
    decoder, images = Decoder(layer), torch.randn(BATCH, 3, SIDE, SIDE)
    masks, network = torch.rand(BATCH, 1, SIDE // 2, SIDE // 2), network.requires_grad_(not frozen)
    return median_seconds(lambda: loss_of(decoder(network(images)), masks).backward(), 9)


def main(
    train: Path,
    test: Path | None = None,
    layers: tuple[str, ...] = COMPARED,
    labels: tuple[int, ...] = (10, 0),
    steps: int = 200,
    seeds: int = 3,
    time: bool = False,
    out: Path = Path("runs"),
) -> None:
    """Train on so many ``labels``, 0 for all. With no ``test``, a third of ``train`` stands in."""
    network = backbone()
    if time:
        rows = [
            [layer, *(step_seconds(network, layer, frozen) for frozen in (True, False))]
            for layer in layers
        ]
        rows = [[name, frozen / rows[0][1], tuned / rows[0][2]] for name, frozen, tuned in rows]
        print_table(["time of a step", "frozen ResNet", "fine-tuned ResNet"], rows)
        return
    name = f"attention-{train.resolve().parent.name}-{'test' if test else 'choice'}"
    results, items, rows = Results(out, name, {"steps": steps}), prepare(network, train, FLIPS), []
    held = prepare(network, test, ([],)) if test else items[::3]
    items = items if test else [item for at, item in enumerate(items) if at % 3]
    for layer in tqdm(layers):
        rows.append([layer])
        for count in labels:
            runs = [
                results.get(
                    f"{layer}, {count} labels, seed {seed}",
                    trial,
                    layer,
                    items,
                    held,
                    count,
                    steps,
                    seed,
                )
                for seed in range(seeds)
            ]
            peaks = [each["max_f"] for each in runs]
            area = statistics.mean(each["auc"] for each in runs)
            rows[-1].append(
                f"{area:.3f} / {statistics.mean(peaks):.3f} ± {statistics.pstdev(peaks):.3f}"
            )
    print_table(["AUC / max F", *(f"{count or 'all'} labels" for count in labels)], rows)


if __name__ == "__main__":
    run(main)

"""Fit the weights with which ``defects`` joins its cues.

The labelled defects are nearly all dark. Planted blots of either sign and any colour, and sound
surfaces of plain noise, keep the fit from learning that alone.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm, trange

from torchacos._operators.images import blur, resize, to_float
from torchacos.vision import MaskFolder, Saliency
from torchacos.vision.features._evidence import CUES, PixelEvidence, cues, log_odds, weigh

from ..common import print_table, run

PIXELS, UNITS = 1800, 20  # of an image, and of a member


class Pixels(NamedTuple):
    """A weighted sample of each image's pixels, (images, ..., PIXELS)."""

    logs: Tensor
    marked: Tensor
    weights: Tensor
    inner: Tensor
    far: Tensor  # from any defect, and so a stand-in for a sound part


@torch.no_grad()
def sample(pairs: list[tuple[Tensor, Tensor]]) -> Pixels:
    model, found = Saliency.from_preset("defects"), []
    for image, mask in tqdm(pairs, leave=False):
        image, marked = to_float(image[None]), mask.flatten()
        coarse, fine = cues(model.grid_scores(image).scores, image)
        logs = torch.cat([resize(coarse, mask.shape[1:]), fine], 1)
        likely = (logs[0, 0] + logs[0, -1].abs() + logs[0, 11] / 2).exp().flatten() ** 1.6
        sound = 1000 * likely / likely[~marked].sum() + 400 / len(marked)
        chances = torch.where(marked, 300 / marked.sum(), sound).clamp_max(1)
        kept = (torch.rand(len(marked)) / chances).topk(PIXELS, largest=False).indices
        top, left = (int(model.margin * side) + 1 for side in mask.shape[1:])
        inner = functional.pad(
            torch.ones_like(mask)[:, top:-top, left:-left], (left, left, top, top)
        )
        far = blur(mask[None].float(), 5) == 0
        parts = logs[0].flatten(1), marked, 1 / chances, inner.flatten(), far.flatten()
        found.append([part[..., kept] for part in parts])
    return Pixels(*map(torch.stack, zip(*found, strict=True)))


def noise(count: int) -> Iterator[Tensor]:
    """Sound surfaces: grain, and in every second one a weave."""
    y, x = torch.arange(220.0)[:, None], torch.arange(300.0)
    for index in range(count):
        grain = blur(torch.randn(1, 1, 220, 300), 0.2 + 1.5 * torch.rand(()).item() ** 2)[0]
        waves = [(a * x + b * y).sin() for a, b in torch.randn(2, 2) / 2 * (torch.rand(2, 2) < 0.7)]
        woven = index % 2 * torch.rand(()) * 0.1 * sum(waves)
        yield (
            0.5
            + 0.03 * grain / grain.std()
            + woven
            + 0.06 * torch.rand(()) ** 2 * torch.randn(3, 220, 300)
        )


def blotted(image: Tensor, kind: int) -> tuple[Tensor, Tensor]:
    """A dark, bright or coloured ellipse, from a scratch to a stain."""
    image = to_float(image).expand(3, -1, -1)
    (down, across, turn, size, thin), (height, width) = torch.rand(5), image.shape[1:]
    y = torch.arange(height)[:, None] - height * (0.03 + 0.94 * down)
    x = torch.arange(width) - width * (0.03 + 0.94 * across)
    cos, sin, long = (3.14 * turn).cos(), (3.14 * turn).sin(), 4 * 10**size
    short = (long * (thin + 0.1).clamp_max(1) ** 2).clamp_min(1.5)
    if kind % 4 == 3:  # a long scratch that runs exactly with the rows or the columns
        cos, sin, long, short = kind // 4 % 2, 1 - kind // 4 % 2, 100 + 200 * size, 1.2 + 2 * thin
    mask = torch.hypot((cos * x + sin * y) / long, (cos * y - sin * x) / short)[None] < 1
    change = [
        [-1.0] * 3,
        [1.0] * 3,
        (torch.randn(3).sign() * torch.tensor([1, -0.5, 0])[torch.randperm(3)]).tolist(),
    ][kind % 3]
    strength = (3 + 4 * torch.rand(())) * image.mean(0).std()
    return (image + strength * mask * torch.tensor(change)[:, None, None]).clamp(0, 1), mask


def counts(pixels: Pixels, unit: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    """Smooth histograms of the marked and the sound pixels, from the top down."""
    place = unit * (bins - 1)
    low = place.detach().floor().clamp(0, bins - 2).long()
    empty, upper = unit.new_zeros(len(unit), bins), place - low
    marked, sound = (
        empty.scatter_add(1, low, each * (1 - upper)).scatter_add(1, low + 1, each * upper).flip(1)
        for each in (pixels.weights * pixels.marked, pixels.weights * ~pixels.marked)
    )
    return marked, sound


def f_curve(pixels: Pixels, unit: Tensor, bins: int) -> Tensor:
    hits, alarms = (each.cumsum(1) for each in counts(pixels, unit, bins))
    return (1.3 * hits / (0.3 * hits[:, -1:] + hits + alarms)).mean(0)


def odds_of(pixels: Pixels, weights: list[Tensor]) -> Tensor:
    return log_odds(weigh(pixels.logs[:, :-1], *weights), pixels.logs[:, -1:])[:, 0]


def figures(pixels: Pixels, weights: list[Tensor]) -> Tensor:
    """Smooth versions of max F, AUC, F at a half, and the AUC of image scores."""
    odds = odds_of(pixels, weights)
    unit = odds.sigmoid() - odds.sigmoid().amin(1, True)
    unit = unit / unit.amax(1, True)
    marked, sound = counts(pixels, 1 + ((unit + 0.002) / 1.002).log() / 6.2166, 24)
    auc = (sound * (marked.cumsum(1) - marked / 2)).sum(1) / marked.sum(1) / sound.sum(1)
    whole, rest = (
        odds.masked_fill(~at, -30).amax(1) for at in (pixels.inner, pixels.inner & pixels.far)
    )
    apart = (3 * (whole[:, None] - rest)).sigmoid().mean()
    half = f_curve(pixels, odds.sigmoid(), 10)[4]
    return torch.stack([f_curve(pixels, unit, 16).max(), auc.mean(), half, apart])


def some(pixels: Pixels, count: int) -> Pixels:
    chosen = torch.randperm(len(pixels.logs))[:count]
    logs, *rest = (part[chosen] for part in pixels)
    # Each image's cues are shifted a little, so that no weight learns one image.
    return Pixels(
        (logs + 0.06 * torch.randn_like(logs[..., :1])).clamp_min(logs.amin(2, True)), *rest
    )


def fit(sets: list[Pixels], sound: Pixels, steps: int) -> list[Tensor]:
    """One member's weights, from the cracks, the tiles and the planted defects."""
    wishes = torch.tensor([[1.0, 1.0, 0.5, 0.0], [1.9, 2.8, 0.4, 1.8], [0.3, 0.5, 0.9, 0.0]])
    weights = [0.3 * torch.randn(UNITS, CUES + 1), 0.02 * torch.randn(3, UNITS + 1)]
    weights[1][0, 0] = -4
    optimizer = torch.optim.Adam([each.requires_grad_() for each in weights], 0.03, (0.9, 0.95))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.02, steps)
    for _ in trange(steps, mininterval=5):
        batches = [some(each, count) for each, count in zip(sets, (12, 64, 24), strict=True)]
        found = torch.stack([figures(each, weights) for each in batches])
        glow = (odds_of(some(sound, 6), weights).amax(1) + 2.2).relu().mean()
        size = sum(each[:, 1:].square().sum() for each in weights)
        optimizer.zero_grad()
        (0.1 * glow + 0.0015 * size - (wishes * found).sum()).backward()
        optimizer.step()
        schedule.step()
    return [each.detach() for each in weights]


def joined(members: list[list[Tensor]]) -> list[Tensor]:
    """One wider network whose log odds are the mean of the members'."""
    firsts, seconds = zip(*members, strict=True)
    bias = sum(each[:, :1] for each in seconds)
    second = torch.cat([bias, *(each[:, 1:] for each in seconds)], 1)
    return [torch.cat(firsts), second / len(members)]


def main(
    cracks: Path, tiles: Path, out: Path, steps: int = 1500, held_out: int = 0, planted: int = 90
) -> None:
    """Both folders hold images/ and masks/. Every ``held_out``-th tile is only reported on."""
    torch.manual_seed(0)
    roads, parts = list(MaskFolder(cracks)), list(MaskFolder(tiles))
    held = parts[::held_out] if held_out else parts
    parts = [pair for at, pair in enumerate(parts) if not held_out or at % held_out]
    surfaces = [*noise(planted), *(image for image, _ in roads[:30] + parts[::4])]
    blots = [blotted(image, kind) for kind, image in enumerate(surfaces)]
    sound = sample([(image, image[:1] > 9) for image in noise(planted // 3)])
    sets = [sample(each) for each in (roads, parts, blots)]
    members = len(PixelEvidence().first) // UNITS
    weights = joined([fit(sets, sound, steps) for _ in range(members)])
    # A sound surface's usual peak is set at 5% grey. No ranking changes.
    weights[1][0, 0] -= odds_of(sound, weights).amax(1).median() + 3
    names = "cracks", "tiles", "planted", "tiles held out"
    rows = [
        [name, *figures(each, weights).tolist()]
        for name, each in zip(names, [*sets, sample(held)], strict=True)
    ]
    print_table(
        ["smoothed", "max F", "AUC", "F at a half", "image AUC"], rows[: 3 + bool(held_out)]
    )
    torch.save(dict(zip(("first", "second"), weights, strict=True)), out)


if __name__ == "__main__":
    run(main)

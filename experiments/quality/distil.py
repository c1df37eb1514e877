"""Train the network of ``objects``: on remade scenes, with DINOv2's features as a second target.

A few hundred photographs of vivid objects teach little but colour. So each batch moves objects to
other backgrounds, camouflages them, and adds vivid patches that are no objects.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from tqdm import tqdm, trange
from transformers import AutoModel

from torchacos import SACOS
from torchacos.training._losses import overlap_loss
from torchacos.vision import EdgeAware, MaskFolder, Saliency
from torchacos.vision._images import resize, to_float, to_grey
from torchacos.vision._metrics import Quality
from torchacos.vision.features._objects import ObjectFeatures

from ..common import run

SIDE, GRID, TAUGHT, BATCH, HELD_OUT = 128, 16, 48, 16, 60
Scenes = tuple[Tensor, Tensor]  # images with their masks (B, 4, H, W), and the teacher's features


@torch.no_grad()
def load(folder: Path) -> Scenes:
    teacher, pairs, tokens = AutoModel.from_pretrained("facebook/dinov2-small").eval(), [], []
    for image, mask in tqdm(MaskFolder(folder), "the teacher's features"):
        pair = torch.cat([to_float(image).expand(3, -1, -1), mask])[None]
        pairs.append(resize(pair, (160, 160)))
        tokens.append(teacher((resize(pair[:, :3], (280, 280)) - 0.45) / 0.226)[0][0, 1:])
    centred = (stacked := torch.stack(tokens)) - stacked.mean((0, 1))
    flat = centred.flatten(0, 1)
    leading = centred @ torch.linalg.eigh(flat.T @ flat).eigenvectors[:, -TAUGHT:]
    return torch.cat(pairs), (leading / leading.std()).mT.unflatten(2, (20, 20))


def uniform(low: float, high: float, *shape: int) -> Tensor:
    return torch.empty(BATCH, *shape).uniform_(low, high)


def chance(share: float) -> Tensor:
    return (uniform(0, 1, 1, 1, 1) < share).float()


def views(low: float, high: float, centre: Tensor, tilt: float) -> Tensor:
    angle = uniform(-tilt, tilt)
    turn = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(-1, 2, 2)
    sides = uniform(low, high, 1) * uniform(0.8, 1.2, 2)
    sides[:, 0] *= uniform(-1, 1).sign()
    return torch.cat([turn * sides[:, None], centre[..., None]], 2)


def look(values: Tensor, view: Tensor, side: int, padding: str = "reflection") -> Tensor:
    grid = functional.affine_grid(view, [BATCH, 1, side, side], align_corners=False)
    return functional.grid_sample(values, grid, padding_mode=padding, align_corners=False)


def seen(scenes: Scenes, chosen: Tensor, view: Tensor, padding: str = "reflection") -> Scenes:
    pairs, taught = (part[chosen] for part in scenes)
    return look(pairs, view, SIDE, padding), look(taught, view, GRID, padding)


def backgrounds(scenes: Scenes) -> Scenes:
    """Of several random views, the ones that show least of an object."""
    tries = [
        (torch.randint(len(scenes[0]), (BATCH,)), views(0.45, 1, uniform(-1, 1, 2).sign(), 0.15))
        for _ in range(4)
    ]
    shown = torch.stack([look(scenes[0][at, 3:], view, 8).mean((1, 2, 3)) for at, view in tries])
    best = shown.argmin(0), torch.arange(BATCH)
    return seen(scenes, *(torch.stack(part)[best] for part in zip(*tries, strict=True)))


def paste(back: Scenes, front: Scenes, where: Tensor) -> Scenes:
    coarse = functional.avg_pool2d(where, SIDE // GRID)
    return back[0].lerp(front[0], where), back[1].lerp(front[1], coarse)


def mean_within(images: Tensor, where: Tensor) -> Tensor:
    return (images * where).sum((2, 3), keepdim=True) / (where.sum((2, 3), keepdim=True) + 1)


def recolour(images: Tensor, masks: Tensor, harsh: float) -> Tensor:
    grey = to_grey(images)
    dull = images.lerp(grey, chance(0.5 * harsh) * uniform(0, 0.9, 1, 1, 1) * masks)
    gap = mean_within(dull, 1 - masks) - mean_within(dull, masks)
    images = dull + chance(0.5 * harsh) * uniform(0.2, 0.9, 1, 1, 1) * gap * masks
    light = resize((0.25 * torch.randn(BATCH, 1, 4, 4) * chance(0.4 * harsh)).exp(), (SIDE, SIDE))
    order = uniform(0, 1, 3, 1, 1).argsort(1).expand_as(images)
    images = images.lerp(images.gather(1, order), chance(0.3)) * light
    images = to_grey(images).lerp(images, uniform(0.3, 1.3, 1, 1, 1) * chance(0.93))
    images = (images * uniform(0.85, 1.1, 3, 1, 1)).clamp(1e-4, 1)
    return (images.log() * uniform(-0.4, 0.4, 1, 1, 1).exp()).exp()


def remade(scenes: Scenes, harsh: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
    """Images, masks and the teacher's features."""
    chosen, others = torch.randint(len(scenes[0]), (2, BATCH))
    front = seen(scenes, chosen, views(0.55, 1.15, uniform(-0.22, 0.22, 2), 0.3))
    masks = front[0][:, 3:]
    scene = paste(front, backgrounds(scenes), chance(0.45 * harsh) * (1 - masks))
    # Another background along one side, so that neither contrast nor a pasted edge is an object.
    ramp = torch.linspace(-1, 1, SIDE).expand(BATCH, 1, SIDE, SIDE)
    rough = resize(0.25 * torch.randn(BATCH, 1, 7, 7), (SIDE, SIDE))
    side = ramp.lerp(ramp.mT, chance(0.65)) * uniform(-1, 1, 1, 1, 1).sign() + rough
    side = (30 * (side - uniform(0, 0.7, 1, 1, 1))).sigmoid()
    scene = paste(scene, backgrounds(scenes), chance(0.4 * harsh) * side * (1 - masks))
    second = seen(scenes, others, views(1.0, 1.7, uniform(-0.6, 0.6, 2), 0.4), "zeros")
    pairs, taught = paste(scene, second, chance(0.2 * harsh) * second[0][:, 3:])
    return recolour(pairs[:, :3], pairs[:, 3:], harsh), pairs[:, 3:], taught


@torch.no_grad()
def max_f(model: nn.Module, images: Tensor, masks: Tensor) -> float:
    quality = Quality()
    for saliency, mask in zip(model(images), masks, strict=True):
        quality.add(saliency, mask > 0.5)
    return quality.summary()["max_f"]


def main(
    folder: Path,
    start: Path,
    out: Path,
    steps: int = 12000,
    harsh: float = 1.0,
    rate: float = 3e-3,
    ridge: float = 0.01,
    layers: int = 1,
) -> None:
    """Go on from the weights ``start`` with ``folder``'s images and masks, and write ``out``.

    ``harsh`` scales how often a scene is remade.
    """
    torch.manual_seed(0)
    scenes = load(folder)
    order = np.random.RandomState(0).permutation(len(scenes[0]))  # as ImageData splits them
    held, train = (tuple(part[at] for part in scenes) for at in np.split(order, [HELD_OUT]))
    hard = [torch.cat(part) for part in zip(*(remade(held) for _ in range(10)), strict=True)]
    features = ObjectFeatures()
    features.load_state_dict(features.state_dict() | torch.load(start, weights_only=True))
    detector = SACOS(16, 16, sketch="rows", ridge=ridge, iterations=layers)
    model = Saliency(features, detector, EdgeAware(), border=1)
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.998))
    pupil, inner = nn.Conv2d(48, TAUGHT, 1), {}
    features.merge_middle.register_forward_hook(lambda _, __, found: inner.update(middle=found))
    weights = [*model.parameters(), *pupil.parameters()]
    optimizer = torch.optim.AdamW(weights, weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.04)
    for step in trange(1, steps + 1, mininterval=30):
        images, masks, taught = remade(train, harsh)
        loss = overlap_loss(model.scores(images), functional.avg_pool2d(masks, 2))
        (loss + 2 * functional.mse_loss(pupil(inner["middle"]), taught)).backward()
        nn.utils.clip_grad_norm_(weights, 1.0)
        for action in (optimizer.step, optimizer.zero_grad, schedule.step):
            action()
        average.update_parameters(model)
        if step % 500 == 1 or step == steps:
            plain, remakes = max_f(average, *held[0].split(3, 1)), max_f(average, *hard[:2])
            tqdm.write(f"step {step}: max F {plain:.3f} held out, {remakes:.3f} remade")
            kept = average.module.features.state_dict()
            torch.save({name: value.half() for name, value in kept.items()}, out)


if __name__ == "__main__":
    run(main)

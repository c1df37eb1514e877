"""Train the network of ``objects`` on remade scenes, with ``objects-hq`` as its teacher.

A few hundred photographs of vivid objects teach little but colour. So each batch cuts subjects by
the border, moves them to other backgrounds, camouflages them, and adds vivid patches that are no
objects. The teacher's learned sketch and its leading features are a second target.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from tqdm import tqdm, trange

from torchacos._base.numerics import in_half_if_faster
from torchacos._operators.images import resize, to_float, to_grey
from torchacos.training._losses import overlap_loss
from torchacos.vision import MaskFolder, Saliency
from torchacos.vision._metrics import Quality

from ..common import run

SIDE = 128
GRID = 16
TAUGHT = 64  # channels: the teacher's sketch, and as many principal components
BATCH = 16
HELD_OUT = 60
CUT = 0.4  # the share of scenes whose subject is moved far enough for the border to cut it
Scenes = tuple[Tensor, Tensor]  # images with their masks (B, 4, H, W), and the teacher's features


@torch.no_grad()
def load(folder: Path) -> Scenes:
    teacher, pairs, sketches, tokens = Saliency.from_preset("objects-hq"), [], [], []
    for image, mask in tqdm(MaskFolder(folder), "the teacher's features", mininterval=30):
        pair = torch.cat([to_float(image).expand(3, -1, -1), mask])[None]
        pairs.append(resize(pair, (160, 160)))
        columns = teacher.features(pair[:, :3])[0].flatten(1)
        sketches.append(functional.normalize(teacher.detector.sketch @ columns, dim=0).T)
        tokens.append(columns[768:1152].T.clone())  # the last layer's
    sketch, last = (each - each.mean((0, 1)) for each in map(torch.stack, (sketches, tokens)))
    flat = last.flatten(0, 1)
    leading = last @ torch.linalg.eigh(flat.T @ flat).eigenvectors[:, sketch.shape[2] - TAUGHT :]
    taught = torch.cat([sketch / sketch.std(), leading / leading.std()], 2)
    return torch.cat(pairs), resize(taught.mT.unflatten(2, (22, 22)), (20, 20))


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
    is_cut = chance(CUT)[:, 0, 0]
    centre = uniform(-0.22, 0.22, 2) * (1 + is_cut)
    view = views(0.55, 1.15, centre, 0.3)
    view[..., :2] *= 1 - 0.3 * is_cut[..., None]
    front = seen(scenes, chosen, view)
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
    out: Path,
    start: Path | None = None,
    steps: int = 8000,
    rate: float = 2e-3,
) -> None:
    """Go on from the weights ``start``, or the shipped ones, and write ``out``.

    Scenes are remade less and less often, so that the last steps see photographs as they are.
    What is written lies halfway between the start and the end, which does better on the held-out
    photographs than either.
    """
    torch.manual_seed(0)
    scenes = load(folder)
    order = np.random.RandomState(0).permutation(len(scenes[0]))  # as ImageData splits them
    held, train = (tuple(part[at] for part in scenes) for at in np.split(order, [HELD_OUT]))
    hard = [torch.cat(part) for part in zip(*(remade(held) for _ in range(10)), strict=True)]
    model = Saliency.from_preset("objects")
    features = model.features.requires_grad_()
    if start is not None:
        features.load_state_dict(features.state_dict() | torch.load(start, weights_only=True))
    first = {name: value.clone() for name, value in features.state_dict().items()}
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.998))
    pupil, inner = nn.Conv2d(48, TAUGHT, 1), {}
    features.merge_middle.register_forward_hook(lambda _, __, found: inner.update(middle=found))
    weights = [*model.parameters(), *pupil.parameters()]
    optimizer = torch.optim.AdamW(weights, weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.04)
    for step in trange(1, steps + 1, mininterval=30):
        images, masks, taught = remade(train, min(0.3 + 2 * (1 - step / steps), 1))
        with in_half_if_faster(images):
            scores, learnt = model.scores(images), pupil(inner["middle"])
        loss = overlap_loss(scores, functional.avg_pool2d(masks, 2))
        (loss + 2 * functional.mse_loss(learnt.float(), taught)).backward()
        nn.utils.clip_grad_norm_(weights, 1.0)
        for action in (optimizer.step, optimizer.zero_grad, schedule.step):
            action()
        average.update_parameters(model)
        if step % 500 == 1 or step == steps:
            plain, remakes = max_f(average, *held[0].split(3, 1)), max_f(average, *hard[:2])
            tqdm.write(f"step {step}: max F {plain:.3f} held out, {remakes:.3f} remade")
            kept = average.module.features.state_dict()
            torch.save({name: kept[name].lerp(first[name], 0.5).half() for name in kept}, out)


if __name__ == "__main__":
    run(main)

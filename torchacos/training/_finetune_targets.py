"""Training the preset ``small-targets``: first its head alone, and then all of it."""

from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm, trange

from .._operators.images import size_of, to_float
from ..vision.features import PatchImage, TargetContrast
from ._finetune import run_trainer
from ._image_task import SaliencyTask
from ._losses import target_loss

Pair = tuple[Tensor, Tensor]  # clues or an image, and the target
_WINDOW = 40  # pixels
_WINDOWS_IN_A_BATCH = 32
_CANDIDATES = 6  # the strongest wrong peaks of a frame, from which the head learns what is clutter
_ON_A_TARGET = 0.35  # the share of the windows
_HEAD_STEPS_PER_FRAME = 12
_MOST_HEAD_STEPS = 2500
_HEAD_RATE = 3e-3
_WEIGHT_DECAY = 0.05
_WHOLE_SHARE = 0.08  # of the head's steps, for those through the pursuit
_WHOLE_RATE = 3e-4
_FRAMES_IN_A_STEP = 2
_LARGEST_FRAME = 384  # side, beyond which a training frame is cropped round a target


def new_task(targets: str, seed: int) -> SaliencyTask:
    return SaliencyTask("small-targets", targets=targets, seed=seed, learning_rate=_WHOLE_RATE)


def fit(
    task: SaliencyTask, images: Any, steps: int | None, device: torch.device, seed: int
) -> None:
    """The head needs many steps, and those are cheap once the pursuit's errors are known."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        frames = [_cropped(*pair) for pair in tqdm(images, "reading", delay=2, leave=False)]
        steps = steps or min(_HEAD_STEPS_PER_FRAME * len(frames), _MOST_HEAD_STEPS)
        _fit_head(task.to(device), frames, steps)
        loader = DataLoader(cast(Any, frames), _FRAMES_IN_A_STEP, True, collate_fn=_as_lists)
        run_trainer(task, loader, max(round(_WHOLE_SHARE * steps), 1), device)


def _as_lists(pairs: list[Pair]) -> dict[str, list[Tensor]]:
    return {"image": [image for image, _ in pairs], "mask": [target for _, target in pairs]}


def _cropped(image: Tensor, target: Tensor) -> Pair:
    labelled = (target[0] > 0.5).nonzero()
    centre = labelled[torch.randint(len(labelled), ())].tolist() if len(labelled) else (0, 0)
    box = _box(size_of(image), centre, _LARGEST_FRAME)
    return image[box].clone(), target[box].clone()


def _box(size: tuple[int, int], centre: Iterable[int], side: int) -> tuple[Any, ...]:
    starts = [
        max(min(at - side // 2, length - side), 0) for at, length in zip(centre, size, strict=True)
    ]
    return ..., *(slice(start, start + side) for start in starts)


@torch.no_grad()
def _windows(
    task: SaliencyTask, image: Tensor, target: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """The clues with the target as a last channel: round each target, and round wrong peaks."""
    patches = cast(PatchImage, task.model.features)
    contrast = cast(TargetContrast, task.model.refinement)
    frames = patches.frames(to_float(image[None]).to(task.device))
    ((errors, _),) = patches.errors(task.model.detector, [frames])
    clues = contrast.clues(errors, frames).cpu()
    is_target = target[0] > 0.5
    clues = clues[(clues[:, 0] * is_target).sum((1, 2)).argmax()]  # of the targets' own sign
    both = torch.nn.functional.pad(torch.cat([clues, target]), [_WINDOW // 4] * 4, "replicate")
    both = torch.nn.functional.pad(both, [0, _WINDOW, 0, _WINDOW], value=-1.0)

    def round_peaks(strength: Tensor, most: int) -> list[Tensor]:
        found: list[Tensor] = []
        while len(found) < most and strength.max() > -torch.inf:
            centre = divmod(int(strength.argmax()), strength.shape[1])
            strength[_box(size_of(strength), centre, _WINDOW // 2)] = -torch.inf
            middle = [at + _WINDOW // 4 for at in centre]
            found.append(both[_box(size_of(both), middle, _WINDOW)].clone())
        return found

    odds = clues[0] + clues[1].clamp_max(0)
    return (
        round_peaks(odds.masked_fill(~is_target, -torch.inf), _CANDIDATES),
        round_peaks(odds.masked_fill(is_target, -torch.inf), _CANDIDATES),
    )


def _fit_head(task: SaliencyTask, frames: list[Pair], steps: int) -> None:
    found = [_windows(task, *pair) for pair in tqdm(frames, "errors", delay=2, leave=False)]
    targets, clutter = ([each for own in kind for each in own] for kind in zip(*found, strict=True))
    pools = [torch.stack(each).to(task.device) for each in (targets, clutter or targets)]
    on_targets = round(_ON_A_TARGET * _WINDOWS_IN_A_BATCH)
    counts = on_targets, _WINDOWS_IN_A_BATCH - on_targets
    contrast = cast(TargetContrast, task.model.refinement)
    optimiser = torch.optim.AdamW(contrast.parameters(), _HEAD_RATE, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.01, steps)
    for _ in trange(steps, desc="head", leave=False):
        drawn = zip(pools, counts, strict=True)
        batch = _turned(torch.cat([pool[torch.randint(len(pool), (n,))] for pool, n in drawn]))
        optimiser.zero_grad()
        target_loss(contrast.levels(batch[:, :-1]), batch[:, -1:]).backward()
        optimiser.step()
        schedule.step()


def _turned(windows: Tensor) -> Tensor:
    """By one of the square's eight symmetries."""
    is_transposed, *is_flipped = (torch.rand(3) < 0.5).tolist()
    windows = windows.flip([axis for axis, flips in zip((2, 3), is_flipped, strict=True) if flips])
    return windows.mT if is_transposed else windows

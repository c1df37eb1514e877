"""From a few labelled images to a segmenter, with the model of ``objects-hq``."""

import logging
import math
import statistics
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from torch import Tensor
from torch.utils.data import ConcatDataset, DataLoader

from .._operators.images import size_of
from ..vision import Saliency
from ..vision._metrics import Quality
from ..vision._verdict import Verdict, known
from ..vision.features import ColumnWeighting
from ._batches import shuffled_split
from ._image_data import LabelledImages
from ._image_task import SaliencyTask
from ._view_data import ViewData

_HELD_OUT = 0.2
_MOST_HELD_OUT = 40
_VIEWS = 400  # of all the images together, unless that leaves too few of each
_FEWEST_VIEWS = 3  # of an image, while the images are few
_MOST_VIEWS = 1500
_STEPS = 400
_FEWEST_EPOCHS = 4
_FURTHER_SHARE = 0.5  # of the steps
_WEIGHT_DECAY = 0.05
_SQUARE_CELLS = 22  # along a side of the preset's own grid
_MOST_SQUEEZED = 2.5  # an image's longer side over its shorter
_CELL_TO_THICKNESS = 4
_SMALLEST_CELL = 10  # pixels
_NATIVE_CELL = 14  # the backbone's own patch. Only small images gain by being enlarged for it.
_SHOWN = 8
_FEWEST_FOR_CONVOLUTION = 10  # images with a subject, under which the subspaces learn more
# Small defects leave few labelled cells, which a linear logit learns by heart. So a head for them
# starts by trusting the two subspaces alone, drops more channels, and takes larger steps.
_FINE_CONTRAST = 3.0, 3.0, 0.0, 0.0, 0.0
_FINE_DROPOUT = 0.6
_FINE_RATE = 0.01


class Survey(NamedTuple):
    """What one labelled image says about the scale to work at."""

    size: tuple[int, int]
    thickness: float  # of its labelled regions, in pixels; 0 if it has none


def survey(image: Tensor, target: Tensor) -> Survey:
    subject = target[0] > 0.5
    outline = int((subject[1:] != subject[:-1]).sum() + (subject[:, 1:] != subject[:, :-1]).sum())
    return Survey(size_of(image), 2 * int(subject.sum()) / max(outline, 1))


def choose_cell(surveys: list[Survey]) -> int | None:
    """Pixels to a patch, or ``None`` if squeezing the images to a square loses nothing."""
    thicknesses = sorted(each.thickness for each in surveys if each.thickness)
    thin = thicknesses[len(thicknesses) // 4]
    squeezed = (
        statistics.median(math.sqrt(math.prod(each.size)) for each in surveys) / _SQUARE_CELLS
    )
    elongation = statistics.median(max(each.size) / min(each.size) for each in surveys)
    if thin >= squeezed and elongation <= _MOST_SQUEEZED:
        return None
    across = statistics.median(min(each.size) for each in surveys) / _SQUARE_CELLS
    wanted = max(_CELL_TO_THICKNESS * thin, _NATIVE_CELL)
    return round(max(min(wanted, across), _SMALLEST_CELL))


def hold_out(surveys: list[Survey], seed: int) -> tuple[list[int], list[int]]:
    """The images to train on, and the others. Both get their share of those with a subject."""
    marked = [at for at, each in enumerate(surveys) if each.thickness]
    if len(marked) < 2:
        raise ValueError(
            f"{len(marked)} of the masks mark anything, and it takes two: one to learn from, and "
            "one to hold out. Five to twenty are advised"
        )
    sound = [at for at, each in enumerate(surveys) if not each.thickness]
    share = min(_HELD_OUT, _MOST_HELD_OUT / len(surveys))
    train = []
    held = []
    for group in filter(None, (marked, sound)):
        own, others = shuffled_split(len(group), share if len(group) > 1 else None, seed, "images")
        train += [group[at] for at in own]
        held += [group[at] for at in others]
    return train, held


def views_of(
    train: LabelledImages, held: LabelledImages, cell: float | None, seed: int
) -> ViewData:
    views = max(_VIEWS // len(train), min(_FEWEST_VIEWS, _MOST_VIEWS // len(train)), 1)
    data = ViewData(train, held, views=views, cell=cell, seed=seed)
    data.setup("fit")
    return data


def choose_head(surveys: list[Survey], cell: float | None) -> str:
    is_enough = sum(bool(each.thickness) for each in surveys) >= _FEWEST_FOR_CONVOLUTION
    return "convolution" if cell is not None and is_enough else "subspaces"


def new_task(
    cell: float | None, pretrained: bool, backbone: Any, seed: int, head: str = "subspaces"
) -> SaliencyTask:
    options = {"backbone": backbone, "seed": seed, "weight_decay": _WEIGHT_DECAY, "head": head}
    is_fine = cell is not None and not pretrained
    options["learning_rate"] = _FINE_RATE if is_fine else None
    task = SaliencyTask("objects-hq", cell=cell, pretrained=pretrained, **options)
    if is_fine and isinstance(weighting := task.model.weighting, ColumnWeighting):
        weighting.contrast.data[:] = torch.tensor(_FINE_CONTRAST)
        weighting.dropout.p = _FINE_DROPOUT
    return task


def fit(task: SaliencyTask, data: ViewData, steps: int | None, device: torch.device) -> None:
    """The first epoch is the slow one, since it runs the backbone."""
    loader = data.train_dataloader()
    _fit_on(task, loader, _steps_for(loader, steps), data.seed, device)


def fit_further(
    task: SaliencyTask,
    data: ViewData,
    held: LabelledImages,
    steps: int | None,
    device: torch.device,
) -> None:
    """On the held-out images too, once they have given their verdict. Few labels spare none."""
    more = ViewData(held, held, views=data.views, cell=data.cell, seed=data.seed + 1)
    more.setup("fit")
    views: Any = ConcatDataset([each.train_dataloader().dataset for each in (data, more)])
    loader = DataLoader(views, data.batch_size, shuffle=True)
    _fit_on(task, loader, math.ceil(_FURTHER_SHARE * _steps_for(loader, steps)), data.seed, device)


def _steps_for(loader: DataLoader[Any], asked: int | None) -> int:
    return asked or max(_STEPS, _FEWEST_EPOCHS * len(loader))


def _fit_on(
    task: SaliencyTask, loader: DataLoader[Any], steps: int, seed: int, device: torch.device
) -> None:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        run_trainer(task, loader, steps, device)


def run_trainer(task: SaliencyTask, loader: Any, steps: int, device: torch.device) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index and device.type == "cuda" else 1,
            max_steps=steps,
            max_epochs=math.ceil(steps / len(loader)),
            gradient_clip_val=1.0,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            callbacks=[TQDMProgressBar()],
        ).fit(task.train(), loader)


class Score(NamedTuple):
    figures: dict[str, float]
    threshold: float
    shown: list[tuple[Tensor, Tensor, Tensor | None]]  # some images, with their maps and targets


@torch.no_grad()
def score(model: Saliency, images: Iterable[tuple[Tensor, ...]], device: torch.device) -> Score:
    quality = Quality()
    verdict = Verdict()
    shown: list[tuple[Tensor, Tensor, Tensor | None]] = []
    model.eval().to(device)
    for image, target in images:
        saliency = model(image).cpu()
        quality.add(saliency, target)
        verdict.add(saliency, target)
        if len(shown) < _SHOWN:
            shown.append((image, saliency, target))
    return Score(quality.summary() | known(verdict.summary()), verdict.best_threshold(), shown)

"""``torchacos finetune``."""

import argparse
import io
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

from .._media.notices import report
from .._media.writing.destination import Destination
from .._media.writing.naming import content_of
from .._media.writing.outputs import encode_png
from .._media.writing.provenance import Stamp, digest, path_digest
from .._media.writing.sheets import contact_sheet
from ..training import SaliencyTask, ViewData
from ..training import _finetune as finetune
from ..training import _finetune_targets as targets
from ..training._image_data import KeptImages, LabelledImages
from ..vision import MaskFolder
from ..vision.saliency._presets import OtherBackbone
from .model import choose_device, files_read, load_labels


def run(flags: argparse.Namespace) -> int:
    _check_flags(flags)
    device = choose_device(flags.device)
    folder = load_labels(flags)
    inputs = [*folder.images, *folder.label_files()]
    contents = digest("".join(map(content_of, inputs)).encode())
    stamp = Stamp(path_digest(flags.folder), contents, command="finetune")
    picture = flags.out.with_name(f"{flags.out.stem}-held-out.png")
    inputs += files_read(flags)
    with Destination.of_file(flags.out, inputs, flags.overwrite, is_model=True) as out:
        out.check([(flags.out, stamp), (picture, stamp)])
        task, score = _finetuned(folder, flags, device)
        task.model.threshold = score.threshold
        print(f"threshold={score.threshold:g}, chosen by the IoU of the held-out images")
        out.write(flags.out, _checkpoint(task), stamp)
        out.write(picture, encode_png(contact_sheet(score.shown)), stamp)
    print(f"wrote {flags.out}, and the held-out maps to {picture}")
    return 0


def _finetuned(
    folder: MaskFolder, flags: argparse.Namespace, device: torch.device
) -> tuple[SaliencyTask, finetune.Score]:
    """The trained task, or the one that it started as if that is better on the held-out images."""
    every = KeptImages(folder)
    surveys = [finetune.survey(*every[at]) for at in tqdm(range(len(every)), "reading", delay=2)]
    parts = finetune.hold_out(surveys, flags.seed)
    train, held = (LabelledImages(every, part, labelled=True) for part in parts)
    if flags.preset == "small-targets":
        trained = _train_for_targets(train, held, flags, device)
    else:
        trained = _train_for_objects(train, held, surveys, flags, device)
    before = _scored("before", trained.start, held, device)
    after = _scored("after", trained.task, held, device)
    if after.figures[trained.figure] < before.figures[trained.figure]:
        report("training did not improve the held-out maps, so the model is saved as it started")
        return trained.start, before
    if trained.views is not None:
        print(f"training further on all {len(every)} images", flush=True)
        finetune.fit_further(trained.task, trained.views, held, flags.steps, device)
    return trained.task, after


class _Trained(NamedTuple):
    start: SaliencyTask
    task: SaliencyTask
    figure: str  # by which the two are compared
    views: ViewData | None = None  # if it is to train further, with the held-out images


def _train_for_objects(
    train: LabelledImages,
    held: LabelledImages,
    surveys: list[finetune.Survey],
    flags: argparse.Namespace,
    device: torch.device,
) -> _Trained:
    cell = flags.cell or finetune.choose_cell(surveys)
    scale = f"with {cell:g} pixels to a patch" if cell else "each squeezed to a square"
    print(f"training on {len(train)} images, {scale}; {len(held)} are held out", flush=True)
    start, pretrained = _start(flags)
    # What the preset knows of objects is of no use at the scale of a crack.
    head = flags.head or finetune.choose_head(surveys, cell)
    goes_on = pretrained and cell is None and head == "subspaces"
    task = finetune.new_task(cell, goes_on, flags.backbone, flags.seed, head)
    views = finetune.views_of(train, held, cell, flags.seed)
    finetune.fit(task, views, flags.steps, device)
    return _Trained(start, task, "max_f", None if cell is None else views)


def _train_for_targets(
    train: LabelledImages, held: LabelledImages, flags: argparse.Namespace, device: torch.device
) -> _Trained:
    print(f"training on {len(train)} frames; {len(held)} are held out", flush=True)
    start, task = (targets.new_task(flags.targets or "bright", flags.seed) for _ in range(2))
    targets.fit(task, train, flags.steps, device, flags.seed)
    return _Trained(start, task, "iou")


def _check_flags(flags: argparse.Namespace) -> None:
    of_objects = "cell", "head", "untrained", "backbone"
    others = of_objects if flags.preset == "small-targets" else ("targets",)
    for name in others:
        if getattr(flags, name):
            raise ValueError(f"--{name} has no meaning for --preset {flags.preset}: leave it out")


def _start(flags: argparse.Namespace) -> tuple[SaliencyTask, bool]:
    """And whether it has the preset's weights."""
    if not flags.untrained:
        try:
            return finetune.new_task(None, True, flags.backbone, flags.seed), True
        except OtherBackbone:
            report(
                f"the preset's weights do not fit {flags.backbone}, so the head starts untrained"
            )
    return finetune.new_task(None, False, flags.backbone, flags.seed), False


def _scored(when: str, task: SaliencyTask, held: Any, device: torch.device) -> finetune.Score:
    score = finetune.score(task.model, tqdm(held, when, delay=2, leave=False), device)
    figures = " ".join(f"{name}={value:.4f}" for name, value in score.figures.items())
    print(f"{when}: {figures}", flush=True)
    return score


def _checkpoint(task: SaliencyTask) -> bytes:
    """The head's weights and the settings, without the optimiser or the backbone."""
    checkpoint = {"state_dict": task.cpu().state_dict()}
    task.on_save_checkpoint(checkpoint)
    torch.save(checkpoint, content := io.BytesIO())
    return content.getvalue()

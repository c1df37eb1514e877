"""``torchacos evaluate``."""

import argparse
import heapq
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .._media.notices import report
from .._media.reading.pictures import read_picture
from .._media.writing.destination import Destination
from .._media.writing.outputs import encode_png
from .._media.writing.provenance import Stamp, path_digest
from .._media.writing.sheets import contact_sheet
from .._media.writing.tables import encode_csv
from ..vision import MaskFolder, Saliency
from ..vision._metrics import Quality
from ..vision._verdict import Judged, Verdict, known
from ..vision.saliency._files import analyse_pictures, in_batches, prepared
from .model import choose_device, files_read, load_labels, load_model

_WORST = 8  # pictures on the sheet


def run(flags: argparse.Namespace) -> int:
    device = choose_device(flags.device)
    dataset = load_labels(flags, flags.max_pixels)
    model = load_model(flags).to(device)
    stamp = Stamp(path_digest(flags.folder), command="evaluate")
    inputs = [*dataset.images, *dataset.label_files(), *files_read(flags)]
    with ExitStack() as stack:
        outputs = {}
        for path in filter(None, (flags.csv, flags.sheet)):
            outputs[path] = stack.enter_context(Destination.of_file(path, inputs, flags.overwrite))
            outputs[path].check([(path, stamp)])
        rows, worst = _scored(model, dataset, flags, device)
        if flags.csv:
            outputs[flags.csv].write(flags.csv, encode_csv(["image", *Judged._fields], rows), stamp)
        if flags.sheet:
            outputs[flags.sheet].write(flags.sheet, encode_png(contact_sheet(worst)), stamp)
    return int(len(rows) < len(dataset))


def _scored(
    model: Saliency, dataset: MaskFolder, flags: argparse.Namespace, device: torch.device
) -> tuple[list[list[Any]], list[Any]]:
    """Print the figures. Return a row for each picture, and the worst with their maps and masks."""
    quality = Quality()
    verdict = Verdict(flags.threshold or model.threshold)
    rows = []
    worst: list[Any] = []
    empty = 0
    for source, image, saliency, target in _mapped(model, dataset, flags, device):
        quality.add(saliency, target)
        judged = verdict.add(saliency, target)
        rows.append([str(source), round(judged.iou, 4), *judged[1:]])
        empty += not judged.subjects
        if flags.sheet:
            badness = judged.iou, -judged.false_regions, len(rows)
            worst = heapq.nsmallest(_WORST, [*worst, (badness, (image, saliency, target))])
    if len(rows) == empty:
        raise ValueError(f"nothing to score: no image in {flags.folder} has a non-empty mask")
    if empty:
        report(f"of AUC, max F and MAE, empty masks count in MAE alone, and there are {empty}")
    figures = quality.summary() | known(verdict.summary()) | {"threshold": verdict.threshold}
    print(f"images={len(rows)}", *(f"{name}={value:.4f}" for name, value in figures.items()))
    return sorted(rows), [shown for _, shown in worst]


def _mapped(
    model: Saliency, dataset: MaskFolder, flags: argparse.Namespace, device: torch.device
) -> Iterator[tuple[Path, Tensor, Tensor, Tensor]]:
    """Each picture's file, pixels, map and target. One that fails is named on stderr."""
    with tqdm(total=len(dataset), unit=" images") as bar, torch.inference_mode():
        for indices in in_batches(dataset.images, flags.batch_size, device):
            pictures = []
            labels = []
            for index in indices:
                try:
                    picture = read_picture(source := dataset.images[index], flags.max_pixels)
                    target = dataset.target_for(index, picture.pixels)
                    pictures.append(prepared(picture, source, model))
                    labels.append((source, target))
                except ValueError as error:
                    report(str(error))
            for place, (saliency,) in analyse_pictures(
                model, pictures, device, lambda result: [result.maps]
            ):
                source, target = labels[place]
                yield source, pictures[place].pixels, saliency, target
            bar.update(len(indices))

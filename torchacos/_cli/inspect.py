"""``torchacos inspect``."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from .._media.inspection import SUMMARIES, Inspection, stamp_of
from .._media.writing.naming import Options, name_outputs, plan_jobs
from .._media.writing.provenance import in_the_way, refuse_to_replace
from .._runtime.diagnostics import DataWarning
from ..vision import Inspector
from .model import choose_device


def run(flags: argparse.Namespace) -> int:
    if flags.model and flags.save:
        raise ValueError("--model is already a saved fit: drop --save")
    device = choose_device(flags.device)
    if flags.model:
        model = Inspector.from_checkpoint(flags.model, backbone=flags.backbone)
    else:
        model = Inspector(backbone=flags.backbone, pixels=flags.pixels)
    options = Options(flags.out, extras=("scores",) * flags.scores, overwrite=flags.overwrite)
    return inspect_folders(model.to(device), flags.inputs, options, flags.reference, flags.save)


@torch.no_grad()
def inspect_folders(
    model: Inspector,
    folders: Sequence[Path],
    options: Options,
    reference: Path | None = None,
    save: Path | None = None,
) -> int:
    for folder in [*folders, *filter(None, [reference])]:
        if not folder.exists():
            raise ValueError(f"there is no folder {folder}")
    jobs = fitted = plan_jobs(folders, options)[0]
    stamp = fit_stamp = stamp_of(folders, jobs)
    if reference:
        fitted = name_outputs([reference], options.out, lambda *_: False)
        fit_stamp = stamp_of([reference], fitted)
    if not options.overwrite:
        summaries = in_the_way([options.out / name for name in SUMMARIES], stamp)
        refuse_to_replace(summaries + in_the_way(filter(None, [save]), fit_stamp))

    inspection = Inspection(model, options)
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.filterwarnings("ignore", module="PIL")
        warnings.showwarning = lambda message, *_, **__: inspection.note(message)
        rest = jobs if model.threshold.numel() else inspection.fit(fitted, judged=not reference)
        if save:
            inspection.save(save, fit_stamp)
        inspection.judge(jobs if reference else rest)
    if not inspection.scores:
        raise ValueError("none of the images could be read")
    flagged, failed = inspection.summarise(stamp), inspection.failed
    failures = f", {failed} failed" * bool(failed)
    print(f"{flagged} of {len(inspection.scores)} parts flagged{failures}", end=": ")
    print(f"see {(options.out / 'report.html').resolve()}")
    return int(failed > 0)

"""``torchacos inspect``."""

import argparse
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import torch

from .._base.diagnostics import DataWarning
from .._media.writing.destination import Destination
from .._media.writing.naming import Job, Options, name_outputs, plan_jobs
from .._media.writing.provenance import digest, model_digest
from ..vision import Inspector
from ..vision.inspection._files import SUMMARIES, Inspection, stamp_of
from .model import choose_device, files_read


def run(flags: argparse.Namespace) -> int:
    if flags.model and flags.save:
        raise ValueError("--model is already a saved fit: drop --save")
    device = choose_device(flags.device)
    if flags.model:
        model = Inspector.from_checkpoint(flags.model, backbone=flags.backbone)
    else:
        model = Inspector(backbone=flags.backbone, pixels=flags.pixels)
    options = Options(
        flags.out,
        extras=("scores",) if flags.scores else (),
        overwrite=flags.overwrite,
        other_inputs=files_read(flags),
    )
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
    references = _references(reference, options.out)
    other_inputs = (*options.other_inputs, *(job.source for job in references))
    options = replace(options, command="inspect", other_inputs=other_inputs)
    jobs, destination, _ = plan_jobs(folders, options)
    stamp = stamp_of(folders, jobs)
    summaries = [options.out / name for name in SUMMARIES]
    destination.check((path, stamp) for path in summaries)

    saved = None
    fit_stamp = stamp_of([reference], references) if reference else stamp
    if save:
        # A fit with other settings is other content, so that it moves aside and is not replaced.
        settings = model_digest(model)
        fit_stamp = fit_stamp._replace(content=digest((fit_stamp.content + settings).encode()))
        outputs = [*summaries, *(path for job in jobs for _, path in options.paths(job))]
        if save.resolve() in {path.resolve() for path in [options.out, *outputs]}:
            raise ValueError(f"{save} is also the name of an output: give --save another")
        inputs = [*other_inputs, *(job.source for job in jobs)]
        saved = Destination.of_file(save, inputs, options.overwrite)
        saved.check([(save, fit_stamp)])

    inspection = Inspection(model, options, destination)
    with destination, saved or nullcontext(), warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.filterwarnings("ignore", module="PIL")
        warnings.showwarning = lambda message, *_, **__: inspection.note(message)
        waiting: Sequence[Job] = jobs
        if not model.threshold.numel():
            unsampled = inspection.fit(references or jobs, judged=not reference)
            waiting = jobs if reference else unsampled
        if save and saved:
            saved.write(save, inspection.checkpoint(), fit_stamp)
        inspection.judge(waiting)
        if not inspection.scores:
            raise ValueError("none of the images could be read")
        flagged = inspection.summarise(stamp)
        failed = inspection.failed
    failures = f", {failed} failed" * bool(failed)
    print(f"{flagged} of {len(inspection.scores)} parts flagged{failures}", end=": ")
    print(f"see {(options.out / 'report.html').resolve()}")
    return int(failed > 0)


def _references(folder: Path | None, out: Path) -> list[Job]:
    if folder is None:
        return []
    references = name_outputs([folder], out, lambda *_: False)
    if not references:
        raise ValueError(f"found no images in {folder}")
    return references

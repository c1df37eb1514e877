"""``torchacos saliency``."""

import argparse

from tqdm import tqdm

from .._media.reading.masks import read_ignored
from .._media.writing.cutouts import colour_of
from .._media.writing.naming import Options, plan_jobs
from .._media.writing.outputs import EXTRAS
from .._media.writing.provenance import model_digest
from ..vision.saliency._files import new_workers, write_maps
from .model import choose_device, files_read, load_model


def run(flags: argparse.Namespace) -> int:
    if flags.background is not None:
        colour_of(flags.background)
        flags.cutouts = True
    device = choose_device(flags.device)
    model = load_model(flags)
    options = Options(
        out=flags.out,
        model=model_digest(model),
        extras=tuple(name for name in EXTRAS if getattr(flags, name)),
        threshold=flags.threshold or model.threshold,
        background=flags.background,
        batch_size=flags.batch_size,
        max_pixels=flags.max_pixels,
        skip_existing=flags.skip_existing,
        overwrite=flags.overwrite,
        ignore=flags.ignore and read_ignored(flags.ignore),
        other_inputs=files_read(flags),
    )
    jobs, destination, skipped = plan_jobs(flags.inputs, options)
    if flags.devices > 1 or flags.nodes > 1:
        from ..training._predict import distributed_trainer, write_maps_with

        trainer = distributed_trainer(device, flags.devices, flags.nodes)
        failed = write_maps_with(trainer, model, jobs, options, destination)
        if not trainer.is_global_zero:
            return 0
    else:
        with (
            destination,
            new_workers(device) as workers,
            tqdm(total=len(jobs), unit=" images") as bar,
        ):
            failed = write_maps(
                model.to(device), jobs, options, destination, device, workers, bar.update
            )
    counts = {"failed": failed, "already done": skipped}
    rest = "".join(f", {count} {what}" for what, count in counts.items() if count)
    print(f"{len(jobs) - failed} written to {flags.out}{rest}")
    return int(failed > 0)

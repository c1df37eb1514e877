"""From image files to output files, in batches, with decoding beside the solve."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from .._limits import MAX_PIXELS
from ._naming import Job, name_outputs
from ._outputs import output_path, write_outputs
from ._read import open_image, read_picture
from ._saliency import Saliency, SaliencyResult

_BATCH_PIXELS = 2**23
# Python's lock leaves more threads than this idle.
_MOST_WORKERS = 8


@dataclass(frozen=True)
class Options:
    out: Path
    extras: tuple[str, ...] = ()
    threshold: float = 0.5
    batch_size: int = 32
    max_pixels: int = MAX_PIXELS
    skip_existing: bool = False

    def paths(self, job: Job) -> list[tuple[str, Path]]:
        return [(kind, output_path(self.out, job.stem, kind)) for kind in (*self.extras, "map")]


def report(message: str) -> None:
    """One line on stderr, above the progress bar."""
    tqdm.write("torchacos: " + " ".join(message.splitlines()), sys.stderr)


def plan_jobs(inputs: Sequence[Path], options: Options) -> tuple[list[Job], int]:
    """The jobs to do, and how many are done already."""
    if options.out.exists() and not options.out.is_dir():
        raise ValueError(f"{options.out} is a file: the outputs need a folder")
    found = name_outputs(inputs, options.out)
    if not found:
        raise ValueError(f"found no images in {', '.join(map(str, inputs))}")
    jobs = found
    if options.skip_existing:
        jobs = [job for job in found if not all(path.is_file() for _, path in options.paths(job))]
    return jobs, len(found) - len(jobs)


def by_size(sources: Sequence[Path], batch_size: int, max_pixels: int) -> list[list[int]]:
    """Batches of indices whose headers give the same size."""
    alike = defaultdict(list)
    for index, source in enumerate(sources):
        try:
            with open_image(source, max_pixels) as image:
                alike[image.size].append(index)
        except ValueError:
            alike[1, 1].append(index)  # reported when it is read
    batches = []
    for (width, height), indices in alike.items():
        size = max(min(batch_size, _BATCH_PIXELS // (width * height)), 1)
        batches += [indices[start : start + size] for start in range(0, len(indices), size)]
    return batches


def analyse_alike(
    model: Saliency, images: Sequence[Tensor], device: torch.device
) -> Iterator[tuple[int, SaliencyResult]]:
    """Run the images of each shape together. Yield each one's place and result, on the CPU."""
    alike = defaultdict(list)
    for place, image in enumerate(images):
        alike[image.shape, image.dtype].append(place)
    for (shape, dtype), places in alike.items():
        batch = torch.empty(len(places), *shape, dtype=dtype, pin_memory=device.type == "cuda")
        for row, place in zip(batch, places, strict=True):
            row.copy_(images[place])
        result = model.analyse(batch.to(device, non_blocking=True))
        parts = [part.to("cpu", non_blocking=True) for part in vars(result).values()]
        if device.type == "cuda":
            torch.cuda.current_stream(device).synchronize()
        for row, place in enumerate(places):
            yield place, SaliencyResult(*(part[row : row + 1] for part in parts))


@torch.inference_mode()
def _write_batch(
    model: Saliency, jobs: Iterable[Job], options: Options, device: torch.device
) -> int:
    """Return how many images were written. Every other one is named on stderr."""
    read, images = [], []
    for job in jobs:
        try:
            pixels, frames = read_picture(job.source, options.max_pixels)
        except ValueError as error:
            report(str(error))
            continue
        if frames > 1:
            report(f"{job.source}: used the first of its {frames} frames")
        read.append(job)
        images.append(pixels)
    try:
        results = list(analyse_alike(model, images, device))
    except (RuntimeError, MemoryError) as error:  # out of memory, as a rule
        for job in read:
            report(f"{job.source}: {error!r}; if memory ran out, lower --batch-size")
        return 0
    return sum(_write_one(read[place], images[place], result, options) for place, result in results)


def _write_one(job: Job, image: Tensor, result: SaliencyResult, options: Options) -> bool:
    if not result.image_scores.isfinite():
        report(f"{job.source}: the model gave NaN, so its weights are probably damaged")
        return False
    try:
        write_outputs(job.source, image, result, options.paths(job), options.threshold)
    except OSError as error:
        report(f"{job.source}: cannot write to {options.out}: {error.strerror or error}")
        return False
    if result.degenerate:
        report(f"{job.source}: its map means little: no low-rank background was found")
    if job.stem.name != job.source.stem:
        report(f"{job.source}: its stem is taken, so its map is {options.paths(job)[-1][1]}")
    return True


def write_maps(
    model: Saliency,
    jobs: Sequence[Job],
    options: Options,
    device: torch.device,
    advance: Callable[[int], object] = int,
) -> int:
    """Do the jobs and return how many failed.

    Each worker takes a batch from decoding to writing, so one decodes while another solves.
    That keeps a CPU busier than sharing each small product among threads.
    """
    batches = by_size([job.source for job in jobs], options.batch_size, options.max_pixels)
    threads = torch.get_num_threads()
    workers = max(min(threads, _MOST_WORKERS, len(batches)), 1)

    def work(indices: list[int]) -> int:
        return _write_batch(model, (jobs[index] for index in indices), options, device)

    written = 0
    torch.set_num_threads(threads // workers)
    pool = ThreadPoolExecutor(workers)
    try:
        for indices, count in zip(batches, pool.map(work, batches), strict=True):
            written += count
            advance(len(indices))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
    return len(jobs) - written

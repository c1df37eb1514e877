"""From image files to output files, in batches, with decoding beside the solve."""

import functools
import itertools
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..vision._regions import SaliencyResult
from ..vision._saliency import Saliency
from ..vision._spectra import as_picture, band_saliency
from .notices import report
from .reading.borders import Prepared, prepare
from .reading.masks import fitted_to
from .reading.pictures import Picture, peek_size, read_picture
from .writing.destination import Destination
from .writing.naming import Job, Options
from .writing.outputs import Mapped, encode, to_levels
from .writing.provenance import file_digest

# A CPU is faster on batches that its cache holds.
_BATCH_PIXELS = {"cpu": 2**21, "cuda": 2**23}
# Python's lock leaves more threads than this idle.
_MOST_BUSY = 8
Finish = Callable[[SaliencyResult], Sequence[Tensor | None]]


def by_size(sources: Sequence[Path], batch_size: int, device: torch.device) -> Iterator[list[int]]:
    """Batches of indices whose headers give the same size, each as soon as it is full."""
    alike, pixels = defaultdict(list), _BATCH_PIXELS.get(device.type, _BATCH_PIXELS["cuda"])
    for index, source in enumerate(sources):
        try:
            width, height = size = peek_size(source)
        except ValueError:
            width, height = size = 1, 1  # reported when it is read
        alike[size].append(index)
        if len(alike[size]) >= min(batch_size, pixels // max(width * height, 1)):
            yield alike.pop(size)
    yield from alike.values()


def prepared(
    picture: Picture, source: Path, model: Saliency, ignore: Tensor | None = None
) -> Prepared:
    """The picture as the model is to see it. What the user should know of it goes to stderr."""
    notes = [picture.note] * bool(picture.note)
    if picture.frames > 1:
        notes.append(f"used the first of its {picture.frames} frames")
    picture = picture._replace(pixels=as_picture(picture.pixels))
    if len(picture.pixels) not in (1, 3):
        notes.append(
            f"mapped by the spectra of its {len(picture.pixels)} bands, in place of the model"
        )
    for note in notes:
        report(f"{source}: {note}")
    seen = prepare(
        picture, model if len(picture.pixels) in (1, 3) else band_saliency(len(picture.pixels))
    )
    if ignore is None:
        return seen
    wanted = ~fitted_to(ignore, picture.pixels, source)
    valid = wanted if seen.valid is None else wanted & seen.valid
    if not valid.any():
        raise ValueError(f"{source}: --ignore leaves nothing of it")
    return seen._replace(valid=valid)


def analyse_alike(
    model: Saliency, pictures: Sequence[Prepared], device: torch.device, finish: Finish
) -> Iterator[tuple[int, list[Any]]]:
    """Run the pictures of each shape together. Yield each place and its part of ``finish``."""
    alike = defaultdict(list)
    for place, (pixels, valid, _) in enumerate(pictures):
        alike[pixels.shape, pixels.dtype, valid is None].append(place)
    waiting = list(alike.values())
    while waiting:
        places = waiting.pop()
        try:
            parts = _analyse(model, [pictures[place] for place in places], device, finish)
        except (RuntimeError, MemoryError) as error:
            exhausted = isinstance(
                error, torch.OutOfMemoryError | MemoryError
            ) or "allocate memory" in str(error)
            if len(places) == 1 or not exhausted:
                raise
            waiting += places[len(places) // 2 :], places[: len(places) // 2]
            continue
        for row, place in enumerate(places):
            yield place, [part if part is None else part[row] for part in parts]


def _analyse(
    model: Saliency, pictures: list[Prepared], device: torch.device, finish: Finish
) -> list[Any]:
    first = pictures[0].pixels
    model = model if len(first) in (1, 3) else band_saliency(len(first)).to(device)
    batch = first[None]
    if len(pictures) > 1 or device.type == "cuda":
        shape = len(pictures), *first.shape[1:], len(first)  # with the channels last, as decoded
        batch = torch.empty(shape, dtype=first.dtype, pin_memory=device.type == "cuda").permute(
            0, 3, 1, 2
        )
        for row, picture in zip(batch, pictures, strict=True):
            row.copy_(picture.pixels)
    valid = [picture.valid for picture in pictures if picture.valid is not None]
    batch = batch.to(device, non_blocking=True)
    result = model.analyse(batch, torch.stack(valid)) if valid else model.analyse(batch)
    if any(picture.shown is not None for picture in pictures):
        shown = [
            torch.ones_like(first[:1], dtype=torch.bool) if each.shown is None else each.shown
            for each in pictures
        ]
        result = replace(result, maps=result.maps * torch.stack(shown).to(device))
    parts = [part if part is None else part.to("cpu", non_blocking=True) for part in finish(result)]
    if device.type == "cuda":
        torch.cuda.current_stream(device).synchronize()
    return parts


def _for_files(result: SaliencyResult, options: Options) -> Mapped:
    """No more than the outputs need leaves the device."""
    maps, extras = result.maps[:, 0], set(options.extras)
    mask = maps >= options.threshold if extras & {"masks", "json"} else None
    scores = result.scores[:, 0] if "scores" in extras else None
    return Mapped(to_levels(maps), mask, scores, result.image_scores, result.degenerate)


class Encoded(NamedTuple):
    """One image's outputs, ready for the disk."""

    job: Job
    content: str  # the digest of its source
    files: dict[str, bytes]  # by kind
    degenerate: bool


@torch.inference_mode()
def _encode_batch(
    model: Saliency, jobs: Iterable[Job], options: Options, device: torch.device
) -> list[Encoded]:
    """An image that fails is named on stderr, and left out."""
    read, pictures, encoded = {}, [], []
    for job in jobs:
        try:
            content = file_digest(job.source)
            pictures.append(
                prepared(
                    read_picture(job.source, options.max_pixels), job.source, model, options.ignore
                )
            )
        except (ValueError, OSError) as error:
            report(
                str(error) if isinstance(error, ValueError) else f"{job.source}: {error.strerror}"
            )
            continue
        read[len(pictures) - 1] = job, content
    try:
        for place, parts in analyse_alike(
            model, pictures, device, functools.partial(_for_files, options=options)
        ):
            (job, content), found = read[place], Mapped(*parts)
            if math.isfinite(found.image_score):
                encoded.append(_encode_one(job, content, pictures[place].pixels, found, options))
            else:
                report(f"{job.source}: the model gave NaN, so its weights are probably damaged")
            del read[place]
    except (RuntimeError, MemoryError) as error:
        for job, _ in read.values():
            report(f"{job.source}: {error!r}")
    return encoded


def _encode_one(job: Job, content: str, image: Tensor, found: Mapped, options: Options) -> Encoded:
    files = {kind: encode(kind, job.source, image, found) for kind, _ in options.paths(job)}
    return Encoded(job, content, files, bool(found.degenerate))


def _write(encoded: Encoded, options: Options, destination: Destination) -> bool:
    job = encoded.job
    try:
        for kind, path in options.paths(job):
            destination.write(path, encoded.files[kind], options.stamp(job, encoded.content, kind))
    except OSError as error:
        report(f"{job.source}: cannot write to {options.out}: {error.strerror or error}")
        return False
    except ValueError as error:
        report(f"{job.source}: {error}")
        return False
    if encoded.degenerate:
        report(f"{job.source}: its map means little: no low-rank background was found")
    if job.stem.name != job.source.stem:
        report(f"{job.source}: its stem is taken, so its map is {options.paths(job)[-1][1]}")
    return True


def write_maps(
    model: Saliency,
    jobs: Sequence[Job],
    options: Options,
    destination: Destination,
    device: torch.device,
    advance: Callable[[int], object] = int,
) -> int:
    """Do the jobs and return how many failed.

    Each worker takes a batch from decoding to writing, so one decodes while another solves.
    That keeps a CPU busier than sharing each small product among threads. There are two workers
    to a core, so that one has the core while the other waits for the disk.
    """
    batches = by_size([job.source for job in jobs], options.batch_size, device)
    threads = torch.get_num_threads()
    first = list(itertools.islice(batches, min(threads, _MOST_BUSY)))
    busy = max(len(first), 1)
    core, stopped = threading.Semaphore(busy), threading.Event()
    on_gpu = device.type == "cuda"
    if on_gpu:
        torch.cuda.synchronize(device)  # the workers' own streams must find the weights there

    def work(indices: list[int]) -> tuple[int, int]:
        with core, torch.cuda.stream(torch.cuda.Stream(device)) if on_gpu else nullcontext():
            own = [] if stopped.is_set() else [jobs[index] for index in indices]
            encoded = _encode_batch(model, own, options, device)
        return len(own), sum(_write(each, options, destination) for each in encoded)

    written = 0
    torch.set_num_threads(threads // busy)
    pool = ThreadPoolExecutor(2 * busy)
    try:
        for tried, count in pool.map(work, itertools.chain(first, batches)):
            written += count
            advance(tried)
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
    return len(jobs) - written

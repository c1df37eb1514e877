"""From image files to output files, in batches, with decoding beside the solve."""

import functools
import itertools
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._media.notices import report
from ..._media.reading.masks import fitted_to
from ..._media.reading.pictures import Picture, peek_size, read_picture, read_reduced
from ..._media.writing.cutouts import encode_cutout
from ..._media.writing.destination import Destination, Draft
from ..._media.writing.naming import Job, Options
from ..._media.writing.outputs import Mapped, encode, to_levels
from ..._media.writing.provenance import file_digest
from ..features._objects import ObjectFeatures
from ._borders import Prepared, prepare
from ._model import Saliency
from ._results import SaliencyResult
from ._spectra import as_picture, band_saliency

_BATCH_PIXELS = {"cpu": 2**22, "cuda": 2**24}  # which bound the memory
# Python's lock leaves more threads than this idle.
_MOST_BUSY = 8
_LEAST_DECODED = 700_000  # pixels of a JPEG that is decoded at a reduced size
_EMPTY = "its map is empty. If it has a small subject, crop the picture round that"
Finish = Callable[[SaliencyResult], Sequence[Tensor | None]]


def in_batches(
    sources: Sequence[Path], batch_size: int, device: torch.device
) -> Iterator[list[int]]:
    """Runs of indices, of any sizes of picture. Large pictures make smaller batches."""
    room = _BATCH_PIXELS.get(device.type, _BATCH_PIXELS["cuda"])
    batch: list[int] = []
    filled = 0
    for index, source in enumerate(sources):
        try:
            pixels = math.prod(peek_size(source))
        except ValueError:
            pixels = 0  # reported when it is read
        if batch and (len(batch) == batch_size or filled + pixels > room):
            yield batch
            batch = []
            filled = 0
        batch.append(index)
        filled += pixels
    if batch:
        yield batch


def prepared(
    picture: Picture, source: Path, model: Saliency, ignore: Tensor | None = None
) -> Prepared:
    """The picture as the model is to see it. What the user should know of it goes to stderr."""
    notes = [picture.note] if picture.note else []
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


def analyse_pictures(
    model: Saliency, pictures: Sequence[Prepared], device: torch.device, finish: Finish
) -> Iterator[tuple[int, list[Any]]]:
    """Yield each picture's place, with what ``finish`` makes of its result, on the host."""
    alike = defaultdict(list)
    for place, picture in enumerate(pictures):
        bands = len(picture.pixels)
        alike[None if bands in (1, 3) else bands].append(place)  # cubes have models of their own
    waiting = list(alike.values())
    while waiting:
        places = waiting.pop()
        try:
            parts = _analyse(model, [pictures[place] for place in places], device, finish)
        except (RuntimeError, MemoryError) as error:
            exhausted = isinstance(
                error, (torch.OutOfMemoryError, MemoryError)
            ) or "allocate memory" in str(error)
            if len(places) == 1 or not exhausted:
                raise
            waiting += places[len(places) // 2 :], places[: len(places) // 2]
            continue
        yield from zip(places, parts, strict=True)


def _analyse(
    model: Saliency, pictures: list[Prepared], device: torch.device, finish: Finish
) -> list[list[Any]]:
    bands = len(pictures[0].pixels)
    on_gpu = device.type == "cuda"
    model = model if bands in (1, 3) else band_saliency(bands).to(device)
    images = [picture.pixels.pin_memory() if on_gpu else picture.pixels for picture in pictures]
    images = [image.to(device, non_blocking=on_gpu) for image in images]
    valid = [picture.valid for picture in pictures]
    is_whole = all(each is None for each in valid)
    results = model.analyse(images) if is_whole else model.analyse(images, valid)
    finished = []
    for picture, result in zip(pictures, results, strict=True):
        if picture.shown is not None:
            result = replace(result, maps=result.maps * picture.shown.to(device))
        parts = finish(result)
        finished.append(
            [part if part is None else part.to("cpu", non_blocking=on_gpu) for part in parts]
        )
    if on_gpu:
        torch.cuda.current_stream(device).synchronize()
    return finished


def _for_files(result: SaliencyResult, options: Options) -> Mapped:
    """No more than the outputs need leaves the device."""
    maps = result.maps[0]
    extras = set(options.extras)
    mask = maps >= options.threshold if extras & {"masks", "json"} else None
    scores = result.scores[0] if "scores" in extras else None
    return Mapped(to_levels(maps), mask, scores, result.image_scores, result.degenerate)


def _read(source: Path, model: Saliency, options: Options) -> Picture:
    """``objects`` sees a small copy. Only outputs that show the picture need all of its pixels."""
    shows_picture = {"overlays", "cutouts"} & set(options.extras)
    if isinstance(model.features, ObjectFeatures) and not shows_picture:
        return read_reduced(source, options.max_pixels, _LEAST_DECODED)
    return read_picture(source, options.max_pixels)


def _at_full_size(mapped: Mapped, picture: Picture, options: Options) -> Mapped:
    if picture.full_size is None:
        return mapped
    small = mapped.levels[None, None]
    levels = torch.nn.functional.interpolate(small, picture.full_size, mode="bilinear")[0, 0]
    mask = None if mapped.mask is None else levels >= math.ceil(255 * options.threshold)
    return mapped._replace(levels=levels, mask=mask)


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
    finds_one_subject = model.weighting is not None and model.tile is None
    read = {}
    pictures = []
    encoded = []
    for job in jobs:
        try:
            content = file_digest(job.source)
            picture = _read(job.source, model, options)
            pictures.append(prepared(picture, job.source, model, options.ignore))
        except (ValueError, OSError) as error:
            report(
                str(error) if isinstance(error, ValueError) else f"{job.source}: {error.strerror}"
            )
            continue
        read[len(pictures) - 1] = job, content, picture
    try:
        for place, parts in analyse_pictures(
            model, pictures, device, functools.partial(_for_files, options=options)
        ):
            job, content, picture = read[place]
            of_picture = _at_full_size(Mapped(*parts), picture, options)
            if math.isfinite(of_picture.image_score):
                files = _files(job, picture, pictures[place].pixels, of_picture, options)
                if finds_one_subject and of_picture.levels.max() < 255 * options.threshold:
                    report(f"{job.source}: {_EMPTY}")
                encoded.append(Encoded(job, content, files, bool(of_picture.degenerate)))
            else:
                report(f"{job.source}: the model gave NaN, so its weights are probably damaged")
            del read[place]
    except (RuntimeError, MemoryError) as error:
        for job, *_ in read.values():
            report(f"{job.source}: {error!r}")
    return encoded


def _files(
    job: Job, picture: Picture, seen: Tensor, of_picture: Mapped, options: Options
) -> dict[str, bytes]:
    """``seen`` is the picture as the model saw it."""
    return {
        kind: encode_cutout(job.source, picture, of_picture.levels, options.background)
        if kind == "cutouts"
        else encode(kind, job.source, seen, of_picture)
        for kind, _ in options.paths(job)
    }


def _write(batch: Sequence[Encoded], options: Options, destination: Destination) -> int:
    """Return how many images' outputs were written. The others are named on stderr."""
    drafted = []
    with ExitStack() as cleanup:
        try:
            for encoded in batch:
                with _reporting_failure(encoded.job, options):
                    drafts = map(cleanup.enter_context, _drafts(encoded, options, destination))
                    drafted.append((encoded, list(drafts)))
        finally:  # an interruption keeps the images that are whole
            written = _name_drafts(drafted, options, destination)
    for job, _, _, degenerate in written:
        if degenerate:
            report(f"{job.source}: its map means little: no low-rank background was found")
        if job.stem.name != job.source.stem:
            report(f"{job.source}: its stem is taken, so its map is {options.paths(job)[-1][1]}")
    return len(written)


def _drafts(
    encoded: Encoded, options: Options, destination: Destination
) -> Iterator[AbstractContextManager[Draft]]:
    for kind, path in options.paths(encoded.job):
        stamp = options.stamp(encoded.job, encoded.content, kind)
        yield destination.drafted(path, encoded.files[kind], stamp)


def _name_drafts(
    drafted: Iterable[tuple[Encoded, list[Draft]]], options: Options, destination: Destination
) -> list[Encoded]:
    """Return the images whose outputs all took their names."""
    named = []
    with destination.naming() as name:
        for encoded, drafts in drafted:
            with _reporting_failure(encoded.job, options):
                for draft in drafts:
                    name(draft)
                named.append(encoded)
    return named


@contextmanager
def _reporting_failure(job: Job, options: Options) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        report(f"{job.source}: cannot write to {options.out}: {error.strerror or error}")
    except ValueError as error:
        report(f"{job.source}: {error}")


def new_workers(device: torch.device) -> ThreadPoolExecutor:
    """Threads to keep for a whole run, since cuDNN's caches and cuBLAS's workspaces are theirs."""

    def take_own_stream() -> None:
        if device.type == "cuda":
            torch.cuda.set_device(index)  # a new thread would open a context on GPU 0
            torch.cuda.set_stream(torch.cuda.Stream(index))

    is_default = device.type == "cuda" and device.index is None
    index = torch.cuda.current_device() if is_default else device.index
    return ThreadPoolExecutor(
        2 * min(torch.get_num_threads(), _MOST_BUSY), initializer=take_own_stream
    )


def write_maps(
    model: Saliency,
    jobs: Sequence[Job],
    options: Options,
    destination: Destination,
    device: torch.device,
    workers: ThreadPoolExecutor,
    advance: Callable[[int], object] = int,
) -> int:
    """Do the jobs and return how many failed.

    Each worker takes a batch from decoding to writing, so one decodes while another solves.
    That keeps a CPU busier than sharing each small product among threads. There are two workers
    to a core, so that one has the core while the other waits for the disk.
    """
    batches = in_batches([job.source for job in jobs], options.batch_size, device)
    threads = torch.get_num_threads()
    first = list(itertools.islice(batches, min(threads, _MOST_BUSY)))
    busy = max(len(first), 1)
    core = threading.Semaphore(busy)
    stopped = threading.Event()
    if device.type == "cuda":
        torch.cuda.synchronize(device)  # the workers' own streams must find the weights there

    def work(indices: list[int]) -> tuple[int, int]:
        with core:
            torch.set_num_threads(threads // busy)  # which each thread keeps for itself
            own = [] if stopped.is_set() else [jobs[index] for index in indices]
            encoded = _encode_batch(model, own, options, device)
        return len(own), _write(encoded, options, destination)

    written = 0
    futures = []
    try:
        for indices in itertools.chain(first, batches):
            futures.append(workers.submit(work, indices))
        for future in futures:
            tried, count = future.result()
            written += count
            advance(tried)
    finally:
        stopped.set()
        wait(futures)
        torch.set_num_threads(threads)
    return len(jobs) - written

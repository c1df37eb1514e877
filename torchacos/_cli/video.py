"""``torchacos video``."""

import argparse
import itertools
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import Timeout

from .._media.notices import report
from .._media.reading.containers import pyav
from .._media.reading.masks import read_ignored
from .._media.reading.videos import Video, find_videos
from .._media.writing.destination import Destination
from .._media.writing.files import locked, run_lock
from .._media.writing.provenance import Stamp, digest
from ..vision import Foreground
from ..vision.video._events import Event
from ..vision.video._files import VideoOptions, holds_another_video, stamp_of, write_video
from .model import choose_device, files_read


def _names(video: Video) -> Iterator[str]:
    """For a video's folder: its stem; if that is not free, its whole name, and then a number."""
    yield str(video.name if video.pictures else video.name.with_suffix(""))
    yield str(video.name)
    for number in itertools.count(2):
        yield f"{video.name}-{number}"


def _is_free(folder: Path, own: Stamp, overwrite: bool) -> bool:
    return not folder.is_file() and (overwrite or not holds_another_video(folder, own))


def _planned_folders(stamps: dict[Video, Stamp], destination: Destination) -> dict[Video, str]:
    names: dict[Video, str] = {}
    taken = set()
    for video, stamp in stamps.items():
        names[video] = next(
            name
            for name in _names(video)
            if name.casefold() not in taken
            and _is_free(destination.folder / name, stamp, destination.overwrite)
        )
        taken.add(names[video].casefold())
    return names


@contextmanager
def _claimed_folder(
    video: Video, stamp: Stamp, planned: str, reserved: set[str], destination: Destination
) -> Iterator[Path]:
    """The planned folder, or the next free one if another run has taken it since."""
    spare = (name for name in _names(video) if name.casefold() not in reserved)
    for name in itertools.chain([planned], spare):
        folder = destination.folder / name
        lock = run_lock(destination.folder, digest(os.fsencode(name.casefold())))
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(lock, wait=False))
            except Timeout:
                continue
            if _is_free(folder, stamp, destination.overwrite):
                if name != next(_names(video)):
                    report(f"{video.source}: its stem is taken, so its outputs go to {folder}")
                yield folder
                return


def _summary(events: list[Event]) -> str:
    if not events:
        return "empty"
    return f"{len(events)} event{'s' * (len(events) > 1)}, from {events[0].start:.1f} s"


def run(flags: argparse.Namespace) -> int:
    device = choose_device(flags.device)
    failure = pyav().FFmpegError
    ignore = flags.ignore and read_ignored(flags.ignore)
    options = VideoOptions(flags.masks, flags.events, flags.threshold, ignore)
    videos = {
        (video.source.resolve(), video.pictures and video.name): video
        for given in flags.inputs
        for video in find_videos(given, flags.out, report)
    }
    if not videos:
        raise ValueError(
            f"found no videos or numbered frames in {', '.join(map(str, flags.inputs))}"
        )
    stamps = {video: stamp_of(video) for video in videos.values()}
    sources = [path for video in stamps for path in video.pictures or [video.source]]
    destination = Destination(flags.out, [*sources, *files_read(flags)], overwrite=flags.overwrite)
    planned = _planned_folders(stamps, destination)
    reserved = {name.casefold() for name in planned.values()}
    destination.check(
        (path, stamps[video])
        for video, name in planned.items()
        for path in options.paths(flags.out / name)
    )
    failed = 0
    with destination:
        for video, stamp in stamps.items():
            model = Foreground(pixels=flags.pixels).to(device)
            try:
                with _claimed_folder(video, stamp, planned[video], reserved, destination) as folder:
                    events = write_video(model, video, stamp, destination, folder, options, report)
            except MemoryError:
                report(
                    f"{video.source}: there is too little memory for it: make its frames smaller"
                )
                failed += 1
                continue
            except (ValueError, OSError, failure) as error:
                report(str(error) if type(error) is ValueError else f"{video.source}: {error}")
                failed += 1
                continue
            if flags.events:
                print(f"{video.name}: {_summary(events)}", flush=True)
    print(f"{len(stamps) - failed} written to {flags.out}" + f", {failed} failed" * bool(failed))
    return int(failed > 0)

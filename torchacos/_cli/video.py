"""``torchacos video``."""

import argparse
import itertools
import os
from pathlib import Path

from .._media.batch import report
from .._media.events import Event
from .._media.reading.containers import pyav
from .._media.reading.masks import read_ignored
from .._media.reading.videos import Video, find_videos
from .._media.video import VideoOptions, holds_another_video, stamp_of, write_video
from .._media.writing.provenance import Stamp, in_the_way, refuse_to_replace
from ..vision import Foreground
from .model import choose_device


def _folders(stamps: dict[Video, Stamp], out: Path, overwrite: bool) -> dict[Video, Path]:
    """Each video's folder is its stem; if that is not free, its whole name, and then a number."""
    folders, taken = {}, set()
    sources = {video.source.resolve() for video in stamps}
    for video, stamp in stamps.items():
        stem = video.name if video.pictures else video.name.with_suffix("")
        numbered = (f"{video.name}-{number}" for number in itertools.count(2))
        folders[video] = folder = next(
            out / name
            for name in map(str, itertools.chain([stem, video.name], numbered))
            if name.casefold() not in taken
            and not (out / name).is_file()
            and (overwrite or not holds_another_video(out / name, stamp))
        )
        taken.add(os.path.relpath(folder, out).casefold())
        if folder != out / stem:
            report(f"{video.source}: its stem is taken, so its outputs go to {folder}")
        if sources & {(folder / name).resolve() for name in ("overlay.mp4", "masks")}:
            raise ValueError(
                f"the outputs of {video.source} would replace an input: choose another --out"
            )
    return folders


def _summary(events: list[Event]) -> str:
    if not events:
        return "empty"
    return f"{len(events)} event{'s' * (len(events) > 1)}, from {events[0].start:.1f} s"


def run(flags: argparse.Namespace) -> int:
    device, failure = choose_device(flags.device), pyav().FFmpegError
    if flags.out.exists() and not flags.out.is_dir():
        raise ValueError(f"{flags.out} is a file: the outputs need a folder")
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
    folders, failed = _folders(stamps, flags.out, flags.overwrite), 0
    if not flags.overwrite:
        refuse_to_replace(
            path
            for video, folder in folders.items()
            for path in in_the_way(options.paths(folder), stamps[video])
        )
    for video, folder in folders.items():
        model = Foreground(pixels=flags.pixels).to(device)
        try:
            events = write_video(model, video, stamps[video], folder, options, report)
        except (ValueError, OSError, failure) as error:
            report(str(error) if type(error) is ValueError else f"{video.source}: {error}")
            failed += 1
            continue
        if flags.events:
            print(f"{video.name}: {_summary(events)}", flush=True)
    print(f"{len(folders) - failed} written to {flags.out}" + f", {failed} failed" * bool(failed))
    return int(failed > 0)

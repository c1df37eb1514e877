"""Finding the videos in a folder, and reading the frames of any of them."""

import mimetypes
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ImageSequence

from ..._base.limits import MAX_PIXELS
from ..notices import first_few
from .containers import USUAL_STEP, Frame, Report, decode, holds_video
from .listing import PICTURES, list_files, without_outputs
from .pictures import naming, opened, raster_of, read_raster
from .tiff import Raster, is_stack, read_stack

_NUMBER = re.compile(r"\d+(?:\.\d+)*")
# A short number that is part of a word, as in cam2_0001, names a camera and not a time.
_CAMERA = re.compile(r"\D*[A-Za-z]\d\d?(?=[-_ ]\D*\d{3,}\D*$)")
_OVERLAY = re.compile(r"overlay(\.new\d+)?\.mp4")  # our own output


class Video(NamedTuple):
    source: Path  # a file, or the folder of its pictures
    name: Path  # for its outputs
    pictures: tuple[Path, ...] = ()


def find_videos(given: Path, out: Path, report: Report) -> list[Video]:
    """The video that a file is, or those in a folder. What is passed over is told to ``report``."""
    if not given.is_dir():
        return [Video(given, Path(given.name))]
    clips: list[Path] = []
    stills: list[Path] = []
    rest: list[Path] = []
    for path in without_outputs(list_files(given, out), given):
        if not _OVERLAY.fullmatch(path.name):
            is_picture = path.suffix.lower() in PICTURES
            is_video = _is_animated(path) if is_picture else _may_be_video(path)
            (clips if is_video else stills if is_picture else rest).append(path)
    thumbnails = {path.with_suffix("") for path in clips}
    numbered = [
        path
        for path in stills
        if path.parent == given
        and _NUMBER.search(path.stem)
        and path.with_suffix("") not in thumbnails
    ]
    videos = _sequences(given, numbered, report)
    used = {path for video in videos for path in video.pictures}
    if others := [str(path.relative_to(given)) for path in rest + stills if path not in used]:
        report(f"{given}: passed over {first_few(others)}, which are no videos")
    return videos + [Video(path, path.relative_to(given)) for path in clips]


def _may_be_video(path: Path) -> bool:
    """A file that is only named like a video counts too, so that its damage is reported."""
    kind = mimetypes.guess_type(path.name)[0] or ""
    return kind.startswith("video/") or path.is_dir() or (path.is_file() and holds_video(path))


def _is_animated(path: Path) -> bool:
    try:
        with naming(path) as is_tiff:
            if is_tiff:
                return is_stack(path)
            with opened(path, MAX_PIXELS) as image:
                return image.format not in ("MPO", "PSD") and getattr(image, "is_animated", False)
    except ValueError:
        return False


def _sequences(folder: Path, pictures: list[Path], report: Report) -> list[Video]:
    """Pictures whose names differ only in their numbers are one video."""
    families = defaultdict(list)
    for path in pictures:
        camera = match.group() if (match := _CAMERA.match(path.stem)) else ""
        families[camera + _NUMBER.sub("", path.stem[len(camera) :])].append(path)
    if len(families) > len(pictures) / 3:  # the names have no pattern
        families = defaultdict(list, {"": pictures})
    kept = {label: paths for label, paths in families.items() if len(paths) > 1}
    name = Path(os.path.abspath(folder)).name
    return [
        Video(
            folder,
            Path(f"{name}-{label}".strip("-_. ") if len(kept) > 1 else name),
            _in_order(paths, report),
        )
        for label, paths in kept.items()
    ]


def _numbers_in(pictures: Sequence[Path]) -> dict[Path, tuple[float, ...]]:
    """The numbers in each name. A dot is a decimal point, unless that makes two names equal."""
    fields = {path: _NUMBER.findall(path.stem) for path in pictures}
    whole = {path: tuple(map(int, re.findall(r"\d+", path.stem))) for path in pictures}
    if any(field.count(".") > 1 for own in fields.values() for field in own):
        return dict(whole)  # a date or a time of day
    decimal = {path: tuple(map(float, own)) for path, own in fields.items()}
    # 2.5 beside 2.50 shows that the dot parts two counters. 2.5 beside 2.05 shows nothing.
    are_counters = len(set(decimal.values())) < len(set(map(tuple, fields.values())))
    return dict(whole) if are_counters else decimal


def _in_order(pictures: Sequence[Path], report: Report) -> tuple[Path, ...]:
    keys = _numbers_in(pictures)
    ordered = tuple(sorted(pictures, key=lambda path: keys[path]))
    if sum(len(set(field)) > 1 for field in zip(*keys.values(), strict=False)) > 1:
        report(
            f"{ordered[0].parent}: several numbers change in these names, and the order goes by "
            f"the first: {ordered[0].name}, {ordered[1].name} … {ordered[-1].name}. "
            "If that is wrong, rename them"
        )
    return ordered


def read_frames(video: Video, report: Report) -> Iterator[Frame]:
    """All that can be read. What cannot is told to ``report``."""
    if video.pictures:
        return _alike(_from_pictures(video.pictures, report), video.source, report)
    if _is_animated(video.source):
        return _alike(_from_pages(video.source, report), video.source, report)
    return decode(video.source, report)


def _from_pictures(paths: Sequence[Path], report: Report) -> Iterator[Frame]:
    for number, path in enumerate(paths):
        try:
            yield Frame(number, read_raster(path).values, number * USUAL_STEP, USUAL_STEP)
        except ValueError as error:
            report(f"{error}; it is left out")


def _from_pages(path: Path, report: Report) -> Iterator[Frame]:
    time = Fraction(0)
    try:
        with naming(path) as is_tiff:
            pages = read_stack(path) if is_tiff else _animation(path)
            for number, (raster, seconds) in enumerate(pages):
                duration = Fraction(seconds or USUAL_STEP).limit_denominator(90_000)
                yield Frame(number, raster.values, time, duration)
                time += duration
    except ValueError as error:
        report(f"{error}; the frames from there on are left out")


def _animation(path: Path) -> Iterator[tuple[Raster, float | None]]:
    with opened(path, MAX_PIXELS) as image:
        for page in ImageSequence.Iterator(image):
            yield raster_of(page), page.info.get("duration", 0) / 1000


def _alike(frames: Iterator[Frame], source: Path, report: Report) -> Iterator[Frame]:
    first = None
    for frame in frames:
        values = frame.values
        if values.shape[2] not in (1, 3) or not np.isfinite(values).all():
            report(
                f"{source}: frame {frame.number} is left out: it must be grey or RGB, without NaN"
            )
            continue
        first = values if first is None else first
        if values.shape[2] != first.shape[2]:
            values = values.repeat(3, 2) if values.shape[2] == 1 else values[..., 1:2]
        if (values.shape, values.dtype) == (first.shape, first.dtype):
            yield frame._replace(values=values)
        else:
            report(
                f"{source}: frame {frame.number} is left out: its size or depth is not the first's"
            )

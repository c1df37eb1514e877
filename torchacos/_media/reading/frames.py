"""The frames of a video file or of a folder of numbered pictures, upright and with their times."""

import os
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .listing import list_images
from .pictures import read_raster

_SUFFIXES = ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .mts .m2ts .ts .wmv .flv .3gp .ogv"
_FOLDER_RATE = 25
Report = Callable[[str], None]


class Frame(NamedTuple):
    index: int  # type: ignore[assignment]
    pixels: Tensor  # (1 or 3, H, W): uint8, or float32 for deep grey
    time: Fraction  # in seconds from the first
    duration: Fraction
    aspect: Fraction = Fraction(1)  # of a pixel


def pyav() -> Any:
    try:
        import av
    except ImportError as error:
        raise ImportError(
            "video needs the package av: install torchacos with its extra, as in "
            "pip install '.[video]'"
        ) from error
    return av


def _numbered_frames(folder: Path) -> list[Path]:
    numbered = [
        path for path in list_images(folder, recursive=False) if re.search(r"\d", path.stem)
    ]
    return sorted(
        numbered, key=lambda path: [int(number) for number in re.findall(r"\d+", path.stem)]
    )


def list_videos(given: Path, out: Path) -> list[tuple[Path, Path]]:
    """The video that a path is, or the video files below it, each with the name for its outputs."""
    if not given.is_dir():
        return [(given, Path(given.name))]
    if len(_numbered_frames(given)) > 1:
        return [(given, Path(Path(os.path.abspath(given)).name))]
    files = list_images(given, out, suffixes=_SUFFIXES.split())
    return [(path, path.relative_to(given)) for path in files if path.name != "overlay.mp4"]


def read_frames(source: Path, report: Report) -> Iterator[Frame]:
    """All that can be read. What cannot is told to ``report``."""
    return _from_folder(source, report) if source.is_dir() else _from_file(source, report)


def _from_folder(folder: Path, report: Report) -> Iterator[Frame]:
    first, step = None, Fraction(1, _FOLDER_RATE)
    for index, path in enumerate(_numbered_frames(folder)):
        try:
            values = read_raster(path).values
            if values.shape[2] not in (1, 3) or not np.isfinite(values).all():
                raise ValueError(f"{path}: a frame must be grey or RGB, without NaN")
            first = values if first is None else first
            if values.shape[2] != first.shape[2]:
                values = values.repeat(3, 2) if values.shape[2] == 1 else values[..., 1:2]
            if (values.shape, values.dtype) != (first.shape, first.dtype):
                raise ValueError(f"{path}: its size or depth is not that of the first frame")
        except ValueError as error:
            report(f"{error}; it is left out")
            continue
        yield Frame(index, _as_pixels(values), index * step, step)


def _as_pixels(values: np.ndarray) -> Tensor:
    if values.dtype != np.uint8:
        values = values.astype(np.float32) / (65535 if values.dtype.kind in "iu" else 1)
    return torch.from_numpy(np.require(np.atleast_3d(values), requirements=["C", "W"])).permute(
        2, 0, 1
    )


def _decoded(container: Any, stream: Any, problems: list[str]) -> Iterator[Any]:
    failure = pyav().FFmpegError
    try:
        for packet in container.demux(stream):
            try:
                problems += ["a damaged frame"] * packet.is_corrupt
                yield from packet.decode()
            except failure as error:
                problems.append(error.strerror)
    except failure as error:
        problems.append(error.strerror)
        yield from stream.decode(None)


def _from_file(path: Path, report: Report) -> Iterator[Frame]:
    av = pyav()
    try:
        file = path.open("rb")
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from error
    with file:
        try:
            # With no protocol allowed, a playlist can name nothing to fetch.
            container = av.open(
                file, options={"protocol_whitelist": "none"}, metadata_errors="ignore"
            )
        except (av.FFmpegError, OSError) as error:
            raise ValueError(
                f"{path}: not a video, or cut off before its index: {error.strerror}"
            ) from error
        with container:
            if not container.streams.video:
                raise ValueError(f"{path}: it holds no video")
            yield from _from_stream(container, container.streams.best("video"), path, report)


def _from_stream(container: Any, stream: Any, path: Path, report: Report) -> Iterator[Frame]:
    stream.thread_type = "SLICE"  # with whole frames in threads, a decoder hides its errors
    step = 1 / Fraction(stream.average_rate or stream.guessed_rate or _FOLDER_RATE)
    problems: list[str] = []
    last, start, count = None, None, 0
    for count, frame in enumerate(_decoded(container, stream, problems), 1):
        if last is None:
            grey, deep = len(frame.format.components) == 1, frame.format.components[0].bits > 8
            kind = (
                "rgb24" if not grey or frame.format.has_palette else "gray16le" if deep else "gray"
            )
            form, turns = (
                {"width": frame.width, "height": frame.height, "format": kind},
                round(frame.rotation / 90),
            )
            aspect = Fraction(stream.sample_aspect_ratio or 1) ** (-1 if turns % 2 else 1)
        time = None if frame.pts is None else frame.pts * Fraction(stream.time_base)
        start = time if start is None else start
        time = (
            0
            if last is None
            else last.time + step
            if time is None or start is None or time - start <= last.time
            else time - start
        )
        duration = frame.duration * Fraction(stream.time_base) if frame.duration else step
        last = Frame(
            count - 1,
            _as_pixels(np.rot90(frame.to_ndarray(**form), turns)),
            Fraction(time),
            duration,
            aspect,
        )
        yield last
    if (
        last is not None
        and not problems
        and _promised_seconds(container, stream, step) > last.time + last.duration + 3 * step
    ):
        problems.append("it ends early")
    if problems:
        report(f"{path}: truncated or damaged ({problems[0]}), so only {count} frames were read")


def _promised_seconds(container: Any, stream: Any, step: Fraction) -> float:
    if container.format.name == "avi" and stream.frames:  # its duration is guessed from its size
        return float(stream.frames * stream.time_base) - float(step)
    if stream.duration:
        return float(stream.duration * stream.time_base)
    if found := re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", "")):
        ends = sum(
            float(part) * unit for part, unit in zip(found.groups(), (3600, 60, 1), strict=True)
        )
        return ends - float((stream.start_time or 0) * stream.time_base)
    return container.duration / 1e6 if container.duration and len(container.streams) == 1 else 0

"""Decoding video files with PyAV, as a player shows them."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Report = Callable[[str], None]
USUAL_STEP = Fraction(1, 25)  # where nothing gives the frame rate
_REORDERED = 16  # the most frames that a decoder holds back
_COLOUR_SPACES = {1: "ITU709", 4: "FCC", 5: "ITU601", 6: "ITU601", 7: "SMPTE240M"}


class Frame(NamedTuple):
    number: int  # from 0, counting the frames that could not be read
    values: np.ndarray  # (H, W, 1 or 3)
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


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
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
            if not container.streams.video or container.format.name == "tty":  # which is text
                raise ValueError(f"{path}: it holds no video")
            yield container


def holds_video(path: Path) -> bool:
    try:
        with _opened(path) as container:
            stream = container.streams.best("video")
            is_cover = stream.disposition & type(stream.disposition).attached_pic
            return bool(stream.width) and not is_cover
    except ValueError:
        return False


def decode(path: Path, report: Report) -> Iterator[Frame]:
    """All that can be read. What cannot is told to ``report``."""
    problems: list[str] = []
    with _opened(path) as container:
        stream = container.streams.best("video")
        stream.thread_type = "SLICE"  # with whole frames in threads, a decoder hides its errors
        # A bare stream has no clock, and its rate is in the pictures' own headers.
        rate = stream.codec_context.framerate if stream.start_time is None else None
        step = 1 / Fraction(rate or stream.average_rate or stream.guessed_rate or 1 / USUAL_STEP)
        last = None
        count = 0
        for last in _frames(container, stream, step, problems):
            count += 1
            yield last
        if (
            last
            and _promised_seconds(container, stream, step) > last.time + last.duration + 3 * step
        ):
            problems.append("it ends early")
    if problems:
        report(f"{path}: truncated or damaged ({problems[0]}), so only {count} frames were read")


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


def _frames(container: Any, stream: Any, step: Fraction, problems: list[str]) -> Iterator[Frame]:
    number = -1
    time = -step
    start = None
    known = 0
    damaged = 0
    for picture in _decoded(container, stream, problems):
        damaged = _REORDERED if len(problems) > known else damaged - 1
        known = len(problems)
        if number < 0:
            form = _form(picture)
            matrix = _display_matrix(picture)
            aspect = Fraction(stream.sample_aspect_ratio or 1) ** (
                -1 if _is_on_its_side(matrix) else 1
            )
            start = stream.start_time if problems and stream.start_time is not None else picture.pts
        gap = step
        duration = step
        if picture.pts is not None and start is not None:
            gap = (picture.pts - start) * Fraction(stream.time_base) - time
            gap = gap if gap > 0 else step
            duration = (picture.duration or 0) * Fraction(stream.time_base) or step
        # Near damage, a gap in time is frames that were lost. Elsewhere it is a pause.
        number = number + (max(round(gap / step), 1) if damaged > 0 else 1)
        time = time + gap
        values = _displayed(np.atleast_3d(picture.to_ndarray(**form)), matrix)
        yield Frame(number, values, time, duration, aspect)


def _form(picture: Any) -> dict[str, Any]:
    """What to convert every frame to. Players take HD with no tag for BT.709."""
    parts = picture.format.components
    grey = len(parts) <= 2 and not picture.format.has_palette
    kind = ("gray16le", "rgb48le") if parts[0].bits > 8 else ("gray", "rgb24")
    guess = "ITU709" if picture.height >= 720 else "ITU601"
    size = {"width": picture.width, "height": picture.height}
    return size | {
        "format": kind[not grey],
        "src_colorspace": _COLOUR_SPACES.get(picture.colorspace, guess),
    }


def _display_matrix(picture: Any) -> np.ndarray:
    tag = picture.side_data.get("DISPLAYMATRIX")
    return np.eye(2) if tag is None else np.frombuffer(bytes(tag), np.int32).reshape(3, 3)[:2, :2]


def _is_on_its_side(matrix: np.ndarray) -> bool:
    return abs(matrix[0, 1]) > abs(matrix[0, 0])


def _displayed(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Turned and mirrored, to the nearest right angle."""
    if _is_on_its_side(matrix):
        values = values.swapaxes(0, 1)
        matrix = matrix[::-1]
    return values[:: -1 if matrix[1, 1] < 0 else 1, :: -1 if matrix[0, 0] < 0 else 1]


def _promised_seconds(container: Any, stream: Any, step: Fraction) -> float:
    start = float((stream.start_time or 0) * stream.time_base)
    if container.format.name == "avi" and stream.frames:  # its duration is guessed from its size
        return float(stream.frames * stream.time_base) - float(step) - start
    if stream.duration:
        seconds = float(stream.duration * stream.time_base)
    elif match := re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", "")):
        seconds = float(np.dot([float(part) for part in match.groups()], (3600, 60, 1)))
    else:
        seconds = (container.duration or 0) / 1e6 * (len(container.streams) == 1)
    # Some containers give the length, and some the time of the end.
    return seconds - start if seconds > start else seconds

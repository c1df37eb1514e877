"""Writing a video that browsers play."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ..reading.containers import Frame, pyav

_TICK = Fraction(1, 90_000)
_LONGEST_PAUSE = Fraction(3600)  # MP4 cannot hold a step of over six hours
_MOST_BUFFERED_PIXELS = 9_000_000  # of larger frames, the encoder holds none back
_BT709 = {"colorspace": "bt709", "color_primaries": "bt709", "color_trc": "bt709"}


@contextmanager
def video_writer(
    path: Path, first: Frame, size: tuple[int, int]
) -> Iterator[Callable[[Frame], None]]:
    """Yields a function that takes each RGB frame. The file is H.264 with even sides."""
    av = pyav()
    height, width = size
    durations: dict[int, int] = {}
    before = left_out = Fraction(0)
    settings = {"preset": "veryfast", "bf": "0", **_BT709}
    if height * width > _MOST_BUFFERED_PIXELS:
        settings["tune"] = "zerolatency"
    options = {"movflags": "faststart"}
    with av.open(str(path.resolve()), "w", format="mp4", options=options) as container:
        rate = (1 / min(first.duration, Fraction(100))).limit_denominator(1001)
        stream = container.add_stream("h264", rate, settings)
        stream.width = width + width % 2
        stream.height = height + height % 2
        stream.pix_fmt = "yuv420p"
        stream.time_base = stream.codec_context.time_base = _TICK
        stream.codec_context.sample_aspect_ratio = first.aspect

        def encode(picture: Any) -> None:
            for packet in stream.encode(picture):
                packet.duration = durations.pop(packet.pts, 0)
                container.mux(packet)

        def write(frame: Frame) -> None:
            nonlocal before, left_out
            left_out += max(frame.time - before - _LONGEST_PAUSE, Fraction(0))
            before = frame.time
            rgb = frame.values
            if height % 2 or width % 2:
                rgb = np.pad(rgb, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
            picture = av.VideoFrame.from_ndarray(rgb, format="rgb24").reformat(
                format="yuv420p", dst_colorspace="ITU709", dst_color_range="MPEG"
            )
            picture.pts = round((frame.time - left_out) / _TICK)
            picture.time_base = _TICK
            durations[picture.pts] = round(min(frame.duration, _LONGEST_PAUSE) / _TICK)
            encode(picture)

        yield write
        encode(None)

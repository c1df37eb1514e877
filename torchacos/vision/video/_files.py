"""From a video on disk to its overlay, background, masks and events, in flat memory."""

import itertools
import math
import os
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from ..._media.reading.containers import Frame, Report
from ..._media.reading.masks import fitted_to
from ..._media.reading.videos import Video, read_frames
from ..._media.writing.destination import Destination
from ..._media.writing.encoder import video_writer
from ..._media.writing.outputs import encode_png, viewable
from ..._media.writing.provenance import Stamp, digest, file_digest, path_digest, read_stamp
from ..._media.writing.tables import encode_csv
from ._events import Event, find_events
from ._foreground import Foreground

# A longer video is fitted again for each segment of this many frames, so its background may drift.
SEGMENT = 3000
_MOST_SAMPLED = 96  # frames
_FEWEST_SAMPLED = 32
_SAMPLE_BYTES = 2**28  # which decide between those
_BATCH_PIXELS = 2**22
_MOST_ANALYSED_PIXELS = 9_000_000  # larger frames are sampled and judged as smaller copies
_MOST_FRAME_PIXELS = 64_000_000
_TINT = np.array([255, 40, 40], np.uint8)


class VideoOptions(NamedTuple):
    masks: bool = False
    events: bool = False
    threshold: float = 0.5
    ignore: Tensor | None = None  # boolean, (1, H, W)

    def paths(self, folder: Path) -> list[Path]:
        """The files in a video's folder that these options would replace."""
        names = ["background.png", "overlay.mp4", *["events.csv"] * self.events]
        masks = sorted(folder.glob("masks/*.png")) if self.masks else []
        numbered = [path for path in masks if re.fullmatch(r"\d{6,}", path.stem)]
        return [folder / name for name in names] + numbered


def stamp_of(video: Video) -> Stamp:
    files = [path for path in video.pictures or [video.source] if path.is_file()]
    contents = "".join(file_digest(path) for path in files if os.access(path, os.R_OK))
    place = video.source / video.name.name if video.pictures else video.source
    return Stamp(path_digest(place), digest(contents.encode()), command="video")


def holds_another_video(folder: Path, own: Stamp) -> bool:
    paths = VideoOptions(masks=True, events=True).paths(folder)[:4]
    return any(stamp and stamp.is_of_another_input(own) for stamp in map(read_stamp, paths))


@torch.inference_mode()
def write_video(
    model: Foreground,
    video: Video,
    stamp: Stamp,
    destination: Destination,
    folder: Path,
    options: VideoOptions,
    report: Report,
) -> list[Event]:
    """Write the outputs, and return the events if they were asked for."""
    name = video.name.name
    frames = tqdm(read_frames(video, report), f"{name}: sampling", unit=" frames")
    sizes: list[tuple[int, int]] = []

    def measured(frame: Frame) -> Frame:
        sizes[:] = [_checked_size(frame, video)]
        return frame

    sample, count = _even_sample(map(measured, frames))
    if count < 2:
        raise ValueError(
            f"{video.source}: a background needs at least two frames, and it has {count}"
        )
    (size,) = sizes
    ignore = options.ignore
    ignore = None if ignore is None else fitted_to(ignore, _stacked(sample[:1]), video.source)
    model.fit(_stacked(sample), ignore)
    black, span = model.judge.levels[:2].tolist()
    is_deep = sample[0].values.dtype != np.uint8

    def shown(pixels: Tensor) -> np.ndarray:
        return viewable((pixels - black) / (1.2 * span) if is_deep else pixels).copy()

    def masked() -> Generator[tuple[Frame, np.ndarray], None, None]:
        maps = _maps(model, video, sample, count, ignore, options.threshold)
        with (
            destination.writing(folder / "overlay.mp4", stamp) as partial,
            video_writer(partial, sample[0], size) as write,
        ):
            for frame, mask in tqdm(maps, f"{name}: mapping", count, unit=" frames"):
                rgb = shown(_stacked([frame])[0])
                mask = _enlarged(mask, size)
                rgb[mask] = rgb[mask] // 2 + _TINT // 2
                write(frame._replace(values=rgb))
                if options.masks:
                    path = folder / "masks" / f"{frame.number:06}.png"
                    destination.write(path, encode_png(mask * np.uint8(255)), stamp)
                yield frame, mask

    # First, so that an interrupted run leaves no mixture of two videos' results.
    for path in filter(Path.exists, VideoOptions(masks=True, events=True).paths(folder)):
        destination.withdraw(path, stamp)
    background = _enlarged(shown(model.background[0].cpu()), size)
    with closing(masked()) as mapped:
        events = find_events(each for each in mapped if options.events)
    destination.write(folder / "background.png", encode_png(background), stamp)
    if options.events:
        destination.write(folder / "events.csv", encode_csv(Event._fields, events), stamp)
    return events


def _checked_size(frame: Frame, video: Video) -> tuple[int, int]:
    height, width = frame.values.shape[:2]
    if height * width > _MOST_FRAME_PIXELS:
        raise ValueError(
            f"{video.source}: its frames are {width} × {height}, and the limit is "
            f"{_MOST_FRAME_PIXELS // 10**6} megapixels: make them smaller first"
        )
    return height, width


def _analysed(frame: Frame) -> Frame:
    """The frame, or every nth pixel of a huge one: the model averages thousands into one."""
    step = math.ceil(math.sqrt(frame.values[..., 0].size / _MOST_ANALYSED_PIXELS))
    return frame if step == 1 else frame._replace(values=frame.values[::step, ::step].copy())


def _enlarged(pixels: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    if pixels.shape[:2] == size:
        return pixels
    return np.asarray(Image.fromarray(pixels).resize(size[::-1], Image.Resampling.BILINEAR))


def _even_sample(frames: Iterable[Frame]) -> tuple[list[Frame], int]:
    """Frames at even steps from a stream of unknown length, and that length."""
    kept = []
    step = 1
    count = 0
    for count, frame in enumerate(frames, 1):
        if (count - 1) % step == 0:
            kept.append(_analysed(frame))
        room = min(max(_SAMPLE_BYTES // kept[0].values.nbytes, _FEWEST_SAMPLED), _MOST_SAMPLED)
        if len(kept) > room:
            kept = kept[::2]
            step = 2 * step
    return kept, count


def _stacked(frames: Iterable[Frame]) -> Tensor:
    values = np.stack([frame.values for frame in frames])
    if values.dtype != np.uint8:
        values = values.astype(np.float32) / (65535 if values.dtype.kind in "iu" else 1)
    return torch.from_numpy(values).permute(0, 3, 1, 2)


def _maps(
    model: Foreground,
    video: Video,
    sample: list[Frame],
    count: int,
    ignore: Tensor | None,
    threshold: float,
) -> Iterator[tuple[Frame, np.ndarray]]:
    """Each frame with its mask. A second reader runs a segment ahead, to sample it."""
    frames, ahead = (read_frames(video, lambda _: None) for _ in range(2))
    segments = -(-count // SEGMENT)
    batch = max(min(_BATCH_PIXELS // sample[0].values[..., 0].size, 48), 1)
    for length in np.diff(np.linspace(0, count, segments + 1).round().astype(int)).tolist():
        if segments > 1:
            # Frames from all of the video show what lies behind someone who stands still here.
            near = _even_sample(itertools.islice(ahead, length))[0] + sample[::3]
            unique = {frame.number: frame for frame in near}
            model.fit(_stacked(unique[number] for number in sorted(unique)), ignore)
        segment = itertools.islice(frames, length)
        while some := list(itertools.islice(segment, batch)):
            masks = model(_stacked(map(_analysed, some)))[:, 0] >= threshold
            yield from zip(some, masks.cpu().numpy(), strict=True)

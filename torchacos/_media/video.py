"""From a video on disk to its overlay, background, masks and events, in flat memory."""

import itertools
import os
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..vision.video._foreground import Foreground
from .events import Event, find_events
from .reading.containers import Frame, Report
from .reading.masks import fitted_to
from .reading.videos import Video, read_frames
from .writing.encoder import video_writer
from .writing.outputs import encode_png, viewable
from .writing.provenance import (
    Stamp,
    digest,
    file_digest,
    path_digest,
    read_stamp,
    remove,
    write_stamped,
)
from .writing.tables import encode_csv

# A longer video is fitted again for each segment of this many frames, so its background may drift.
SEGMENT = 3000
_MOST_SAMPLED, _FEWEST_SAMPLED, _SAMPLE_BYTES, _BATCH_PIXELS = 96, 32, 2**28, 2**22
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
    return Stamp(path_digest(place), digest(contents.encode()))


def holds_another_video(folder: Path, own: Stamp) -> bool:
    paths = VideoOptions(masks=True, events=True).paths(folder)[:4]
    return any(stamp and stamp.is_of_another_input(own) for stamp in map(read_stamp, paths))


@torch.inference_mode()
def write_video(
    model: Foreground,
    video: Video,
    stamp: Stamp,
    folder: Path,
    options: VideoOptions,
    report: Report,
) -> list[Event]:
    """Write the outputs, and return the events if they were asked for."""
    name = video.name.name
    sample, count = _even_sample(
        tqdm(read_frames(video, report), f"{name}: sampling", unit=" frames")
    )
    if count < 2:
        raise ValueError(
            f"{video.source}: a background needs at least two frames, and it has {count}"
        )
    ignore = options.ignore
    ignore = None if ignore is None else fitted_to(ignore, _stacked(sample[:1]), video.source)
    model.fit(_stacked(sample), ignore)
    black, span = model.judge.levels[:2].tolist()
    is_deep, written = sample[0].values.dtype != np.uint8, set()

    def shown(pixels: Tensor) -> np.ndarray:
        return viewable((pixels - black) / (1.2 * span) if is_deep else pixels).copy()

    def masked() -> Generator[tuple[Frame, np.ndarray], None, None]:
        with video_writer(folder / "overlay.mp4", sample[0], stamp) as write:
            maps = _maps(model, video, sample, count, ignore, options.threshold)
            for frame, pixels, mask in tqdm(maps, f"{name}: mapping", count, unit=" frames"):
                rgb = shown(pixels)
                rgb[mask] = rgb[mask] // 2 + _TINT // 2
                write(frame._replace(values=rgb))
                if options.masks:
                    path = folder / "masks" / f"{frame.number:06}.png"
                    write_stamped(path, encode_png(mask * np.uint8(255)), stamp)
                    written.add(frame.number)
                yield frame, mask

    background = shown(model.background[0].cpu())
    with closing(masked()) as frames:
        events = find_events(each for each in frames if options.events)
    write_stamped(folder / "background.png", encode_png(background), stamp)
    if options.events:
        write_stamped(folder / "events.csv", encode_csv(Event._fields, events), stamp)
    _remove_stale(folder, stamp, written)
    return events


def _remove_stale(folder: Path, own: Stamp, masks: set[int]) -> None:
    """Our outputs of the video that this one has replaced, which would pass for its own."""
    for path in VideoOptions(masks=True, events=True).paths(folder)[2:]:
        is_mask = path.suffix == ".png"
        stamp = None if is_mask and int(path.stem) in masks else read_stamp(path)
        if stamp and (stamp.content not in ("", own.content) or (is_mask and masks)):
            remove(path)


def _even_sample(frames: Iterable[Frame]) -> tuple[list[Frame], int]:
    """Frames at even steps from a stream of unknown length, and that length."""
    kept, step, count = [], 1, 0
    for count, frame in enumerate(frames, 1):
        if (count - 1) % step == 0:
            kept.append(frame)
        room = min(max(_SAMPLE_BYTES // frame.values.nbytes, _FEWEST_SAMPLED), _MOST_SAMPLED)
        if len(kept) > room:
            kept, step = kept[::2], 2 * step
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
) -> Iterator[tuple[Frame, Tensor, np.ndarray]]:
    """Each frame with its pixels and mask. A second reader runs a segment ahead, to sample it."""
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
            masks = model(pixels := _stacked(some))[:, 0] >= threshold
            yield from zip(some, pixels, masks.cpu().numpy(), strict=True)

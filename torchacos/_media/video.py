"""From a video on disk to its overlay, background and masks, in memory that does not grow."""

import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..vision.video._foreground import Foreground
from .reading.frames import Frame, Report, pyav, read_frames
from .writing.files import replacing, write_atomically
from .writing.outputs import encode_png, viewable
from .writing.provenance import Stamp, read_stamp, stamped

# A longer video is fitted again for each stretch of this many frames, so its background may drift.
STRETCH = 3000
_MOST_SAMPLED, _FEWEST_SAMPLED, _SAMPLE_BYTES, _BATCH_PIXELS = 96, 32, 2**28, 2**22
_TICK, _COMMENT = Fraction(1, 90_000), "written by torchacos"
_TINT = np.array([255, 40, 40], np.uint8)


def _masks_in(folder: Path) -> list[Path]:
    return [
        path for path in sorted(folder.glob("masks/*.png")) if re.fullmatch(r"\d{6,}", path.stem)
    ]


def is_our_video(path: Path) -> bool:
    av = pyav()
    try:
        with (
            path.open("rb") as file,
            av.open(file, format="mp4", metadata_errors="ignore") as container,
        ):
            return container.metadata.get("comment") == _COMMENT
    except (av.FFmpegError, OSError):
        return False


def foreign_files(folder: Path, masks: bool) -> list[Path]:
    """The files in the way of a video's outputs that we did not write."""
    pictures, overlay = (
        [folder / "background.png", *(_masks_in(folder) if masks else ())],
        folder / "overlay.mp4",
    )
    foreign = [path for path in pictures if os.path.lexists(path) and read_stamp(path) is None]
    return foreign + [overlay] * (os.path.lexists(overlay) and not is_our_video(overlay))


def _even_sample(frames: Iterable[Frame]) -> tuple[list[Frame], int]:
    """Frames at even steps from a stream of unknown length, and that length."""
    kept, step, count = [], 1, 0
    for count, frame in enumerate(frames, 1):
        if (count - 1) % step == 0:
            kept.append(frame)
        if len(kept) > min(
            max(_SAMPLE_BYTES // frame.pixels.nbytes, _FEWEST_SAMPLED), _MOST_SAMPLED
        ):
            kept, step = kept[::2], 2 * step
    return kept, count


def _stacked(frames: Iterable[Frame]) -> Tensor:
    return torch.stack([frame.pixels.permute(1, 2, 0) for frame in frames]).permute(0, 3, 1, 2)


@contextmanager
def video_writer(path: Path, first: Frame) -> Iterator[Callable[[np.ndarray, Frame], None]]:
    """Yields ``write(rgb, frame)``. The file is H.264 with even sides, as browsers need it."""
    av = pyav()
    height, width = first.pixels.shape[1:]
    durations: dict[int, int] = {}
    with (
        replacing(path) as partial,
        av.open(
            str(partial.resolve()), "w", format="mp4", options={"movflags": "faststart"}
        ) as container,
    ):
        container.metadata["comment"] = _COMMENT
        rate = (1 / first.duration).limit_denominator(1001)
        stream = container.add_stream("h264", rate=rate, options={"preset": "veryfast", "bf": "0"})
        stream.width, stream.height, stream.pix_fmt = (
            width + width % 2,
            height + height % 2,
            "yuv420p",
        )
        stream.time_base = stream.codec_context.time_base = _TICK
        stream.codec_context.sample_aspect_ratio = first.aspect

        def encode(picture: Any) -> None:
            for packet in stream.encode(picture):
                packet.duration = durations.pop(packet.pts, 0)
                container.mux(packet)

        def write(rgb: np.ndarray, frame: Frame) -> None:
            if height % 2 or width % 2:
                rgb = np.pad(rgb, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
            picture = av.VideoFrame.from_ndarray(rgb, format="rgb24")
            picture.pts, picture.time_base = round(frame.time / _TICK), _TICK
            durations[picture.pts] = round(frame.duration / _TICK)
            encode(picture)

        yield write
        encode(None)


def _write_png(path: Path, pixels: np.ndarray) -> None:
    write_atomically(path, stamped(encode_png(pixels), ".png", Stamp()))


@torch.inference_mode()
def write_video(
    model: Foreground, source: Path, folder: Path, masks: bool, device: torch.device, report: Report
) -> None:
    sample, count = _even_sample(
        tqdm(read_frames(source, report), f"{source.name}: sampling", unit=" frames")
    )
    if count < 2:
        raise ValueError(f"{source}: a background needs at least two frames, and it has {count}")
    model.to(device).fit(_stacked(sample))
    black, span = model.levels.tolist()

    def shown(pixels: Tensor, deep: bool = sample[0].pixels.is_floating_point()) -> np.ndarray:
        return viewable((pixels - black) / span if deep else pixels).copy()

    background, written = shown(model.background[0].cpu()), 0
    with (
        video_writer(folder / "overlay.mp4", sample[0]) as write,
        closing(_masks(model, source, sample, count)) as found,
    ):
        for frame, mask in tqdm(found, f"{source.name}: mapping", count, unit=" frames"):
            rgb, written = shown(frame.pixels), frame.index + 1
            rgb[mask] = rgb[mask] // 2 + _TINT // 2
            write(rgb, frame)
            if masks:
                _write_png(folder / "masks" / f"{frame.index:06}.png", mask * np.uint8(255))
    _write_png(folder / "background.png", background)
    for path in _masks_in(folder) if masks else ():  # ours, of a longer video before
        if int(path.stem) >= written and read_stamp(path) is not None:
            path.unlink()


def _masks(model: Foreground, source: Path, sample: list[Frame], count: int) -> Any:
    """Yield each frame with its mask. A second reader runs a stretch ahead, to sample it."""
    frames, ahead = (read_frames(source, lambda _: None) for _ in range(2))
    stretches = -(-count // STRETCH)
    batch = max(min(_BATCH_PIXELS // sample[0].pixels[0].numel(), 48), 1)
    for length in np.diff(np.linspace(0, count, stretches + 1).round().astype(int)).tolist():
        if stretches > 1:
            # Frames from all of the video show what lies behind someone who stands still here.
            near = _even_sample(itertools.islice(ahead, length))[0] + sample[::3]
            model.fit(
                _stacked(
                    {frame.index: frame for frame in sorted(near, key=lambda at: at.index)}.values()
                )
            )
        stretch = itertools.islice(frames, length)
        while some := list(itertools.islice(stretch, batch)):
            yield from zip(some, (model(_stacked(some))[:, 0] >= 0.5).cpu().numpy(), strict=True)

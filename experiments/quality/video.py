"""``Foreground`` on labelled videos, beside simpler backgrounds and OpenCV's MOG2."""

import statistics
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
import torch
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from torchacos._media.reading.frames import read_frames
from torchacos.vision import Foreground

from ..common import print_table, run, seconds

Method = Callable[[Tensor], np.ndarray]


class ByPca(Foreground):
    """The ways in which the background changes are those of the frames, foreground and all."""

    def low_rank(self, sample: Tensor, observed: Tensor) -> Tensor:
        return sample.where(observed, sample.sum(0) / observed.sum(0).clamp_min(1))


def ours(kind: type[Foreground] = Foreground, **options: int) -> Method:
    return lambda frames: kind(**options).fit(frames)(frames)[:, 0].numpy()


def mog2(frames: Tensor) -> np.ndarray:
    """With its defaults, which mark shadows as 127."""
    model = cv2.createBackgroundSubtractorMOG2()
    return [model.apply(frame) for frame in frames.permute(0, 2, 3, 1).numpy()]


def f_measure(found: np.ndarray, folder: Path) -> float:
    """CDnet's: 255 is foreground, up to 50 is background, and the rest is unknown."""
    hits = either = 0
    for path in folder.glob("masks/*.png"):
        label, own = np.array(Image.open(path)), found[int(path.stem)]
        mask = cv2.medianBlur(own, 5) == 255 if own.dtype == np.uint8 else own >= 0.5
        hits += (mask & (label == 255)).sum()
        either += (mask & ((label == 255) | (label <= 50))).sum() + (label == 255).sum()
    return 2 * hits / either


METHODS = {
    "Foreground": ours(),
    "with plain PCA": ours(ByPca),
    "with the median frame": ours(rank=0),
    "MOG2": mog2,
}


def main(folder: Path, rounds: int = 3) -> None:
    """Each sub-folder holds video.mp4 and masks/INDEX.png. Times include the fit."""
    videos = sorted(path.parent for path in folder.glob("*/video.mp4"))
    scores, rates = ({name: [] for name in METHODS} for _ in range(2))
    for video in tqdm(videos):
        pixels = [
            frame.pixels.permute(1, 2, 0) for frame in read_frames(video / "video.mp4", print)
        ]
        frames = torch.stack(pixels).permute(0, 3, 1, 2)
        for name, method in METHODS.items():
            scores[name].append(f_measure(method(frames), video))
        for name in ("Foreground", "MOG2") * rounds:
            rates[name].append(
                len(frames) / seconds(lambda name=name, frames=frames: METHODS[name](frames))
            )
    rows = [
        [
            name,
            *scores[name],
            statistics.mean(scores[name]),
            round(statistics.median(rates[name])) if rates[name] else "",
        ]
        for name in METHODS
    ]
    print_table(["F", *(video.name for video in videos), "mean", "frames a second"], rows)


if __name__ == "__main__":
    run(main)

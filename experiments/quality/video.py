"""``Foreground`` on labelled videos, beside simpler backgrounds and OpenCV's methods."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from torchacos import PrincipalComponentPursuit
from torchacos._media.reading.containers import decode
from torchacos.vision import Foreground

from ..common import print_table, run, seconds

Method = Callable[[Tensor], np.ndarray]


class ByPca(Foreground):
    """The ways in which the background changes are those of the frames, foreground and all."""

    def low_rank(self, sample: Tensor, observed: Tensor) -> Tensor:
        return sample.where(observed, sample.sum(0) / observed.sum(0).clamp_min(1))


class WithNoise(Foreground):
    def low_rank(self, sample: Tensor, observed: Tensor) -> Tensor:
        return PrincipalComponentPursuit(noise="auto", iterations=12)(sample, observed).low_rank


def ours(kind: type[Foreground] = Foreground, **options: int) -> Method:
    return lambda frames: kind(**options).fit(frames)(frames)[:, 0].numpy()


def opencv(create: Callable[[], Any]) -> Method:
    """With its defaults, which mark shadows as 127."""
    return lambda frames: list(map(create().apply, frames.permute(0, 2, 3, 1).numpy()))


def median_frame(frames: Tensor) -> np.ndarray:
    background = frames[:: max(len(frames) // 64, 1)].median(0).values.short()
    return [(255 * ((frame - background).abs().amax(0) > 30)).byte().numpy() for frame in frames]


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
    "with the pursuit with noise": ours(WithNoise),
    "with no low-rank part": ours(rank=0),
    "a median frame": median_frame,
    "MOG2": opencv(cv2.createBackgroundSubtractorMOG2),
}
if hasattr(cv2, "bgsegm"):  # only opencv-contrib has it
    METHODS["GSOC"] = opencv(cv2.bgsegm.createBackgroundSubtractorGSOC)


def main(folder: Path, rounds: int = 3) -> None:
    """Each sub-folder holds video.mp4 and masks/INDEX.png. Every third is set aside.

    Times include the fit.
    """
    videos = sorted(path.parent for path in folder.glob("*/video.mp4"))
    scores = {name: [] for name in METHODS}
    times, count = {"Foreground": [], "MOG2": []}, 0
    for video in tqdm(videos):
        pixels = np.stack([frame.values for frame in decode(video / "video.mp4", print)])
        frames, count = torch.from_numpy(pixels).permute(0, 3, 1, 2), count + len(pixels)
        for name, method in METHODS.items():
            scores[name].append(f_measure(method(frames), video))
        turns = [[seconds(partial(METHODS[name], frames)) for name in times] for _ in range(rounds)]
        for name, taken in zip(times, np.median(turns, 0), strict=True):
            times[name].append(taken)
    rows = [
        [
            name,
            np.mean(own[::3]),
            np.mean(own),
            min(own),
            round(count / sum(times[name])) if name in times else "",
            *own,
        ]
        for name, own in scores.items()
    ]
    print_table(
        ["F", "set aside", "mean", "worst", "frames a second", *(video.name for video in videos)],
        rows,
    )
    print("MOG2's time over ours:", np.divide(times["MOG2"], times["Foreground"]).round(2))


if __name__ == "__main__":
    run(main)

"""``torchacos saliency`` against decoding and writing alone, with the same threads and encoder."""

import contextlib
import io
import shutil
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from torchacos import _cli
from torchacos._media.files import write_atomically
from torchacos._media.outputs import encode_png

from ..common import print_table, run, seconds
from ..images import load_pairs


def main(
    folder: Path | None = None, count: int = 1000, rounds: int = 3, preset: str = "paper"
) -> None:
    """Time ``count`` JPEGs made from a folder's images, or generated ones."""
    images = [image for image, _ in load_pairs(folder, min(count, 200))]
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        (root / "in").mkdir()
        for index in range(count):
            pixels = images[index % len(images)].expand(3, -1, -1).permute(1, 2, 0).numpy()
            Image.fromarray(pixels).save(root / "in" / f"{index}.jpg", quality=90)

        def command() -> None:
            shutil.rmtree(root / "out", ignore_errors=True)
            with contextlib.redirect_stdout(io.StringIO()):
                if _cli.main(
                    ["saliency", f"{root}/in", "--out", f"{root}/out", "--preset", preset]
                ):
                    raise SystemExit("the command failed")

        command()
        maps = [np.array(Image.open(root / "out" / f"{index}.png")) for index in range(count)]

        def copy(index: int, level: int) -> None:
            np.array(Image.open(root / "in" / f"{index}.jpg"))
            if level == 1:
                write_atomically(root / "copy" / f"{index}.png", encode_png(maps[index]))
            else:
                Image.fromarray(maps[index]).save(root / "copy" / f"{index}.png")

        def alone(level: int) -> None:
            shutil.rmtree(root / "copy", ignore_errors=True)
            (root / "copy").mkdir()
            with ThreadPoolExecutor(torch.get_num_threads()) as pool:
                list(pool.map(copy, range(count), [level] * count))

        tasks = {
            f"torchacos saliency --preset {preset}": command,
            "decoding and writing alone, as the command does them": lambda: alone(1),
            "decoding and writing alone, Pillow's defaults": lambda: alone(6),
        }
        times = zip(
            *([seconds(task) for task in tasks.values()] for _ in range(rounds)), strict=True
        )
        medians = [statistics.median(each) for each in times]
    rows = [(name, each, medians[0] / each) for name, each in zip(tasks, medians, strict=True)]
    print_table([f"{count} JPEGs", "seconds", "the command takes, in times this"], rows)


if __name__ == "__main__":
    run(main)

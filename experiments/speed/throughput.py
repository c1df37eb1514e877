"""``torchacos saliency`` against decoding and writing alone, with the same threads and encoder."""

import contextlib
import io
import statistics
import tempfile
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from torchacos import _cli
from torchacos._media.writing.files import write_atomically
from torchacos._media.writing.outputs import encode_png

from ..common import print_table, run, seconds
from ..images import load_pairs


def write_as_the_command(path: Path, levels: np.ndarray) -> None:
    write_atomically(path, encode_png(levels))


def write_by_pillow(path: Path, levels: np.ndarray) -> None:
    """At its fastest, and with no wait for the disk."""
    Image.fromarray(levels).save(path, compress_level=1, compress_type=zlib.Z_RLE)


def main(
    folder: Path | None = None, count: int = 1000, rounds: int = 9, preset: str = "paper"
) -> None:
    """Time ``count`` JPEGs made from a folder's images, or generated ones."""
    images = [image for image, _ in load_pairs(folder, min(count, 200))]
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        (root / "in").mkdir()
        for index in range(count):
            pixels = images[index % len(images)].expand(3, -1, -1).permute(1, 2, 0).numpy()
            Image.fromarray(pixels).save(root / "in" / f"{index}.jpg", quality=90)

        # Each run has a new folder: after a deletion, some file systems are slow to create files.
        def command() -> Path:
            out = tempfile.mkdtemp(dir=root)
            with contextlib.redirect_stdout(io.StringIO()):
                if _cli.main(["saliency", f"{root}/in", "--out", out, "--preset", preset]):
                    raise SystemExit("the command failed")
            return Path(out)

        first = command()
        maps = [np.array(Image.open(first / f"{index}.png")) for index in range(count)]

        def alone(write: Callable[[Path, np.ndarray], None]) -> None:
            out = Path(tempfile.mkdtemp(dir=root))

            def copy(index: int) -> None:
                np.array(Image.open(root / "in" / f"{index}.jpg"))
                write(out / f"{index}.png", maps[index])

            with ThreadPoolExecutor(torch.get_num_threads()) as pool:
                list(pool.map(copy, range(count)))

        tasks = {
            f"torchacos saliency --preset {preset}": command,
            "decoding and writing alone, as the command does them": lambda: alone(
                write_as_the_command
            ),
            "decoding and writing alone, by Pillow at its fastest": lambda: alone(write_by_pillow),
        }
        times = zip(
            *([seconds(task) for task in tasks.values()] for _ in range(rounds)), strict=True
        )
        medians = [statistics.median(each) for each in times]
    rows = [(name, each, medians[0] / each) for name, each in zip(tasks, medians, strict=True)]
    print_table([f"{count} JPEGs", "seconds", "the command takes, in times this"], rows)


if __name__ == "__main__":
    run(main)

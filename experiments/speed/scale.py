"""Time and peak memory as problems grow. Each case has a new process; memory needs Linux."""

import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from tqdm import tqdm

from torchacos import ACOS, SACOS, OutlierPursuit, planted_matrix
from torchacos._operators.images import resize
from torchacos.vision import Saliency

from ..common import Results, peak_megabytes, print_table, reset_peak_megabytes, run, seconds
from ..images import generated

# A case prepares its input and returns the work, which says whether the answer is the planted one.
Work = Callable[[], bool | None]


def in_memory(method: str, n1: int, n2: int, batch: int, outliers: int) -> Work:
    data = planted_matrix(n1, n2, 3, outliers, batch=batch)
    if method == "pursuit":
        return lambda: torch.equal(
            OutlierPursuit()(data.matrix).scores > 0.1 * n1**0.5, data.outliers
        )
    detector = SACOS(n1, 20) if method == "sacos" else ACOS(n1, 20, 0.1, compression="fft")
    return lambda: torch.equal(detector(data.matrix).outliers, data.outliers)


def write_wide(path: Path, n2: int) -> None:
    """100 × n2 of rank 5, in which every thousandth column is an outlier."""
    generator = torch.Generator().manual_seed(0)
    factors = torch.randn(5, n2, generator=generator)
    with path.open("wb") as file:
        for _ in range(100):
            row = torch.randn(5, generator=generator) @ factors
            row[::1000] = 5**0.5 * torch.randn(len(row[::1000]), generator=generator)
            row.numpy().tofile(file)


def streamed(method: str, path: Path) -> Work:
    source = np.memmap(path, np.float32, "r").reshape(100, -1)
    detector = SACOS(100, 20, max_columns=10_000)
    if method == "acos":
        detector = ACOS(100, 20, 0.03, compression="fft", max_columns=10_000)

    def work() -> bool:
        found = detector.stream(source, progress=False)
        hits = found.outliers[::1000]  # ACOS's random projection can hide a few
        right = hits.float().mean() > 0.99 and hits.sum() == found.outliers.sum()
        return bool(right and found.converged)

    return work


def sparse_matrix(n1: int, n2: int, each: int) -> Work:
    """Columns of ``each`` entries: multiples of five patterns, but for every thousandth."""
    stream = np.random.default_rng(0)
    kinds = np.arange(n2) % 5
    rows = stream.integers(n1, size=(5, each), dtype=np.int32)[kinds]
    rows[::1000] = stream.integers(n1, size=rows[::1000].shape)
    values = stream.uniform(1, 2, (n2, 1)).astype("f4").repeat(each, 1)
    matrix = scipy.sparse.csc_array(
        (values.ravel(), rows.ravel(), each * np.arange(n2 + 1)), (n1, n2)
    )
    return lambda: torch.equal(SACOS(n1, 20)(matrix).outliers, torch.arange(n2) % 1000 == 0)


def training(layers: int, checkpoint: bool) -> Work:
    matrix = planted_matrix(20, 240, 3, 20, batch=64, noise=0.1).matrix.requires_grad_()
    pursuit = OutlierPursuit(iterations=layers, learn=("steps",), checkpoint=checkpoint)
    pursuit(matrix[:1]).scores.sum().backward()  # checkpointing imports much on first use
    return lambda: pursuit(matrix).scores.sum().backward()


def photograph(preset: str, size: tuple[int, int]) -> Work:
    image, mask = (resize(part[None].float(), size) for part in generated(1)[0])
    image, inside, model = image.to(torch.uint8), mask > 0.5, Saliency.from_preset(preset)

    def work() -> bool:
        saliency = model(image)
        return bool(saliency[inside].mean() > saliency[~inside].mean())

    return work


def _measure(case: Callable[..., Work], *args: Any) -> list:
    SACOS(10, 5)(planted_matrix(10, 100, 1, 2).matrix)  # starts the libraries' threads
    work, answers = case(*args), []
    before = reset_peak_megabytes()
    times = [seconds(lambda: answers.append(work()))]
    peak = peak_megabytes() - before
    times += [seconds(work) for _ in range(2 if times[0] < 2 else 0)]
    return [
        min(times),
        round(peak),
        round(before + peak),
        {True: "yes", False: "no", None: ""}[answers[0]],
    ]


def measure(case: Callable[..., Work], *args: Any) -> list:
    with tempfile.TemporaryDirectory() as temporary:
        if case is streamed:
            write_wide(path := Path(temporary) / "matrix", args[1])
            args = args[0], path
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure, case, *args).result()


CASES: dict[str, tuple] = {
    "SACOS, 100 × 20,000": (in_memory, "sacos", 100, 20_000, 1, 100),
    "SACOS, 100 × 200,000": (in_memory, "sacos", 100, 200_000, 1, 1000),
    "fast ACOS, 100 × 20,000": (in_memory, "acos", 100, 20_000, 1, 20),
    "fast ACOS, 100 × 200,000": (in_memory, "acos", 100, 200_000, 1, 200),
    "SACOS, 64 of 100 × 1000": (in_memory, "sacos", 100, 1000, 64, 50),
    "SACOS, 640 of 100 × 1000": (in_memory, "sacos", 100, 1000, 640, 50),
    "SACOS, 500,000 × 200": (in_memory, "sacos", 500_000, 200, 1, 5),
    "OutlierPursuit, 500,000 × 50": (in_memory, "pursuit", 500_000, 50, 1, 3),
    "sparse SACOS, 100,000 × 1,000,000": (sparse_matrix, 100_000, 10**6, 10),
    "streamed SACOS, 100 × 1,000,000": (streamed, "sacos", 10**6),
    "streamed SACOS, 100 × 10,000,000": (streamed, "sacos", 10**7),
    "streamed fast ACOS, 100 × 1,000,000": (streamed, "acos", 10**6),
    **{
        f"training, {layers} layers{', checkpoint' * on}": (training, layers, on)
        for on in (False, True)
        for layers in (10, 100)
    },
    **{
        f"24 megapixels, {preset}": (photograph, preset, (4000, 6000))
        for preset in ("paper", "paper-acos", "objects", "objects-deep", "defects")
    },
}


def main(only: str = "", out: Path = Path("runs")) -> None:
    """Run the cases whose names hold ``only``. The largest writes a temporary file of 4 GB."""
    results = Results(out, "scale", {})
    names = [name for name in CASES if only in name]
    rows = [[name, *results.get(name, measure, *CASES[name])] for name in tqdm(names)]
    print_table(
        ["case", "seconds", "peak MB beyond the input", "in all", "planted answer found"], rows
    )


if __name__ == "__main__":
    run(main)

"""The paper's timing table, on 300×400 images, one at a time and in a batch."""

import statistics
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from tqdm import trange

from torchacos.vision import GreyPatches

from ..common import print_table, run, seconds
from ..images import grey_batch
from .gbvs import gbvs
from .saliency import METHODS


def one_by_one(method: Callable[[Tensor], Tensor], inputs: Tensor) -> None:
    for each in inputs.split(1):
        method(each)


@torch.no_grad()
def main(folder: Path | None = None, count: int = 64, rounds: int = 3) -> None:
    """The methods take turns. GBVS starts from the image, and the others from its patch matrix."""
    greys = grey_batch(folder, count)
    matrices = GreyPatches(10)(greys).flatten(2).contiguous()
    tasks = {("GBVS", "alone"): partial(one_by_one, gbvs, greys)}
    for name, method in METHODS.items():
        method(matrices[:1])  # which draws A, once for a size of image
        tasks[name, "alone"] = partial(one_by_one, method, matrices)
        tasks[name, "batch"] = partial(method, matrices)
    times = defaultdict(list)
    for _ in trange(rounds):
        for key, task in tasks.items():
            times[key].append(1000 * seconds(task) / len(greys))
    ms = {key: statistics.median(each) for key, each in times.items()}

    def cells(name: str, way: str) -> list[float | str]:
        return [ms[name, way], ms["OP", way] / ms[name, way]] if (name, way) in ms else ["", ""]

    rows = [[name, *cells(name, "alone"), *cells(name, "batch")] for name in ("GBVS", *METHODS)]
    header = "ms alone", "times as fast as OP", "ms in a batch", "times as fast as OP"
    print_table(["method", *header], rows)


if __name__ == "__main__":
    run(main)

"""What the experiments share: the command line, resumable results, tables, plots and timing."""

import ctypes
import json
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jsonargparse
import torch
from matplotlib.figure import Figure

from torchacos import ConvergenceWarning, DataWarning, RankWarning
from torchacos._media.writing.files import write_atomically


def run(main: Callable[..., Any]) -> None:
    """Call ``main`` with its arguments from flags or from a ``--config`` file."""
    # Experiments go past what the methods can do on purpose, and count the failures.
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.simplefilter("ignore", RankWarning)
    warnings.simplefilter("ignore", DataWarning)
    jsonargparse.auto_cli(main, as_positional=False)


class Results:
    """Named results in a JSON file, each computed once, so that a stopped run resumes."""

    def __init__(self, out: Path, name: str, settings: Mapping[str, Any]) -> None:
        self.path = out / f"{name}.json"
        self.settings = json.loads(json.dumps(settings, default=str))
        self.values: dict[str, Any] = {}
        if self.path.exists():
            stored = json.loads(self.path.read_text(encoding="utf-8"))
            if stored["settings"] != self.settings:
                raise SystemExit(f"{self.path} has other settings: remove it, or change --out")
            self.values = stored["results"]

    def get(self, key: str, compute: Callable[..., Any], *args: Any) -> Any:
        if key not in self.values:
            self.values[key] = compute(*args)
            lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in self.values.items()]
            results = ",\n".join(lines)
            text = f'{{"settings": {json.dumps(self.settings)},\n"results": {{\n{results}\n}}}}\n'
            write_atomically(self.path, text.encode())
        return self.values[key]

    def save_plot(self, figure: Figure) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.path.with_suffix(".png"), dpi=80)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |")


def separated(scores: torch.Tensor, outliers: torch.Tensor) -> torch.Tensor:
    """The paper's success: some threshold puts every outlier above every inlier."""
    return scores.where(outliers, torch.inf).amin(-1) > scores.where(~outliers, 0).amax(-1)


def seconds(task: Callable[[], Any]) -> float:
    def now() -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter()

    start = now()
    task()
    return now() - start


def median_seconds(task: Callable[[], Any], repeats: int) -> float:
    task()
    return statistics.median(seconds(task) for _ in range(repeats))


def peak_megabytes() -> float:
    """Of this process, on Linux."""
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def reset_peak_megabytes() -> float:
    """Give free memory back, lower the peak to what is then in use, and return that."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return peak_megabytes()

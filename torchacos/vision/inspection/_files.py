"""From a folder of parts to their maps, scores and report."""

import heapq
import io
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from ..._base.draws import random_stream
from ..._media.notices import report
from ..._media.reading.pictures import read_picture
from ..._media.writing.destination import Destination
from ..._media.writing.naming import Job, Options, content_of
from ..._media.writing.outputs import Mapped, encode, to_levels
from ..._media.writing.provenance import Stamp, digest, path_digest
from ..._media.writing.report import encode_report, thumbnail
from ..._media.writing.tables import encode_csv
from ..._operators.images import size_of
from ._inspector import (
    Inspector,
    Observation,
    batch_size,
    checkpoint_of,
    fit_sample,
    judge,
    observe,
    reduced,
)

SUMMARIES = "scores.csv", "report.html"
_MOST_SHOWN = 300


class Part(NamedTuple):
    job: Job
    image: Tensor  # reduced
    size: tuple[int, int]


def stamp_of(folders: Sequence[Path], jobs: Sequence[Job]) -> Stamp:
    """Of what is made from all the parts together."""
    places = "".join(sorted(map(path_digest, folders)))
    contents = "".join(sorted(content_of(job.source) for job in jobs))
    return Stamp(digest(places.encode()), digest(contents.encode()), command="inspect")


class Inspection:
    """One run. Memory holds the sample, the worst parts' pictures, and a score for each file."""

    def __init__(self, model: Inspector, options: Options, destination: Destination) -> None:
        self.model = model
        self.options = options
        self.destination = destination
        self.scores: dict[str, float] = {}
        self.worst: list[tuple[float, str, bytes]] = []
        self.notes: list[str] = []
        self.failed = 0

    def fit(self, jobs: Sequence[Job], judged: bool) -> Sequence[Job]:
        """Fit on a sample, and return the other jobs. If ``judged``, write the sample's maps."""
        order = random_stream(self.model.seed, "columns").permutation(len(jobs))
        waiting = (jobs[at] for at in order)
        sample = list(itertools.islice(self._read(waiting), self.model.samples))
        observation = fit_sample(self.model, [part.image for part in sample])
        if judged:
            self._write(tqdm(sample, "mapping the sample", unit=" images"), observation)
        return list(waiting)

    def judge(self, jobs: Sequence[Job]) -> None:
        size = batch_size(self.model)
        with tqdm(desc="judging", total=len(jobs), unit=" images", disable=not jobs) as bar:
            for start in range(0, len(jobs), size):
                batch = jobs[start : start + size]
                if parts := list(self._read(batch)):
                    self._write(parts, observe(self.model, [part.image for part in parts]))
                bar.update(len(batch))

    def checkpoint(self) -> bytes:
        torch.save(checkpoint_of(self.model), content := io.BytesIO())
        return content.getvalue()

    def summarise(self, stamp: Stamp) -> int:
        """Write the table and the report, and return how many parts are flagged."""
        ranking = sorted(self.scores.items(), key=lambda item: (-item[1], item[0]))
        threshold = float(self.model.threshold)
        rows = [(name, round(score, 4), int(score >= threshold)) for name, score in ranking]
        pictures = {name: picture for _, name, picture in self.worst}
        contents = (
            encode_csv(("file", "score", "flagged"), rows),
            encode_report(ranking, pictures, threshold, self.notes),
        )
        for name, content in zip(SUMMARIES, contents, strict=True):
            self.destination.write(self.options.out / name, content, stamp)
        return sum(flagged for *_, flagged in rows)

    def note(self, message: object) -> None:
        report(str(message))
        if len(self.notes) < _MOST_SHOWN:
            self.notes.append(str(message))

    def _fail(self, message: object) -> None:
        self.note(message)
        self.failed += 1

    def _read(self, jobs: Iterable[Job]) -> Iterator[Part]:
        for job in jobs:
            try:
                pixels = read_picture(job.source, self.options.max_pixels).over(1)
                if len(pixels) not in (1, 3):
                    raise ValueError(f"{job.source}: it has {len(pixels)} bands, not one or three")
            except ValueError as error:
                self._fail(error)
                continue
            yield Part(job, reduced(self.model, pixels[None]), size_of(pixels))

    def _write(self, parts: Iterable[Part], observation: Observation) -> None:
        for at, (job, image, size) in enumerate(parts):
            result = judge(self.model, Observation(*(each[at, None] for each in observation)), size)
            maps = result.maps.cpu()
            scores = result.scores.cpu()
            score = result.image_scores.item()
            if not math.isfinite(score):
                self._fail(f"{job.source}: the model gave NaN, so its weights are probably damaged")
                continue
            mapped = Mapped(
                to_levels(maps[0, 0]), None, scores[0, 0], *result.image_scores, *result.degenerate
            )
            content = content_of(job.source)
            for kind, path in self.options.paths(job):
                encoded = encode(kind, job.source, image[0], mapped)
                self.destination.write(path, encoded, self.options.stamp(job, content, kind))
            self.scores[name := str(job.source)] = score
            if len(self.worst) < _MOST_SHOWN or score > self.worst[0][0]:
                push = heapq.heappush if len(self.worst) < _MOST_SHOWN else heapq.heapreplace
                push(self.worst, (score, name, thumbnail(image.cpu(), maps)))

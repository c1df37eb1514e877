"""The forms of a saliency model's parts, and adapters from the simplest forms to the full ones."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from .._base.results import ColumnScores
from .._base.runtime import if_given, is_remote, sent_to
from .._detectors.acos import ACOS
from .._detectors.detector import Detector
from .._detectors.part import takes_keyword
from .._detectors.sacos import SACOS
from .._operators.images import resize
from .._operators.linear import product

_MOST_PADDING = 3  # the widest sketch of a solve over its narrowest
_NARROW = 2048  # columns, up to which padding costs less than another solve


class Features(Protocol):
    def __call__(self, images: Tensor) -> Tensor | Sequence[Tensor]:
        """From float images to a grid (B, C, h, w), or to one for each scale."""


class Refinement(Protocol):
    def __call__(self, scores: Tensor, images: Tensor, features: Tensor | None) -> Tensor:
        """From scores (B, 1, h, w) in [0, 1] to maps of the images' size."""


class Evidence(Protocol):
    def __call__(self, scores: Tensor, images: Tensor) -> Tensor:
        """From the detector's scores to finer ones."""


class Extractor(NamedTuple):
    """Features, with a default for each thing that they may but need not offer."""

    grids: Features
    bands: int | None  # a channel count that they take beside 1 and 3
    sketched: Callable[[Tensor, Tensor], Sequence[Tensor] | None]
    enlarged: Callable[[Tensor, int, int], Tensor]


def as_extractor(features: Features) -> Extractor:
    return Extractor(
        features,
        getattr(features, "bands", None),
        getattr(features, "sketched", _no_sketches),
        getattr(features, "enlarged", _interpolated),
    )


def _no_sketches(images: Tensor, phi: Tensor) -> None:
    return None


def _interpolated(scores: Tensor, height: int, width: int) -> Tensor:
    return resize(scores, (height, width)).clamp(0, 1)


class GridDetector(Protocol):
    """A detector as a saliency model calls it: first ``sketch``, and then ``score``."""

    @property
    def in_features(self) -> int | None: ...

    @property
    def adaptive(self) -> bool:
        """Whether it reads values, and so reports bad input itself."""

    def phi(self) -> Tensor | None:
        """The sketch that features may apply on its behalf."""

    def sketch(self, matrix: Tensor) -> Tensor: ...

    def score(
        self,
        sketch: Tensor,
        columns: Tensor | None,
        valid: Tensor | None,
        weights: Tensor | None = None,
    ) -> ColumnScores: ...

    def score_each(self, problems: Sequence["Columns"]) -> list[ColumnScores]:
        """The same for sketches whose widths differ."""


class Columns(NamedTuple):
    """The arguments of :meth:`GridDetector.score`."""

    sketch: Tensor  # (b, m, n2)
    sampled: Tensor | None
    valid: Tensor | None


class _OnSketches:
    """One of ours, where scoring a sketch is all that calling it would do."""

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self.in_features = detector.in_features
        self.adaptive = detector.adaptive

    def phi(self) -> Tensor:
        return self.detector.sketcher().phi()

    def sketch(self, matrix: Tensor) -> Tensor:
        return product(self.phi(), matrix)

    def score(
        self,
        sketch: Tensor,
        columns: Tensor | None,
        valid: Tensor | None,
        weights: Tensor | None = None,
    ) -> ColumnScores:
        return self.detector.measure(
            sketch, columns=columns, valid=valid, **if_given(weights=weights)
        )

    def score_each(self, problems: Sequence[Columns]) -> list[ColumnScores]:
        # ACOS compresses each width by a matrix of its own.
        is_sacos = isinstance(self.detector, SACOS) and type(self.detector).measure is SACOS.measure
        if len(problems) == 1 or not is_sacos:
            return [self.score(*problem) for problem in problems]
        scores: dict[int, ColumnScores] = {}
        for places in _of_like_widths(problems):
            own = [problems[place] for place in places]
            found = self._padded(own) if len(own) > 1 else [self.score(*own[0])]
            scores.update(zip(places, found, strict=True))
        return [scores[place] for place in range(len(problems))]

    def _padded(self, problems: Sequence[Columns]) -> list[ColumnScores]:
        """One solve. Columns of zeros fill up the sketches and samples, and count for nothing."""
        width = max(problem.sketch.shape[2] for problem in problems)
        columns: list[Tensor] = []
        samples: list[Tensor] = []
        for sketch, given, valid in problems:
            sampled, kept = self.detector.sample_among(sketch.shape[2], given, valid)
            if valid is not None and kept is not None:
                sketch = sketch * valid[:, None]
                sampled = torch.where(kept, sampled, width)
            columns += sketch.mT.unbind()
            samples += sampled.expand(len(sketch), -1).unbind()
        sketches = functional.pad(padded_stack(columns, 0).mT, (0, 1))
        sampled = padded_stack(samples, width)
        is_real = torch.arange(width + 1, device=sampled.device) < width
        whole = self.score(sketches, sampled, None, is_real)
        counts = [len(problem.sketch) for problem in problems]
        parts = zip(problems, *(field.split(counts) for field in whole[:4]), strict=True)
        return [
            ColumnScores(scores[:, : problem.sketch.shape[2]], *status)
            for problem, scores, *status in parts
        ]


def _of_like_widths(problems: Sequence[Columns]) -> list[list[int]]:
    """Groups of places, so that one large picture does not make all the others as large."""
    widths = [problem.sketch.shape[2] for problem in problems]
    groups: list[list[int]] = []
    for place in sorted(range(len(widths)), key=widths.__getitem__):
        if not groups or widths[place] > max(_MOST_PADDING * widths[groups[-1][0]], _NARROW):
            groups.append([])
        groups[-1].append(place)
    return groups


def padded_stack(parts: Sequence[Tensor], filler: int) -> Tensor:
    """Tensors (n, ...) of different n as one (B, most n, ...). A GPU takes few launches for all."""
    if not is_remote(parts[0]):
        return pad_sequence(list(parts), batch_first=True, padding_value=filler)
    joined = torch.cat([*parts, torch.full_like(parts[0][:1], filler)])
    lengths = [len(part) for part in parts]
    counts = sent_to(torch.tensor(lengths), joined.device)[:, None]
    steps = torch.arange(max(lengths), device=joined.device)
    return joined[(counts.cumsum(0) - counts + steps).where(steps < counts, len(joined) - 1)]


class _OnMatrices:
    """Any module whose result has ``scores``, ``converged`` and ``degenerate``."""

    def __init__(self, detector: nn.Module) -> None:
        self.detector = detector
        self.in_features = getattr(detector, "in_features", None)
        self.adaptive = isinstance(detector, Detector) and detector.adaptive

    def phi(self) -> None:
        return None

    def sketch(self, matrix: Tensor) -> Tensor:
        return matrix

    def score(
        self,
        sketch: Tensor,
        columns: Tensor | None,
        valid: Tensor | None,
        weights: Tensor | None = None,
    ) -> ColumnScores:
        if valid is not None and not takes_keyword(self.detector.forward, "valid"):
            valid = None  # its scores there are set aside afterwards
        result = self.detector(sketch, **if_given(columns=columns, weights=weights, valid=valid))
        objective = getattr(result, "objective", result.scores[:, 0])
        return ColumnScores(result.scores, result.converged, result.degenerate, objective)

    def score_each(self, problems: Sequence[Columns]) -> list[ColumnScores]:
        return [self.score(*problem) for problem in problems]


def as_grid_detector(detector: nn.Module) -> GridDetector:
    ours = isinstance(detector, Detector) and type(detector).forward in (
        SACOS.forward,
        ACOS.forward,
    )
    if ours and not (detector.center or detector.scale):
        return _OnSketches(cast(Detector, detector))
    return _OnMatrices(detector)


def as_grids(output: Any, channels: int | None, size: tuple[int, int]) -> list[Tensor]:
    """What features made of images of this size, as grids (B, C, h, w)."""
    grids = []
    for grid in output if isinstance(output, (list, tuple)) else [output]:
        is_grid = isinstance(grid, Tensor) and grid.ndim == 4
        if is_grid and _has_channels_last(grid, channels, size):
            grid = grid.movedim(3, 1)
        if not is_grid or channels not in (None, grid.shape[1]):
            raise ValueError(
                f"expected features of shape (B, {channels or 'C'}, h, w), with as many channels "
                f"as the detector's in_features, got "
                f"{grid.shape if isinstance(grid, Tensor) else type(grid)}"
            )
        grids.append(grid)
    return grids


def _has_channels_last(grid: Tensor, channels: int | None, size: tuple[int, int]) -> bool:
    """As Swin's have. A grid has the proportions of its image, or else it is square."""
    if channels == grid.shape[1]:
        return False

    def is_like_image(rows: int, columns: int) -> bool:
        is_in_proportion = abs(rows * size[1] - columns * size[0]) <= 1.5 * max(size)
        return is_in_proportion or rows == columns

    first, second, third = map(operator.index, grid.shape[1:])
    fits_channels = channels in (None, third)
    return fits_channels and is_like_image(first, second) and not is_like_image(second, third)

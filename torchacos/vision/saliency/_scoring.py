"""From images to scores on the grid of their features: the network once, and the detector once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from ..._base.diagnostics import diagnostics
from ..._base.numerics import largest_sizes, ones_for_zeros, without_autocast
from ..._base.results import ColumnScores
from ..._base.tuning import ROUNDING
from ..._detectors.detector import Detector
from ..._detectors.preparation import prepare, sampled_sketch
from ..._operators.images import require_finite_images, resize, size_of, to_float
from ..._operators.statistics import median
from .._mixed import Mixed, can_take_mixed
from .._parts import (
    Columns,
    Evidence,
    Features,
    GridDetector,
    Refinement,
    as_extractor,
    as_grid_detector,
    as_grids,
)
from ..features._patches import border_indices
from ._regions import rim_cells, valid_cells
from ._results import Region


class Grids(NamedTuple):
    """The features of one region, or of several in a row whose grids have one size."""

    scales: Sequence[Tensor]  # each (b, C, h, w)
    are_sketched: bool
    regions: Sequence[Region]


class GridScores(NamedTuple):
    """What the detector makes of a batch, before any map is drawn."""

    scores: Tensor  # (B, 1, h, w)
    features: Tensor | None  # the finest grid, if it was formed
    scales: list[ColumnScores]


@dataclass
class Scoring:
    """The first two stages of a saliency model, with its parts and settings of these names."""

    features: Features
    detector: nn.Module
    weighting: nn.Module | None
    border: int
    midpoint: float | None
    noise: float
    refinement: Refinement | None
    evidence: Evidence | None

    def run(
        self, regions: Sequence[Region], mixed: Mixed | None = None
    ) -> tuple[list[Grids], list[GridScores]]:
        """``mixed`` holds the regions' images, if there are several."""
        with diagnostics(as_grid_detector(self.detector).adaptive):
            features = self._extract(regions, mixed)
            return features, self.detect(features)

    def sampled_sketches(self, images: Tensor) -> list[Tensor]:
        if not isinstance(self.detector, Detector):
            raise ValueError("only a SACOS or an ACOS has a pursuit to give a sample to")
        (features,) = self._extract([Region(images)])
        samples = []
        for grid in features.scales:
            options: dict[str, Any] = {
                "columns": self._border(grid, None),
                "sketched": features.are_sketched,
            }
            prepared = prepare(self.detector, grid.flatten(2), **options)
            samples.append(
                sampled_sketch(self.detector, prepared, None, screens=False).sample.matrix
            )
        return samples

    def _extract(self, regions: Sequence[Region], mixed: Mixed | None = None) -> list[Grids]:
        detector = as_grid_detector(self.detector)
        if mixed is None or not can_take_mixed(self.features):
            phi = None if self._needs_grids else detector.phi()
            return [self._extract_one(region, detector, phi) for region in regions]
        for region in regions:
            if region.images.is_floating_point():
                require_finite_images(region.images)
        grids: Any = self.features(cast(Any, mixed))
        if isinstance(grids, Mixed):
            pairs = zip(grids.batches, regions, strict=True)
            return [Grids([grid], False, [region]) for grid, region in pairs]
        return [Grids(as_grids(grids, detector.in_features, mixed.sizes[0]), False, regions)]

    @property
    def _needs_grids(self) -> bool:
        return self.refinement is not None or self.weighting is not None

    def _extract_one(self, region: Region, detector: GridDetector, phi: Tensor | None) -> Grids:
        """The grids; or if nothing else needs those, their sketches, which may be far cheaper."""
        images = region.images
        features = as_extractor(self.features)
        may_be_non_finite = images.is_floating_point()
        if self._needs_grids or self.evidence is not None:
            images = to_float(images)
            region = region._replace(images=images)
        if phi is not None:
            with without_autocast(images.device):
                sketches = features.sketched(images, phi)
            if sketches is not None:
                if may_be_non_finite and not detector.adaptive:
                    require_finite_images(sketches[0])
                return Grids(sketches, True, [region])
        if may_be_non_finite:
            require_finite_images(images)
        grids = as_grids(features.grids(to_float(images)), detector.in_features, size_of(images))
        return Grids(grids, False, [region])

    def detect(self, features: Sequence[Grids]) -> list[GridScores]:
        """The detector runs once for each scale, and the scales' scores are averaged."""
        layers: list[list[Tensor]] = [[] for _ in features]
        scales: list[list[ColumnScores]] = [[] for _ in features]
        for scale in range(max(len(grids.scales) for grids in features)):
            having = [at for at, grids in enumerate(features) if scale < len(grids.scales)]
            scored = self._detect_scale([features[at] for at in having], scale)
            for at, (scores, detection) in zip(having, scored, strict=True):
                layers[at].append(resize(scores, size_of(features[at].scales[0])))
                scales[at].append(detection)
        return [
            GridScores(
                merged(own, torch.mean), None if grids.are_sketched else grids.scales[0], each
            )
            for grids, own, each in zip(features, layers, scales, strict=True)
        ]

    def _detect_scale(
        self, features: Sequence[Grids], scale: int
    ) -> list[tuple[Tensor, ColumnScores]]:
        """Each item's scores (b, 1, h, w), with what the detector returned."""
        detector = as_grid_detector(self.detector)
        grids = [each.scales[scale] for each in features]
        valids = [_valid_columns(each.regions, each.scales[scale]) for each in features]
        if self.weighting is not None:
            pairs = zip(grids, valids, strict=True)
            detections = [self.weighting(grid, detector, valid) for grid, valid in pairs]
            scores = [detection.scores for detection in detections]
        else:
            problems = [self._problems(each, scale, detector) for each in features]
            solved = iter(detector.score_each([problem for own in problems for problem in own]))
            detections = [_joined([next(solved) for _ in own]) for own in problems]
            scores = list(map(self._relative, [each.scores for each in detections], grids, valids))
        return [
            (own.unflatten(1, (1, *size_of(grid))), detection)
            for own, grid, detection in zip(scores, grids, detections, strict=True)
        ]

    def _problems(self, features: Grids, scale: int, detector: GridDetector) -> list[Columns]:
        """One for all the images, unless some have pixels that are not valid."""
        grid = features.scales[scale]
        regions = features.regions
        sketch = grid.flatten(2) if features.are_sketched else detector.sketch(grid.flatten(2))
        if all(region.valid is None for region in regions):
            return [Columns(sketch, self._border(grid, None), None)]
        problems = []
        for part, (_, valid) in zip(sketch.split(_counts(regions)), regions, strict=True):
            cells = None if valid is None else valid_cells(valid, size_of(grid))
            counted = None if cells is None else cells.flatten(1)
            problems.append(Columns(part, self._border(grid, cells), counted))
        return problems

    def _border(self, grid: Tensor, cells: Tensor | None) -> Tensor | None:
        if not self.border:
            return None
        if cells is not None:
            return rim_cells(cells, self.border)
        return border_indices(grid.device, torch.int64, *size_of(grid), self.border)[0]

    def _relative(self, scores: Tensor, grid: Tensor, counted: Tensor | None) -> Tensor:
        # What is left of a flat image is rounding error, which stretching would magnify.
        rounding = ROUNDING * largest_sizes(grid, (1, 2, 3))[:, None].to(scores)
        scores = scores * (scores > rounding)
        if counted is not None:
            scores = scores.where(counted, scores.where(counted, torch.inf).amin(1, keepdim=True))
        if self.midpoint is None:
            return scores
        return scores / ones_for_zeros(median(scores, counted) + self.noise + rounding)


def _counts(regions: Sequence[Region]) -> list[int]:
    return [len(region.images) for region in regions]


def _valid_columns(regions: Sequence[Region], grid: Tensor) -> Tensor | None:
    """Which cells of these regions' grid count, (b, h·w), or ``None`` for all."""
    if all(region.valid is None for region in regions):
        return None
    every = torch.ones_like(grid[:1, 0], dtype=torch.bool)
    cells = [
        every.expand(len(images), -1, -1) if valid is None else valid_cells(valid, size_of(grid))
        for images, valid in regions
    ]
    return torch.cat(cells).flatten(1)


def _joined(parts: Sequence[ColumnScores]) -> ColumnScores:
    if len(parts) == 1:
        return parts[0]
    return ColumnScores(*map(torch.cat, zip(*(part[:4] for part in parts), strict=True)))


def merged(scales: list[Tensor], reduce: Callable[[Tensor, int], Tensor]) -> Tensor:
    return scales[0] if len(scales) == 1 else reduce(torch.stack(scales), 0)

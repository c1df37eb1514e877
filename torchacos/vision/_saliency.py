"""Saliency maps: features, a detector over their positions, a scaling and a refinement."""

import itertools
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from .._core.checks import check_count, check_positive
from .._core.numerics import ROUNDING, largest_sizes, ones_for_zeros, without_autocast
from .._detectors.detector import ColumnScores, Detector
from .._operators.linear import product, take_columns
from .._operators.statistics import median
from .._runtime.diagnostics import diagnostics
from .._runtime.naming import public
from .._runtime.tracing import as_fx_leaf, is_fx_proxy
from .._storage.checkpoints import load_weights, read_checkpoint
from .._storage.stored import Stored
from ._images import as_images, require_finite_images, resize, size_of, stretch, to_float
from ._inputs import Picture, as_regions, is_one_image, places_by_size, stack
from ._mixed import Mixed, can_take_mixed
from ._parts import (
    Columns,
    Evidence,
    Features,
    GridDetector,
    Refinement,
    as_extractor,
    as_grid_detector,
    as_grids,
)
from ._presets import Recipe, patches_for, recipe_of_task
from ._regions import (
    Region,
    SaliencyResult,
    Tiling,
    as_one_batch,
    as_valid,
    in_regions,
    rim_cells,
    tensors_of,
    valid_cells,
)
from .features._patches import border_indices


class _Grids(NamedTuple):
    """The features of one region, or of several in a row whose grids have one size."""

    scales: Sequence[Tensor]  # each (b, C, h, w)
    are_sketched: bool
    regions: Sequence[Region]


class GridScores(NamedTuple):
    """What the detector makes of a batch, before any map is drawn."""

    scores: Tensor  # (B, 1, h, w)
    features: Tensor | None  # the finest grid, if it was formed
    scales: list[ColumnScores]


@public("torchacos.vision")
class Saliency(Stored):
    """Map images (B, 1 or 3, H, W), uint8 or float, to saliency (B, 1, H, W) in [0, 1].

    It also takes one image (1 or 3, H, W) or PIL image, and gives its map (1, H, W). For a list of
    those, of any sizes, it gives a list of maps, from one run of the network and the detector.

    Args:
        features: any module from float images in [0, 1] to (B, C, h, w), whose positions are the
            columns. It may return a list of such grids, one a scale, whose scores are averaged.
            If it has ``sketched(images, phi)``, that gives the list of (B, m, h, w) sketches
            without forming the grids, and ``enlarged(unit, height, width)`` interpolates for it.
        detector: a :class:`SACOS` or :class:`ACOS` with ``in_features=C``.
        refinement: a module from (scores in [0, 1], images, features) to (B, 1, H, W). ``None``
            interpolates.
        border: learn the subspace from this many outer cells of the grid. 0 leaves the choice of
            columns to the detector.
        midpoint: ``None`` stretches each image's scores over [0, 1]. With a number, scores are
            multiples of the image's median, so they compare across images, and this multiple is
            mid-grey.
        noise: added to that median, so that a nearly flawless surface stays dark.
        margin: the share of each side that an image's score leaves out, since a part's own edge
            is often its strongest outlier.
        evidence: a module from (scores, images) to finer scores, which are then the result's.
        tile: an image with a longer side is mapped in overlapping tiles. It needs ``midpoint``
            or ``weighting``.
        weighting: a :class:`~torchacos.vision.features.ColumnWeighting`, which learns the sample in
            place of ``border``. Its scores are probabilities, and are not stretched.

    Example:
        >>> from torchacos import SACOS
        >>> images = torch.rand(2, 3, 90, 120)
        >>> Saliency.from_preset("objects")(images).shape
        torch.Size([2, 1, 90, 120])
        >>> maps = Saliency.from_preset("objects")([images[0], torch.rand(1, 50, 40)])
        >>> [tuple(each.shape) for each in maps]
        [(1, 90, 120), (1, 50, 40)]
        >>> own = Saliency(nn.Conv2d(3, 32, 5, stride=4), SACOS(32, 12, ridge=1e-3), border=1)
        >>> own.analyse(images).scores.shape
        torch.Size([2, 1, 22, 29])
    """

    _recipe: tuple[str, dict[str, Any]] | None = None  # the preset that it is, and its options

    def __init__(
        self,
        features: nn.Module,
        detector: nn.Module,
        refinement: nn.Module | None = None,
        *,
        border: int = 0,
        midpoint: float | None = None,
        noise: float = 0.0,
        margin: float = 0.0,
        evidence: nn.Module | None = None,
        tile: int | None = None,
        weighting: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.features: Features = features
        self.detector = detector
        self.refinement: Refinement | None = refinement
        self.evidence: Evidence | None = evidence
        self.weighting = weighting
        self.border = check_count("border", border, 0)
        self.midpoint = None if midpoint is None else check_positive("midpoint", midpoint)
        self.noise = 0.0 if noise == 0 else check_positive("noise", noise)
        self.margin = 0.0 if margin == 0 else check_positive("margin", margin, 0.4)
        self.tile = None if tile is None else check_count("tile", tile, 64)
        if tile is not None and midpoint is None and weighting is None:
            raise ValueError(
                "tiles that are each stretched over [0, 1] would not join: set midpoint"
            )

    @staticmethod
    def from_preset(
        name: str = "objects", *, backbone: str | PathLike[str] | None = None, **detector: Any
    ) -> "Saliency":
        """Build one of the ready-made models.

        The names are ``"objects"``, ``"objects-hq"``, ``"objects-deep"``, ``"defects"``,
        ``"paper"`` and ``"paper-acos"``. ``backbone`` is the name or folder of a DINOv2 network.
        Other keywords replace the arguments of the preset's detector, as in ``iterations=10``.
        """
        return from_recipe(Recipe(name, detector, backbone))

    @staticmethod
    def from_checkpoint(
        path: str | PathLike[str], *, backbone: str | PathLike[str] | None = None
    ) -> "Saliency":
        """Load a checkpoint from ``torchacos fit`` or a task of :mod:`torchacos.training`.

        A detector that was trained on matrices takes the place of the one in ``"paper"``.
        """
        checkpoint = read_checkpoint(path, "SaliencyTask", "MatrixTask", rebuild=True)
        header = checkpoint["torchacos"]
        if header["task"] == "SaliencyTask":
            model = from_recipe(recipe_of_task(header["settings"], backbone, pretrained=False))
            load_weights(model, checkpoint, path)
        else:
            model = Saliency(*patches_for(header["settings"], path)).eval()
            load_weights(model.detector, checkpoint, path)
        return model.requires_grad_(False)

    def forward(
        self,
        images: Picture | Sequence[Picture],
        valid: Tensor | Sequence[Tensor | None] | None = None,
    ) -> Any:
        """``valid`` is boolean, (B, 1, H, W) or (H, W), or for a list one for each image.

        Other pixels take no part, and map to 0.
        """
        if is_fx_proxy(images):
            return as_fx_leaf(self, images, valid=valid)
        results = self.analyse(images) if valid is None else self.analyse(images, valid)
        return [each.maps for each in results] if isinstance(results, list) else results.maps

    def scores(
        self,
        images: Picture | Sequence[Picture],
        valid: Tensor | Sequence[Tensor | None] | None = None,
    ) -> Any:
        """The scores (B, 1, h, w) on the grid of the features, with no map made of them."""
        is_batch = not isinstance(images, list | tuple) and not is_one_image(images, self._bands)
        if is_batch and valid is None and self.evidence is None:
            batch = as_images(images, self._bands)
            if not self._tiling.cuts(batch):
                return self.grid_scores(batch).scores
        results = self.analyse(images, valid)
        return [each.scores for each in results] if isinstance(results, list) else results.scores

    def analyse(
        self,
        images: Picture | Sequence[Picture],
        valid: Tensor | Sequence[Tensor | None] | None = None,
    ) -> Any:
        """The maps with the scores behind them: a :class:`SaliencyResult`, or a list of them.

        The result of a single image has no batch dimension.
        """
        if isinstance(images, list | tuple):
            return self._analyse_each(images, valid)
        if is_one_image(images, self._bands):
            return self._analyse_each([images], [valid])[0]
        batch = as_images(images, self._bands)
        pixels = as_valid(cast(Tensor | None, valid), batch)
        if pixels is None or len(batch) == 0:
            return in_regions(self._analyse, [Region(batch)], self._tiling)[0]
        regions = list(map(Region, batch.split(1), pixels.split(1)))
        return as_one_batch(in_regions(self._analyse, regions, self._tiling))

    def grid_scores(self, images: Tensor) -> GridScores:
        """The features and the detector alone, on each image as a whole, as losses need them."""
        regions = [Region(as_images(images, self._bands))]
        with diagnostics(as_grid_detector(self.detector).adaptive):
            return self._detect(self._extract(regions))[0]

    def sampled_sketches(self, images: Tensor) -> list[Tensor]:
        """What the detector's pursuit is given: ΦMS, (B, m, n), for each scale."""
        if not isinstance(self.detector, Detector):
            raise ValueError("only a SACOS or an ACOS has a pursuit to give a sample to")
        (features,) = self._extract([Region(as_images(images, self._bands))])
        samples = []
        for grid in features.scales:
            sketch = grid.flatten(2)
            sketch = (
                sketch if features.are_sketched else product(self.detector.sketcher().phi(), sketch)
            )
            sampled, _ = self.detector.sample_among(sketch, self._border(grid, None))
            samples.append(take_columns(sketch, sampled))
        return samples

    def analyse_features(self, features: Tensor, images: Tensor) -> SaliencyResult:
        """As :meth:`analyse`, from the grid (B, C, h, w) that ``features`` made of these images."""
        grids = _Grids([features], False, [Region(to_float(images))])
        return self._mapped(self._detect([grids])[0], grids.regions, None)[0]

    @property
    def _bands(self) -> int | None:
        return as_extractor(self.features).bands

    @property
    def _tiling(self) -> Tiling:
        return Tiling(self.tile, self.margin, also_shrunk=self.weighting is None)

    def _analyse_each(self, images: Sequence[Any], valid: Any) -> list[SaliencyResult]:
        held = next(itertools.chain(self.parameters(), self.buffers()), None)
        regions = as_regions(images, valid, self._bands, None if held is None else held.device)
        groups = places_by_size(regions)
        stacked = [stack([regions[place] for place in places]) for places in groups]
        results = {}
        for places, result in zip(
            groups, in_regions(self._analyse, stacked, self._tiling), strict=True
        ):
            by_image = map(SaliencyResult, *(field.unbind() for field in tensors_of(result)))
            results.update(zip(places, by_image, strict=True))
        return [results[place] for place in range(len(regions))]

    def _analyse(self, regions: Sequence[Region]) -> list[SaliencyResult]:
        """The one way through: features, the detector, and a map of its scores."""
        mixed = Mixed([region.images for region in regions]) if len(regions) > 1 else None
        with diagnostics(as_grid_detector(self.detector).adaptive):
            features = self._extract(regions, mixed)
            detections = self._detect(features)
        shared = mixed if len(features) == 1 else None
        return [
            result
            for grids, detection in zip(features, detections, strict=True)
            for result in self._mapped(detection, grids.regions, shared)
        ]

    def _extract(self, regions: Sequence[Region], mixed: Mixed | None = None) -> list[_Grids]:
        detector = as_grid_detector(self.detector)
        if mixed is None or not can_take_mixed(self.features):
            return [self._extract_one(region, detector) for region in regions]
        for region in regions:
            if region.images.is_floating_point():
                require_finite_images(region.images)
        grids: Any = self.features(cast(Any, mixed))
        if isinstance(grids, Mixed):
            pairs = zip(grids.batches, regions, strict=True)
            return [_Grids([grid], False, [region]) for grid, region in pairs]
        return [_Grids(as_grids(grids, detector.in_features, mixed.sizes[0]), False, regions)]

    def _extract_one(self, region: Region, detector: GridDetector) -> _Grids:
        """The grids; or if nothing else needs those, their sketches, which may be far cheaper."""
        images, features = region.images, as_extractor(self.features)
        may_be_spoilt = images.is_floating_point()
        needs_grids = self.refinement is not None or self.weighting is not None
        if needs_grids or self.evidence is not None:
            images = to_float(images)
            region = region._replace(images=images)
        if not needs_grids and (phi := detector.phi()) is not None:
            with without_autocast(images.device):
                sketches = features.sketched(images, phi)
            if sketches is not None:
                if may_be_spoilt and not detector.adaptive:
                    require_finite_images(sketches[0])
                return _Grids(sketches, True, [region])
        if may_be_spoilt:
            require_finite_images(images)
        grids = as_grids(features.grids(to_float(images)), detector.in_features, size_of(images))
        return _Grids(grids, False, [region])

    def _detect(self, features: Sequence[_Grids]) -> list[GridScores]:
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
                _merged(own, torch.mean), None if grids.are_sketched else grids.scales[0], each
            )
            for grids, own, each in zip(features, layers, scales, strict=True)
        ]

    def _detect_scale(
        self, features: Sequence[_Grids], scale: int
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

    def _problems(self, features: _Grids, scale: int, detector: GridDetector) -> list[Columns]:
        """One for all the images, unless some have pixels that are not valid."""
        grid, regions = features.scales[scale], features.regions
        sketch = grid.flatten(2) if features.are_sketched else detector.sketch(grid.flatten(2))
        if all(region.valid is None for region in regions):
            return [Columns(sketch, self._border(grid, None), None)]
        problems = []
        for part, (_, valid) in zip(sketch.split(_counts(regions)), regions, strict=True):
            cells = None if valid is None else valid_cells(valid, size_of(grid))
            counted = None if cells is None else cells.flatten(1)
            problems.append(Columns(part, self._border(grid, cells), counted))
        return problems

    def _mapped(
        self, detection: GridScores, regions: Sequence[Region], mixed: Mixed | None
    ) -> list[SaliencyResult]:
        """A result for each region. ``mixed`` holds their images, if there are several."""
        scores, grid, scales = detection
        if mixed is not None and (self.evidence is not None or not can_take_mixed(self.refinement)):
            return self._mapped_one_by_one(detection, regions)
        images, valid = regions[0]
        with without_autocast(images.device):
            if self.evidence is not None:
                scores = self.evidence(scores, to_float(images))
                if valid is not None:
                    scores = scores * resize(valid.to(scores), size_of(scores))
            unit = scores if self.weighting is not None else _to_unit(scores, self.midpoint)
            if self.refinement is None:
                maps = [as_extractor(self.features).enlarged(unit, *size_of(images))]
            elif mixed is None:
                maps = [self.refinement(unit, to_float(images), grid).clamp(0, 1)]
            else:
                maps = cast(Any, self.refinement)(unit, mixed, grid).batches
        converged = _merged([each.converged for each in scales], torch.all)
        rest = (
            scores,
            _inside_margin(scores, self.margin).amax((1, 2, 3)),
            converged & (scores[:, 0, 0, 0] < torch.inf),
            _merged([each.degenerate for each in scales], torch.any),
        )
        if mixed is None:
            return [SaliencyResult(maps[0], *rest)]
        return list(map(SaliencyResult, maps, *(field.split(mixed.counts) for field in rest)))

    def _mapped_one_by_one(
        self, detection: GridScores, regions: Sequence[Region]
    ) -> list[SaliencyResult]:
        results, start = [], 0
        for region in regions:
            own = slice(start, start := start + len(region.images))
            scales = [
                ColumnScores(*(field[own] for field in each[:4])) for each in detection.scales
            ]
            grid = None if detection.features is None else detection.features[own]
            results += self._mapped(GridScores(detection.scores[own], grid, scales), [region], None)
        return results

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

    def extra_repr(self) -> str:
        return f"border={self.border}, midpoint={self.midpoint}"


def from_recipe(recipe: Recipe) -> Saliency:
    model = Saliency(**recipe.parts()).eval()
    vars(model)["_recipe"] = recipe.name, dict(recipe.options)
    return model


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


def _merged(scales: list[Tensor], reduce: Callable[[Tensor, int], Tensor]) -> Tensor:
    return scales[0] if len(scales) == 1 else reduce(torch.stack(scales), 0)


def _to_unit(scores: Tensor, midpoint: float | None) -> Tensor:
    if midpoint is None:
        return stretch(scores)
    return 1 - 1 / (1 + (scores / midpoint).square().square())


def _inside_margin(scores: Tensor, margin: float) -> Tensor:
    height, width = size_of(scores)
    top, left = int(margin * height), int(margin * width)
    return scores[..., top : height - top, left : width - left]

"""Saliency maps: features, a detector over their positions, a scaling and a refinement."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._core.checks import check_count, check_positive
from .._core.numerics import ROUNDING, largest_sizes, ones_for_zeros, without_autocast
from .._detectors.detector import ColumnScores
from .._operators.statistics import median
from .._runtime.diagnostics import diagnostics
from .._runtime.naming import public
from .._storage.checkpoints import load_weights, read_checkpoint
from .._storage.stored import Stored
from ._images import as_images, require_finite_images, resize, size_of, stretch, to_float
from ._parts import (
    Evidence,
    Features,
    GridDetector,
    Refinement,
    as_extractor,
    as_grid_detector,
    as_grids,
)
from ._presets import Recipe, patches_for, recipe_of_task
from ._regions import SaliencyResult, as_valid, in_regions, rim_cells, valid_cells
from .features._patches import border_indices


class GridScores(NamedTuple):
    """What the detector makes of a batch, before any map is drawn."""

    scores: Tensor  # (B, 1, h, w)
    features: Tensor | None  # the finest grid, if it was formed
    scales: list[ColumnScores]


@public("torchacos.vision")
class Saliency(Stored):
    """Map images (B, 1 or 3, H, W), uint8 or float, to saliency (B, 1, H, W) in [0, 1].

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
        tile: an image with a longer side is mapped in overlapping tiles. It needs ``midpoint``.

    Example:
        >>> from torchacos import SACOS
        >>> images = torch.rand(2, 3, 90, 120)
        >>> Saliency.from_preset("objects")(images).shape
        torch.Size([2, 1, 90, 120])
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
    ) -> None:
        super().__init__()
        self.features: Features = features
        self.detector = detector
        self.refinement: Refinement | None = refinement
        self.evidence: Evidence | None = evidence
        self.border = check_count("border", border, 0)
        self.midpoint = None if midpoint is None else check_positive("midpoint", midpoint)
        self.noise = 0.0 if noise == 0 else check_positive("noise", noise)
        self.margin = 0.0 if margin == 0 else check_positive("margin", margin, 0.4)
        self.tile = None if tile is None else check_count("tile", tile, 64)
        if tile is not None and midpoint is None:
            raise ValueError(
                "tiles that are each stretched over [0, 1] would not join: set midpoint"
            )

    @staticmethod
    def from_preset(
        name: str = "objects", *, backbone: str | PathLike[str] | None = None, **detector: Any
    ) -> "Saliency":
        """Build ``"objects"``, ``"objects-deep"``, ``"defects"``, ``"paper"`` or ``"paper-acos"``.

        ``backbone`` is the name or folder of the network for ``"objects-deep"``. Other keywords
        replace the arguments of the preset's detector, as in ``iterations=10``.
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

    def forward(self, images: Tensor, valid: Tensor | None = None) -> Tensor:
        """``valid`` is boolean, (B, 1, H, W) or (H, W). Other pixels take no part, and map to 0."""
        return self.analyse(images, valid).maps

    def scores(self, images: Tensor, valid: Tensor | None = None) -> Tensor:
        """The scores (B, 1, h, w) on the grid of the features, with no map made of them."""
        images = self._accept(images)
        if valid is not None or self._is_tiled(images) or self.evidence is not None:
            return self.analyse(images, valid).scores
        return self.grid_scores(images).scores

    def analyse(self, images: Tensor, valid: Tensor | None = None) -> SaliencyResult:
        """The maps with the scores behind them."""
        images = self._accept(images)
        if valid is None and not self._is_tiled(images):
            return self._analyse(images, None)
        return in_regions(self._analyse, images, as_valid(valid, images), self.tile, self.margin)

    def _accept(self, images: Tensor) -> Tensor:
        return as_images(images, as_extractor(self.features).bands)

    def _is_tiled(self, images: Tensor) -> bool:
        return self.tile is not None and max(size_of(images)) > self.tile

    def _analyse(self, images: Tensor, valid: Tensor | None) -> SaliencyResult:
        """The one way through. With ``valid`` it is one image, whose other pixels are filled in."""
        finite = not images.is_floating_point()
        images = images if self.refinement is None and self.evidence is None else to_float(images)
        scores, grid, scales = self._grid_scores(images, valid, finite)  # features, and detector
        with without_autocast(images.device):
            if self.evidence is not None:
                scores = self.evidence(scores, images)
                if valid is not None:
                    scores = scores * resize(valid.to(scores), size_of(scores))
            unit = _to_unit(scores, self.midpoint)
            if self.refinement is None:
                maps = as_extractor(self.features).enlarged(unit, *size_of(images))
            else:
                maps = self.refinement(unit, images, grid).clamp(0, 1)
        converged = _merged([each.converged for each in scales], torch.all)
        return SaliencyResult(
            maps=maps,
            scores=scores,
            image_scores=_inside_margin(scores, self.margin).amax((1, 2, 3)),
            converged=converged & (scores[:, 0, 0, 0] < torch.inf),
            degenerate=_merged([each.degenerate for each in scales], torch.any),
        )

    def grid_scores(self, images: Tensor) -> GridScores:
        """The features and the detector alone, on each image as a whole, as losses need them."""
        images = self._accept(images)
        return self._grid_scores(images, None, not images.is_floating_point())

    def _grid_scores(self, images: Tensor, valid: Tensor | None, finite: bool) -> GridScores:
        detector, layers, scales = as_grid_detector(self.detector), [], []
        with diagnostics(detector.adaptive):
            grids, finest = self._extract(images, detector, finite)
            for grid in grids:
                cells = None if valid is None else valid_cells(valid, size_of(grid))
                sketch = grid.flatten(2) if finest is None else detector.sketch(grid.flatten(2))
                counted = None if cells is None else cells.flatten(1)
                scales.append(detector.score(sketch, self._border(grid, cells), counted))
                scores = self._relative(scales[-1].scores, grid, counted)
                layers.append(resize(scores.unflatten(1, (1, *size_of(grid))), size_of(grids[0])))
        return GridScores(_merged(layers, torch.mean), finest, scales)

    def _extract(
        self, images: Tensor, detector: GridDetector, finite: bool
    ) -> tuple[Sequence[Tensor], Tensor | None]:
        """The grids and the finest of them; or if no refinement needs it, sketches and ``None``."""
        features = as_extractor(self.features)
        if self.refinement is None and (phi := detector.phi()) is not None:
            with without_autocast(images.device):
                sketches = features.sketched(images, phi)
            if sketches is not None:
                if not (finite or detector.adaptive):
                    require_finite_images(sketches[0])
                return sketches, None
        if not finite:
            require_finite_images(images)
        grids = as_grids(features.grids(to_float(images)), detector.in_features, size_of(images))
        return grids, grids[0]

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

"""Saliency maps: features, a detector over their positions, a scaling and a refinement."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._core.checkpoints import load_weights, read_checkpoint
from .._core.checks import check_count, check_positive
from .._core.devices import is_remote, readable
from .._core.internals import under_transform
from .._core.naming import public
from .._core.numerics import ROUNDING, ones_for_zeros, without_autocast
from .._core.reports import reporting, require_finite
from .._core.stored import Stored
from .._detectors.acos import ACOS
from .._detectors.detector import Detector, Measured
from .._detectors.sacos import SACOS
from .._operators.linear import product
from .._operators.statistics import median
from ._images import as_images, resize, size_of, stretch, to_float
from ._presets import Recipe, patches_for, recipe_of_task
from ._regions import SaliencyResult, as_valid, in_regions, rim_cells, valid_cells
from .features._patches import border_indices


class GridScores(NamedTuple):
    """What the detector makes of a batch, before any map is drawn."""

    scores: Tensor  # (B, 1, h, w)
    features: Tensor | None  # the finest grid, if it was formed
    scales: list[Measured]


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
        >>> images = torch.rand(2, 3, 90, 120)
        >>> Saliency.from_preset("objects")(images).shape
        torch.Size([2, 1, 90, 120])
        >>> own = Saliency(nn.Conv2d(3, 32, 5, stride=4), SACOS(32, 12, ridge=1e-3), border=1)
        >>> own.analyse(images).scores.shape
        torch.Size([2, 1, 22, 29])
    """

    tile: int | None = None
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
        self.features, self.detector, self.refinement = features, detector, refinement
        self.evidence = evidence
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
        return as_images(images, getattr(self.features, "bands", None))

    def _is_tiled(self, images: Tensor) -> bool:
        return self.tile is not None and max(size_of(images)) > self.tile

    def _analyse(self, images: Tensor, valid: Tensor | None) -> SaliencyResult:
        """The one way through. With ``valid`` it is one image, whose other pixels are filled in."""
        finite = not images.is_floating_point()
        images = images if self.refinement is None and self.evidence is None else to_float(images)
        scores, grid, scales = self._grid_scores(images, valid, finite)
        with without_autocast(images.device):
            if self.evidence is not None:
                scores = self.evidence(scores, images)
                scores = (
                    scores if valid is None else scores * resize(valid.to(scores), size_of(scores))
                )
            unit = (
                stretch(scores)
                if self.midpoint is None
                else 1 - 1 / (1 + (scores / self.midpoint).square().square())
            )
            if self.refinement is not None:
                maps = self.refinement(unit, images, grid).clamp(0, 1)
            elif hasattr(self.features, "enlarged"):
                maps = self.features.enlarged(unit, *size_of(images))  # type: ignore[operator]
            else:
                maps = resize(unit, size_of(images)).clamp(0, 1)
        (height, width), (top, left) = (
            size_of(scores),
            (int(self.margin * side) for side in size_of(scores)),
        )
        converged = torch.stack([each.converged for each in scales])
        degenerate = torch.stack([each.degenerate for each in scales])
        return SaliencyResult(
            maps=maps,
            scores=scores,
            image_scores=scores[..., top : height - top, left : width - left].amax((1, 2, 3)),
            converged=converged.all(0) & scores[:, 0, 0, 0].isfinite(),
            degenerate=degenerate.any(0),
        )

    def grid_scores(self, images: Tensor) -> GridScores:
        """The features and the detector alone, on each image as a whole, as losses need them."""
        images = self._accept(images)
        return self._grid_scores(images, None, not images.is_floating_point())

    def _grid_scores(self, images: Tensor, valid: Tensor | None, finite: bool) -> GridScores:
        with reporting(isinstance(self.detector, Detector) and self.detector.pursuit.adaptive):
            grids, sketched, finest = self._grids(images, finite)
            layers, scales = [], []
            for grid in grids:
                cells = None if valid is None else valid_cells(valid, size_of(grid))
                scales.append(self._measure(grid, sketched, cells))
                scores = self._relative(scales[-1].scores, grid, cells)
                layers.append(resize(scores.unflatten(1, (1, *size_of(grid))), size_of(grids[0])))
        return GridScores(
            layers[0] if len(layers) == 1 else torch.stack(layers).mean(0), finest, scales
        )

    def _grids(self, images: Tensor, finite: bool) -> tuple[Sequence[Tensor], bool, Tensor | None]:
        """The grids, whether they are sketches already, and the finest that a refinement gets."""
        detector: Any = self.detector
        if (
            self.refinement is None
            and _takes_sketches(detector)
            and hasattr(self.features, "sketched")
        ):
            with without_autocast(images.device):
                sketches = self.features.sketched(images, detector.sketcher().phi())  # type: ignore[operator]
            if sketches is not None:
                if not (finite or detector.pursuit.adaptive):  # which checks for itself
                    _require_finite(sketches[0])
                return sketches, True, None
        if not finite:
            _require_finite(images)
        grids = self.features(to_float(images))
        grids = list(grids) if isinstance(grids, (list, tuple)) else [grids]
        channels = getattr(detector, "in_features", None)
        for grid in grids:
            if (
                not isinstance(grid, Tensor)
                or grid.ndim != 4
                or channels not in (None, grid.shape[1])
            ):
                raise ValueError(
                    f"expected features of shape (B, {channels or 'C'}, h, w), with as many "
                    f"channels as the detector's in_features, got "
                    f"{getattr(grid, 'shape', type(grid))}"
                )
        return grids, False, grids[0]

    def _measure(self, grid: Tensor, sketched: bool, cells: Tensor | None) -> Measured:
        detector: Any = self.detector
        matrix, options = grid.flatten(2), {}
        if self.border and cells is None:
            (options["columns"],) = border_indices(
                grid.device, torch.int64, *size_of(grid), self.border
            )
        elif self.border and cells is not None:
            options["columns"] = rim_cells(cells, self.border)
        if not _takes_sketches(detector):
            found = detector(matrix, **options)
            objective = getattr(found, "objective", found.scores[:, 0])
            return Measured(found.scores, found.converged, found.degenerate, objective)
        sketch = matrix if sketched else product(detector.sketcher().phi(), matrix)
        return detector.measure(
            sketch, valid=None if cells is None else cells.flatten(1), **options
        )

    def _relative(self, scores: Tensor, grid: Tensor, cells: Tensor | None) -> Tensor:
        # What is left of a flat image is rounding error, which stretching would magnify.
        rounding = ROUNDING * _peaks(grid)[:, None].to(scores)
        scores, counted = scores * (scores > rounding), None if cells is None else cells.flatten(1)
        if counted is not None:
            scores = scores.where(counted, scores.where(counted, torch.inf).amin(1, keepdim=True))
        if self.midpoint is None:
            return scores
        return scores / ones_for_zeros(median(scores, counted) + self.noise + rounding)

    def upgrade(self, state_dict: dict[str, Any], prefix: str, version: int) -> None:
        """A preset becomes the edition of itself that the ``state_dict`` is of."""
        if self._recipe is not None:
            stored = {name.removeprefix(prefix) for name in state_dict if name.startswith(prefix)}
            Recipe(*self._recipe).adapt(self, stored)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.evidence = getattr(self, "evidence", None)  # format 1 had none

    def extra_repr(self) -> str:
        return f"border={self.border}, midpoint={self.midpoint}"


def from_recipe(recipe: Recipe) -> Saliency:
    model = Saliency(**recipe.parts()).eval()
    vars(model)["_recipe"] = recipe.name, dict(recipe.options)
    return model


def _takes_sketches(detector: Any) -> bool:
    """Whether scoring a sketch is all that calling the detector would do."""
    ours = type(detector).forward in (SACOS.forward, ACOS.forward)
    return ours and not (detector.center or detector.scale)


def _require_finite(values: Tensor) -> None:
    # On a GPU this would stall a fixed-depth model, where NaN spoils its own map instead.
    if readable(values) and not (is_remote(values) or under_transform()):
        require_finite(_peaks(values).isfinite(), "leave them out with valid=")


def _peaks(values: Tensor) -> Tensor:
    return torch.maximum(values.detach().amax((1, 2, 3)), -values.detach().amin((1, 2, 3)))

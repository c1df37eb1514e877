"""Saliency maps: features, a detector over their positions, a scaling and a refinement."""

import io
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, cast

import torch
from PIL import Image
from torch import Tensor, nn

from ..._base.checkpoints import load_weights, read_checkpoint, refusing_misfits
from ..._base.checks import check_count, check_positive
from ..._base.naming import public
from ..._base.numerics import without_autocast
from ..._base.results import ColumnScores
from ..._base.runtime import as_fx_leaf, is_fx_proxy
from ..._base.stored import Stored
from ..._media.writing.cutouts import encode_cutout
from ..._media.writing.outputs import to_levels
from ..._operators.images import as_images, resize, size_of, stretch, to_float
from .._mixed import Mixed, can_take_mixed
from .._parts import Evidence, Features, Refinement, as_extractor
from ..features._patch_image import PatchImage
from ._borders import prepare
from ._inputs import Picture, as_file_picture, as_regions, is_one_image, places_by_size, stack
from ._presets import Recipe, patches_for, recipe_of_task
from ._regions import as_valid, in_regions
from ._results import Region, SaliencyResult, as_one_batch, tensors_of
from ._scoring import Grids, GridScores, Scoring, merged
from ._sharing import check_backbone, read_folder, recipe_of, write_folder
from ._targets import analyse_errors
from ._tiles import SMALLEST_TILE, Tiling


@public("torchacos.vision")
class Saliency(Stored):
    """Map images (B, 1 or 3, H, W), uint8 or float, to saliency (B, 1, H, W) in [0, 1].

    It also takes one image (1 or 3, H, W), PIL image or path, and gives its map (1, H, W). For a
    list of those, of any sizes, it gives a list of maps, from one run of the network and the
    detector. A path is read as the command reads it. ``threshold`` is the level for a mask.

    Args:
        features: any module from float images in [0, 1] to (B, C, h, w), whose positions are the
            columns. It may return a list of such grids, one a scale, whose scores are averaged.
            If it has ``sketched(images, phi)``, that gives the list of (B, m, h, w) sketches
            without forming the grids, and ``enlarged(unit, height, width)`` interpolates for it.
        detector: a :class:`SACOS` or :class:`ACOS` with ``in_features=C``. If the features are a
            :class:`~torchacos.vision.features.PatchImage`, it is a pursuit, and the refinement gets
            its errors.
        refinement: a module from (scores in [0, 1], images, features) to (B, 1, H, W). ``None``
            interpolates. If it has ``finished(maps)``, that is given each image's whole map last.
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
        quick_tile: the side of the tiles of an image that is over 16 times a ``tile``'s area.
        weighting: a :class:`~torchacos.vision.features.ColumnWeighting`, which learns the sample in
            place of ``border``. Its scores are probabilities, and are not stretched.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> from torchacos import SACOS
        >>> from torchacos.vision import Saliency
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
    threshold = 0.5  # for a mask; training chooses its own
    quick_tile: int | None = None
    trims_frames = True  # whether a file's frame or letterbox is left out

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
        quick_tile: int | None = None,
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
        self.tile = None if tile is None else check_count("tile", tile, SMALLEST_TILE)
        if quick_tile is not None:
            if tile is None:
                raise ValueError("quick_tile replaces tile on large images: set tile too")
            self.quick_tile = check_count("quick_tile", quick_tile, SMALLEST_TILE)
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
        ``"small-targets"``, ``"paper"`` and ``"paper-acos"``. ``backbone`` is the name or folder of
        a DINOv2 network. Other keywords replace the arguments of the preset's detector, as in
        ``iterations=10``. ``"small-targets"`` also takes ``targets="dark"`` or ``"both"``.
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
            check_backbone(model, header.get("backbone"), path)
            load_weights(model, checkpoint, path)
            restore_training(model, header)
        else:
            model = Saliency(*patches_for(header["settings"], path)).eval()
            load_weights(model.detector, checkpoint, path)
        return model.requires_grad_(False)

    def save_pretrained(self, folder: str | PathLike[str]) -> None:
        """Write a preset, trained or not, as ``config.json`` and ``model.safetensors``."""
        recipe = recipe_of(self)
        with torch.device("meta"):
            rebuilt = from_recipe(recipe)
        for name in ("features", "detector", "refinement", "weighting", "evidence"):
            if type(getattr(self, name)) is not type(getattr(rebuilt, name)):
                raise ValueError(f"its {name} is not the preset's: store the model's state_dict")
        write_folder(self, recipe, folder)

    @staticmethod
    def from_pretrained(
        source: str | PathLike[str],
        *,
        revision: str | None = None,
        backbone: str | PathLike[str] | None = None,
    ) -> "Saliency":
        """Load what :meth:`save_pretrained` wrote, from a folder or by its name on the hub."""
        recipe, config, weights = read_folder(source, revision, backbone)
        model = from_recipe(recipe)
        check_backbone(model, config.get("backbone"), source)
        with refusing_misfits(source):
            model.load_state_dict(weights)
        model.threshold = config["threshold"]
        model.trims_frames = config["trims_frames"]
        return model.requires_grad_(False)

    @torch.no_grad()
    def cutout(self, image: Picture, background: str | None = None) -> Image.Image:
        """The image in RGBA with its map as alpha, as ``--cutouts`` writes it.

        ``background`` is a colour to fill in behind it, such as ``"white"`` or ``"#336699"``.
        """
        picture = as_file_picture(image)
        pixels, valid, shown = prepare(picture, self)
        maps = self(pixels, valid)[0].cpu()
        levels = to_levels(maps if shown is None else maps * shown[0])
        source = Path(image).expanduser() if isinstance(image, (str, PathLike)) else None
        with Image.open(io.BytesIO(encode_cutout(source, picture, levels, background))) as cutout:
            return cutout.copy()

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
        is_batch = not isinstance(images, (list, tuple)) and not is_one_image(images, self._bands)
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
        if isinstance(images, (list, tuple)):
            return self._analyse_each(images, valid)
        if is_one_image(images, self._bands):
            return self._analyse_each([images], [valid])[0]
        batch = as_images(images, self._bands)
        pixels = as_valid(cast(Any, valid), batch)
        if pixels is None or len(batch) == 0:
            return self._whole_results([Region(batch)])[0]
        regions = list(map(Region, batch.split(1), pixels.split(1)))
        return as_one_batch(self._whole_results(regions))

    def grid_scores(self, images: Tensor) -> GridScores:
        """The features and the detector alone, on each image as a whole, as losses need them."""
        whole = [Region(as_images(images, self._bands))]
        if isinstance(self.features, PatchImage):
            return GridScores(self._analyse(whole)[0].scores, None, [])
        return self._scoring.run(whole)[1][0]

    def sampled_sketches(self, images: Tensor) -> list[Tensor]:
        """What the detector's pursuit is given: ΦMS, (B, m, n), for each scale."""
        return self._scoring.sampled_sketches(as_images(images, self._bands))

    def analyse_features(self, features: Tensor, images: Tensor) -> SaliencyResult:
        """As :meth:`analyse`, from the grid (B, C, h, w) that ``features`` made of these images."""
        grids = Grids([features], False, [Region(to_float(images))])
        (result,) = _doubted(self._mapped(self._scoring.detect([grids])[0], grids.regions, None))
        return self._finished(result)

    @property
    def _bands(self) -> int | None:
        return as_extractor(self.features).bands

    @property
    def _scoring(self) -> Scoring:
        parts = self.features, self.detector, self.weighting
        return Scoring(
            *parts, self.border, self.midpoint, self.noise, self.refinement, self.evidence
        )

    @property
    def _tiling(self) -> Tiling:
        return Tiling(self.tile, self.margin, self.weighting is None, self.quick_tile)

    def _analyse_each(self, images: Sequence[Any], valid: Any) -> list[SaliencyResult]:
        held = next(itertools.chain(self.parameters(), self.buffers()), None)
        files = {
            place: prepare(as_file_picture(image), self)
            for place, image in enumerate(images)
            if isinstance(image, (str, PathLike))
        }
        regions = as_regions(
            images, valid, self._bands, None if held is None else held.device, files
        )
        groups = places_by_size(regions)
        stacked = [stack([regions[place] for place in places]) for places in groups]
        results: dict[int, SaliencyResult] = {}
        for places, result in zip(groups, self._whole_results(stacked), strict=True):
            by_image = map(SaliencyResult, *(field.unbind() for field in tensors_of(result)))
            results.update(zip(places, by_image, strict=True))
        for place, file in files.items():
            if file.shown is not None:
                maps = results[place].maps
                results[place] = replace(results[place], maps=maps * file.shown.to(maps))
        return [results[place] for place in range(len(regions))]

    def _whole_results(self, regions: Sequence[Region]) -> list[SaliencyResult]:
        return [self._finished(each) for each in in_regions(self._analyse, regions, self._tiling)]

    def _finished(self, result: SaliencyResult) -> SaliencyResult:
        finished = getattr(self.refinement, "finished", None)
        return result if finished is None else replace(result, maps=finished(result.maps))

    def _analyse(self, regions: Sequence[Region]) -> list[SaliencyResult]:
        """The one way through: features, the detector, and a map of its scores."""
        if isinstance(self.features, PatchImage):
            return _doubted(analyse_errors(self.features, self.detector, self.refinement, regions))
        mixed = Mixed([region.images for region in regions]) if len(regions) > 1 else None
        features, detections = self._scoring.run(regions, mixed)
        shared = mixed if len(features) == 1 else None
        results = [
            result
            for grids, detection in zip(features, detections, strict=True)
            for result in self._mapped(detection, grids.regions, shared)
        ]
        return _doubted(results)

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
            fractions = scores if self.weighting is not None else _to_unit(scores, self.midpoint)
            if self.refinement is None:
                maps = [as_extractor(self.features).enlarged(fractions, *size_of(images))]
            elif mixed is None:
                maps = [self.refinement(fractions, to_float(images), grid).clamp(0, 1)]
            else:
                maps = cast(Any, self.refinement)(fractions, mixed, grid).batches
        converged = merged([each.converged for each in scales], torch.all)
        rest = (
            scores,
            _inside_margin(scores, self.margin).amax((1, 2, 3)),
            converged,
            merged([each.degenerate for each in scales], torch.any),
        )
        if mixed is None:
            return [SaliencyResult(maps[0], *rest)]
        return list(map(SaliencyResult, maps, *(field.split(mixed.counts) for field in rest)))

    def _mapped_one_by_one(
        self, detection: GridScores, regions: Sequence[Region]
    ) -> list[SaliencyResult]:
        results = []
        start = 0
        for region in regions:
            own = slice(start, start := start + len(region.images))
            scales = [
                ColumnScores(*(field[own] for field in each[:4])) for each in detection.scales
            ]
            grid = None if detection.features is None else detection.features[own]
            results += self._mapped(GridScores(detection.scores[own], grid, scales), [region], None)
        return results

    def extra_repr(self) -> str:
        return f"border={self.border}, midpoint={self.midpoint}"


def from_recipe(recipe: Recipe) -> Saliency:
    model = Saliency(**recipe.parts()).eval()
    vars(model)["_recipe"] = recipe.name, dict(recipe.options)
    return model


def note_training(model: Saliency) -> None:
    """A segmenter learns from all pixels, so what looks like a frame may be what it marks."""
    if getattr(model, "weighting", None) is not None:
        model.trims_frames = False


def restore_training(model: Saliency, header: Mapping[str, Any]) -> None:
    """What training leaves beside the weights, from a checkpoint's header."""
    note_training(model)
    model.threshold = header.get("threshold") or model.threshold


def _doubted(results: list[SaliencyResult]) -> list[SaliencyResult]:
    """An image whose scores are NaN has not converged. All are looked at together."""
    if len(results) == 1:
        (only,) = results
        return [replace(only, converged=only.converged & (only.scores[:, 0, 0, 0] < torch.inf))]
    is_finite = torch.cat([each.scores[:, 0, 0, 0] for each in results]) < torch.inf
    converged = is_finite & torch.cat([each.converged for each in results])
    by_result = converged.split([len(each.scores) for each in results])
    return [replace(each, converged=own) for each, own in zip(results, by_result, strict=True)]


def _to_unit(scores: Tensor, midpoint: float | None) -> Tensor:
    if midpoint is None:
        return stretch(scores)
    return 1 - 1 / (1 + (scores / midpoint).square().square())


def _inside_margin(scores: Tensor, margin: float) -> Tensor:
    height, width = size_of(scores)
    top = int(margin * height)
    left = int(margin * width)
    return scores[..., top : height - top, left : width - left]

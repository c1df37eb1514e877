"""Saliency maps: features, a detector over their positions, and a refinement of its scores."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._checks import check_count, check_positive, readable, require_finite
from .._detector import pick
from .._numerics import column_peaks, divisor, without_autocast
from .._rank import ROUNDING
from .._results import Detection
from .._sacos import SACOS
from .._stored import Stored
from .._subspace import Subspace
from ._images import as_images, resize, stretch, to_float
from ._patches import GreyPatches, border_indices


@dataclass(frozen=True)
class SaliencyResult:
    """All that :meth:`Saliency.analyse` finds.

    Attributes:
        maps: (B, 1, H, W) in [0, 1].
        scores: the detector's, on the grid of the features, (B, 1, h, w).
        image_scores: each image's highest score inside the margin, (B,).
        converged, degenerate: as in :class:`torchacos.Detection`, (B,).
    """

    maps: Tensor
    scores: Tensor
    image_scores: Tensor
    converged: Tensor
    degenerate: Tensor


torch.export.register_dataclass(SaliencyResult, serialized_type_name="torchacos.SaliencyResult")


class Saliency(Stored):
    """Map images (B, 1 or 3, H, W), uint8 or float, to saliency (B, 1, H, W) in [0, 1].

    Args:
        features: any module from float images in [0, 1] to (B, C, h, w), whose positions are the
            columns. It may return a list of such grids, one a scale, whose scores are averaged.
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

    Example:
        >>> images = torch.rand(2, 3, 90, 120)
        >>> Saliency.from_preset("objects")(images).shape
        torch.Size([2, 1, 90, 120])
        >>> own = Saliency(nn.Conv2d(3, 32, 5, stride=4), SACOS(32, 12, ridge=1e-3), border=1)
        >>> own.analyse(images).scores.shape
        torch.Size([2, 1, 22, 29])
    """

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
    ) -> None:
        super().__init__()
        self.features, self.detector, self.refinement = features, detector, refinement
        self.border = check_count("border", border, 0)
        self.midpoint = None if midpoint is None else check_positive("midpoint", midpoint)
        self.noise = 0.0 if noise == 0 else check_positive("noise", noise)
        self.margin = 0.0 if margin == 0 else check_positive("margin", margin, 0.4)

    @staticmethod
    def from_preset(
        name: str = "objects", *, backbone: str | PathLike[str] | None = None, **detector: Any
    ) -> "Saliency":
        """Build ``"objects"``, ``"objects-deep"``, ``"defects"``, ``"paper"`` or ``"paper-acos"``.

        ``backbone`` is the name or folder of the network for ``"objects-deep"``. Other keywords
        replace the arguments of the preset's detector, as in ``iterations=10``.
        """
        from ._presets import build_preset

        return build_preset(name, backbone, detector)

    @staticmethod
    def from_checkpoint(
        path: str | PathLike[str], *, backbone: str | PathLike[str] | None = None
    ) -> "Saliency":
        """Load a checkpoint from ``torchacos fit`` or a task of :mod:`torchacos.training`.

        A detector that was trained on matrices takes the place of the one in ``"paper"``.
        """
        from ._presets import load_saliency

        return load_saliency(path, backbone)

    def forward(self, images: Tensor) -> Tensor:
        return self.analyse(images).maps

    def scores(self, images: Tensor) -> Tensor:
        """The scores (B, 1, h, w) on the grid of the features, with no map made of them."""
        return self._detect(to_float(as_images(images)))[0]

    def analyse(self, images: Tensor) -> SaliencyResult:
        """The maps with the scores behind them."""
        images = to_float(as_images(images))
        scores, grid, statuses = self._detect(images)
        with without_autocast(images.device):
            if self.midpoint is None:
                unit = stretch(scores)
            else:
                unit = 1 - 1 / (1 + (scores / self.midpoint) ** 4)
            if self.refinement is None:
                maps = self._enlarge(unit, *images.shape[2:])
            else:
                maps = self.refinement(unit, images, grid)
        top, left = (int(self.margin * side) for side in scores.shape[2:])
        inner = scores[..., top : scores.shape[2] - top, left : scores.shape[3] - left]
        finite = scores[:, 0, 0, 0].isfinite()
        return SaliencyResult(
            maps=maps.clamp(0, 1),
            scores=scores,
            image_scores=inner.amax((1, 2, 3)),
            converged=torch.stack([each.converged for each in statuses]).all(0) & finite,
            degenerate=torch.stack([each.degenerate for each in statuses]).any(0),
        )

    def _detect(self, images: Tensor) -> tuple[Tensor, Tensor, Sequence[Detection | Subspace]]:
        """The scores, the finest grid of features, and each scale's status."""
        if self._sketches_patches():
            with without_autocast(images.device):
                phi = cast(SACOS, self.detector)._phi()
                grids = [cast(GreyPatches, self.features)._sketch(images, phi)]
        else:
            grids = self._grids(images)
        layers, statuses = [], []
        for grid in grids:
            scores, status = self._score_grid(grid)
            # What is left of a flat image is rounding error, which stretching would magnify.
            rounding = ROUNDING * column_peaks(grid.flatten(2)).amax(1, keepdim=True).to(scores)
            scores = scores * (scores > rounding)
            if self.midpoint is not None:
                median = scores.median(1, keepdim=True).values
                scores = scores / divisor(median + self.noise + rounding)
            layers.append(resize(scores.unflatten(1, (1, *grid.shape[2:])), grids[0].shape[2:]))
            statuses.append(status)
        return torch.stack(layers).mean(0), grids[0], statuses

    def _sketches_patches(self) -> bool:
        """Whether ΦM can come straight from the pixels, with the same result."""
        return (
            type(self.features) is GreyPatches
            and type(self.detector) is SACOS
            and self.detector.in_features == self.features.size**2
            and self.refinement is None
        )

    def _grids(self, images: Tensor) -> list[Tensor]:
        # On a GPU this would stall a fixed-depth model, where NaN spoils its own map instead.
        if readable(images) and images.is_cpu:
            require_finite(column_peaks(images).amax((1, 2)).isfinite())
        grids = self.features(images)
        grids = list(grids) if isinstance(grids, (list, tuple)) else [grids]
        for grid in grids:
            channels = getattr(self.detector, "in_features", None)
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
        return grids

    def _score_grid(self, grid: Tensor) -> tuple[Tensor, Detection | Subspace]:
        matrix, options = grid.flatten(2), {}
        if self.border:
            sizes = *map(operator.index, grid.shape[2:]), self.border
            (options["columns"],) = border_indices(grid.device, torch.int64, *sizes)
        if not self._sketches_patches():
            found = self.detector(matrix, **options)
            return found.scores, found
        # The grid is ΦM already, and a map needs no threshold.
        sacos = cast(SACOS, self.detector)
        _, sampled = sacos.first_operators(matrix.shape[2], **options)
        subspace = sacos.learn_subspace(pick(matrix, sampled))
        return sacos._measure(subspace, matrix, None, None)[0], subspace

    def _enlarge(self, unit: Tensor, height: int, width: int) -> Tensor:
        if isinstance(self.features, GreyPatches):
            covered = unit.shape[2] * self.features.size, unit.shape[3] * self.features.size
            if covered[0] >= height and covered[1] >= width:  # the last patches overhang the image
                return resize(unit, covered)[..., :height, :width]
        return resize(unit, (height, width))

    def extra_repr(self) -> str:
        return f"border={self.border}, midpoint={self.midpoint}"

"""The module that learns a product from unlabelled images, and judges each part."""

import math
import warnings
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm import tqdm

from ..._base.checkpoints import load_weights, read_checkpoint
from ..._base.checks import check_count
from ..._base.diagnostics import DataWarning
from ..._base.draws import random_stream
from ..._base.naming import public
from ..._base.numerics import result_dtype, without_autocast
from ..._base.runtime import as_fx_leaf, can_look, is_fx_proxy, is_recorded
from ..._base.stored import FORMAT, Stored, resize_buffers
from ..._operators.images import (
    as_images,
    require_finite_images,
    resize,
    shrunk,
    size_of,
    size_within,
)
from ..._operators.linear import product
from ..._operators.random import draw_matrix
from .._parts import as_grids
from ..features._deep import BACKBONE, LayerFeatures
from ..saliency._model import Saliency
from ..saliency._presets import Backbone
from ..saliency._results import SaliencyResult
from ._appearance import Appearance, are_unrelated, distances, fit_appearance
from ._pose import Template, find_poses, fit_template, in_view, inverted, outlines_of, warped
from ._scores import fit_threshold, part_scores, sharpened, to_maps, usual_marks

_FEWEST_IMAGES = 5
_IMAGES_AT_ONCE = {"cpu": 2, "cuda": 16}
_CELL = 14  # A view's sides are multiples of the default backbone's patch.
_MOST_ENLARGED = 4  # in area, for small images
_SPARE_PIXELS = 2  # times the pixels that are kept, so that a large image can be cropped
_FAR_ABOVE_WHITE = 8.0  # more than a normalised image reaches
_FAR_BELOW_BLACK = -0.5


class Observation(NamedTuple):
    """All that the costly steps make of some images."""

    grids: Tensor  # the sketched features, (B, m, h, w)
    marks: Tensor  # the scores of the preset ``defects``, at half the view's size
    poses: Tensor  # (B, 2, 3), or (B, 0, 0) if parts are not aligned


@public("torchacos.vision")
class Inspector(Stored):
    """Map images (B, 1 or 3, H, W) of one product to (B, 1, H, W): a defect from 0.5 to 1.

    ``fit`` needs no labels, and up to a fifth of its parts may be defective. Each image is then
    judged by itself: a patch's score is its robust distance from the like patches of other parts.

    Args:
        features: any module from float RGB images to (B, C, h, w), or to a list of such grids.
            ``None`` loads ``backbone``.
        backbone: the name or folder of a DINOv2 network.
        pixels: the work is done on views of about this size. Raise it for very small defects.
        samples: the most images that ``fit`` looks at.
        sketch_size: features with more channels are sketched down to this many.
        seed: of the sketch and the samples.

    Attributes:
        threshold: after ``fit``, the image score from which a part is defective.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> from torchacos.vision import Inspector
        >>> parts = torch.rand(1, 3, 8, 8).repeat(20, 1, 8, 8) + 0.02 * torch.randn(20, 3, 64, 64)
        >>> parts[7, :, 20:30, 40:50] = 0
        >>> model = Inspector(nn.Conv2d(3, 16, 8, stride=4), pixels=64**2).fit(parts)
        >>> int(model.analyse(parts).image_scores.argmax()), bool(model(parts)[7, 0, 25, 45] > 0.5)
        (7, True)
    """

    sketch: Tensor
    centres: Tensor
    whiteners: Tensor
    expected: Tensor
    views: Tensor
    box: Tensor
    usual_marks: Tensor  # whose size is half the view's
    threshold: Tensor
    saw_unit_range = False  # in its fit, so that its features expect no normalised images

    def __init__(
        self,
        features: nn.Module | None = None,
        *,
        backbone: Backbone = None,
        pixels: int = 448**2,
        samples: int = 96,
        sketch_size: int = 128,
        seed: int = 0,
    ) -> None:
        super().__init__(seed)
        if features is not None and backbone is not None:
            raise ValueError("features take the place of the backbone: pass one of the two")
        self.pixels = check_count("pixels", pixels, 32**2)
        self.samples = check_count("samples", samples, _FEWEST_IMAGES)
        self.sketch_size = check_count("sketch_size", sketch_size)
        self.backbone = None if features is not None else str(backbone or BACKBONE)
        self.features = LayerFeatures(backbone or BACKBONE) if features is None else features
        self.surface = Saliency.from_preset("defects")
        for name in ("sketch", *Appearance._fields, *Template._fields, "usual_marks", "threshold"):
            self.register_buffer(name, torch.empty(0))
        self.eval()

    @staticmethod
    def from_checkpoint(path: str | PathLike[str], *, backbone: Backbone = None) -> "Inspector":
        """Load a file from ``torchacos inspect --save``. ``backbone`` says where that is now."""
        checkpoint = read_checkpoint(path, "Inspector", rebuild=False)
        settings = checkpoint["torchacos"]["settings"]
        model = Inspector(backbone=backbone or settings["backbone"], pixels=settings["pixels"])
        if not math.isclose(_fingerprint(model), settings["fingerprint"], rel_tol=1e-6):
            raise ValueError(f"{path} was fitted on another backbone: pass {settings['backbone']}")
        load_weights(model, checkpoint, path)
        return model

    def train(self, mode: bool = True) -> "Inspector":
        """The features stay in evaluation mode, in which they were fitted."""
        super().train(mode)
        self.features.eval()
        return self

    def fit(self, images: Tensor | Iterable[Tensor]) -> "Inspector":
        """Learn from (N, C, H, W), or from batches whose sizes may differ, and return this module.

        Of a batch that is a tuple or a list, as from a ``DataLoader``, the first item counts.
        """
        stream = random_stream(self.seed, "columns")
        self.saw_unit_range = False
        seen = 0
        sample: list[Tensor] = []
        for batch in [images] if hasattr(images, "shape") else images:
            batch = as_images(batch[0] if isinstance(batch, (tuple, list)) else batch)
            for at in range(len(batch)):  # reservoir sampling
                place = seen if seen < self.samples else stream.randint(seen + 1)
                seen = seen + 1
                if place < self.samples:
                    sample[place : place + 1] = [reduced(self, batch[at : at + 1].detach())]
        fit_sample(self, sample)
        self.saw_unit_range = all(image.min() >= _FAR_BELOW_BLACK for image in sample)
        return self

    def forward(self, images: Tensor) -> Tensor:
        if is_fx_proxy(images):
            return as_fx_leaf(self, images)
        return self.analyse(images).maps

    def analyse(self, images: Tensor) -> SaliencyResult:
        """The maps with the scores behind them, which compare across images."""
        if not self.threshold.numel():
            raise ValueError("this Inspector knows no product yet: call fit(images) first")
        images = as_images(images)
        batches = [images] if is_recorded() else images.split(batch_size(self))
        observation = joined([observe(self, [reduced(self, batch)]) for batch in batches])
        return judge(self, observation, size_of(images))

    def upgrade(self, state_dict: dict[str, Any], prefix: str, version: int) -> None:
        super().upgrade(state_dict, prefix, version)
        resize_buffers(self, state_dict, prefix)

    def extra_repr(self) -> str:
        return f"pixels={self.pixels}, samples={self.samples}, sketch_size={self.sketch_size}"


def batch_size(model: Inspector) -> int:
    return _IMAGES_AT_ONCE.get(model.threshold.device.type, _IMAGES_AT_ONCE["cuda"])


def reduced(model: Inspector, images: Tensor) -> Tensor:
    """A float RGB copy on the model's device, no larger than it needs."""
    size = size_within(images, _SPARE_PIXELS * model.pixels)
    small = shrunk(images.to(model.threshold.device), size)
    small = small.to(result_dtype(model.threshold), copy=True)
    require_finite_images(small, "replace them")
    if images.is_floating_point() and (can_look(small) or not model.threshold.numel()):
        _warn_of_range(model, small)
    return small.expand(-1, 3, -1, -1)


def _warn_of_range(model: Inspector, images: Tensor) -> None:
    """A user's own features may expect normalised images, but the backbone normalises them."""
    low, high = map(float, images.detach().aminmax()) if images.numel() else (0, 1)
    if high > _FAR_ABOVE_WHITE:
        remedy = "if they run from 0 to 255, pass images / 255"
    elif low < _FAR_BELOW_BLACK and (model.backbone is not None or model.saw_unit_range):
        remedy = "leave out their normalisation"
    else:
        return
    warnings.warn(
        f"float images should lie in [0, 1], and these lie far outside, so their scores may mean "
        f"nothing: {remedy}",
        DataWarning,
        stacklevel=4,
    )


def observe(model: Inspector, batches: Sequence[Tensor]) -> Observation:
    """Of reduced batches whose sizes may differ."""
    height, width = size_of(model.usual_marks)
    observation = _observe(
        model,
        batches,
        Template(model.views.to(batches[0]), model.box.to(batches[0])),
        (2 * height, 2 * width),
    )
    return observation._replace(grids=_sketched(model.sketch, observation.grids))


def judge(model: Inspector, observation: Observation, size: tuple[int, int]) -> SaliencyResult:
    with without_autocast(observation.grids.device):
        appearance = Appearance(model.centres, model.whiteners, model.expected)
        scores = sharpened(
            distances(observation.grids, appearance), observation.marks, model.usual_marks
        )
        scores = in_view(scores, observation.poses)
        image_scores = part_scores(scores)
        if model.box.numel():
            grid = size_within(scores.new_empty(0, *size), model.pixels / 2)
            scores = warped(scores, inverted(observation.poses), grid, "zeros")
        maps = resize(to_maps(scores, image_scores, model.threshold), size).clamp(0, 1)
    finite = image_scores < torch.inf
    return SaliencyResult(maps, scores, image_scores, finite, torch.zeros_like(finite))


@torch.no_grad()
def fit_sample(model: Inspector, sample: Sequence[Tensor]) -> Observation:
    """Fit to single reduced images, and return what was seen in them."""
    if len(sample) < _FEWEST_IMAGES:
        raise ValueError(
            f"too few images to learn a product from: got {len(sample)}, where {_FEWEST_IMAGES} "
            "is the least and 30 or more are advised"
        )
    template = fit_template(torch.cat([outlines_of(image) for image in sample]))
    size = _view_size(sample, template, model.pixels)
    parts = []
    sketch = None
    with tqdm(total=len(sample), desc="fitting", unit=" images", delay=2, leave=False) as bar:
        for start in range(0, len(sample), batch_size(model)):
            part = _observe(model, sample[start : start + batch_size(model)], template, size)
            sketch = _draw_sketch(model, part.grids) if sketch is None else sketch
            parts.append(part._replace(grids=_sketched(sketch, part.grids)))
            bar.update(len(part.grids))
    observation = joined(parts)
    require_finite_images(observation.grids, "pass features that are finite")
    if are_unrelated(observation.grids):
        warnings.warn(
            "these images look unrelated, so their scores mean little: pass photographs of one "
            "product, taken alike",
            DataWarning,
            stacklevel=4,
        )
    with without_autocast(observation.grids.device):
        usual = usual_marks(observation.marks)
        stream = random_stream(model.seed, "start")
        appearance = fit_appearance(observation.grids, stream)
        coarse = torch.cat([distances(part.grids, appearance) for part in parts])
        scores = in_view(sharpened(coarse, observation.marks, usual), observation.poses)
        threshold = fit_threshold(part_scores(scores))
    fitted: dict[str, Any] = {"sketch": sketch, "usual_marks": usual, "threshold": threshold}
    with torch.inference_mode(False):
        for name, value in (fitted | appearance._asdict() | template._asdict()).items():
            setattr(model, name, value.clone())
    return observation


def checkpoint_of(model: Inspector) -> dict[str, Any]:
    """What :meth:`Inspector.from_checkpoint` reads."""
    settings = {
        "backbone": model.backbone,
        "pixels": model.pixels,
        "fingerprint": _fingerprint(model),
    }
    return {
        "torchacos": {"format": FORMAT, "task": "Inspector", "settings": settings},
        "state_dict": {f"model.{name}": each.cpu() for name, each in model.state_dict().items()},
    }


def joined(parts: Sequence[Observation]) -> Observation:
    return Observation(*map(torch.cat, zip(*parts, strict=True)))


def _fingerprint(model: Inspector) -> float:
    return sum(float(each.cpu().double().abs().sum()) for each in model.features.parameters())


def _view_size(sample: Sequence[Tensor], template: Template, pixels: int) -> tuple[int, int]:
    sides = torch.tensor([size_of(image) for image in sample]).float().median(0).values
    sides = sides.max() * template.box[1].flip(0).cpu() if template.box.numel() else sides
    cells = sides * min(pixels / float(sides.prod()), _MOST_ENLARGED) ** 0.5 / _CELL
    rows, columns = cells.round().clamp_min(2).int().tolist()
    return _CELL * rows, _CELL * columns


def _observe(
    model: Inspector, batches: Sequence[Tensor], template: Template, size: tuple[int, int]
) -> Observation:
    views, poses = map(torch.cat, zip(*(_view(x, template, size) for x in batches), strict=True))
    grids = as_grids(model.features(views), None, size)
    grid = torch.cat([resize(each.to(views), size_of(grids[0])) for each in grids], 1)
    return Observation(grid, functional.avg_pool2d(model.surface.scores(views), 2), poses)


def _view(images: Tensor, template: Template, size: tuple[int, int]) -> tuple[Tensor, Tensor]:
    if not template.box.numel():
        return resize(images, size), images[:, 0, :0, :0]
    with without_autocast(images.device):
        poses = find_poses(images, template)
        return warped(images, poses, size), poses


def _draw_sketch(model: Inspector, grids: Tensor) -> Tensor:
    channels = grids.shape[1]
    stream = random_stream(model.seed, "sketch")
    if channels <= model.sketch_size:
        return torch.eye(channels).to(grids)
    return torch.as_tensor(draw_matrix("fft", model.sketch_size, channels, stream).astype("f4")).to(
        grids
    )


def _sketched(sketch: Tensor, grids: Tensor) -> Tensor:
    return product(sketch, grids.flatten(2)).unflatten(2, size_of(grids))

"""Features from a frozen DINOv2 network."""

import operator
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base import migration
from ..._base.checks import check_flag, check_positive
from ..._base.draws import device_constants
from ..._base.naming import public
from ..._base.numerics import in_half_if_faster, ones_for_zeros
from ..._base.runtime import is_recorded, is_remote, sent_to
from ..._operators.images import resize, size_of, size_over, stretch
from ..._operators.linear import product
from .._mixed import Mixed, rgb_at, stretched_rgb, takes_mixed
from ._backbone_files import BACKBONE, load_backbone, origin_of
from ._dinov2 import projections, through_layer

_PATCHES = 24 * 24
_IMAGES_AT_ONCE = 8  # on a CPU, whose cache holds no more
_IMAGES_AT_ONCE_ON_GPU = 64
_SQUARE_GRID = 22  # patches along a side
_STACKED = 1 / 2, 3 / 4, 1  # of the network's depth
_SHALLOW = 1 / 2, 3 / 4
_ATTENTION_GAIN = 0.1  # which brings log attention to the size of the other channels
_POSITION_GAIN = 0.3
_NARROWEST_IN_HALF = 256  # channels
_TEMPERATURE = 0.17
_LEAST_WEIGHT = 0.1
_MIDDLE = 1 / 12, 8 / 12  # of the network's depth


class FrozenBackbone(nn.Module):
    """A DINOv2 network, with the statistics of its input."""

    statistics: Tensor
    _origin: dict[str, Any] | None = None

    def __init__(self, backbone: str | PathLike[str], otherwise: str) -> None:
        super().__init__()
        network: Any = load_backbone(backbone, otherwise)
        self.network: Any = network.requires_grad_(False)
        self._origin = origin_of(backbone, network)
        self.channels = network.config.hidden_size
        self.patch = network.config.patch_size
        statistics = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])  # ImageNet's
        self.register_buffer("statistics", statistics[..., None, None], persistent=False)
        self._as_published = set(network.state_dict())  # the entries that loading gives back

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        migration.migrate_pickle(self)

    @property
    def origin(self) -> dict[str, Any] | None:
        """The name, revision and checksum of the network as it was loaded."""
        return self._origin

    @property
    def heads(self) -> int:
        return self.network.config.num_attention_heads

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The network's weights are large, so only those that were ever unfrozen are stored."""
        self._note_unfrozen()
        state = super().state_dict(*args, **kwargs)
        own = kwargs.get("prefix", "") + "network."
        for name in self._as_published:
            state.pop(own + name, None)
        return state

    def _note_unfrozen(self) -> None:
        weights = self.network.named_parameters()
        self._as_published -= {name for name, each in weights if each.requires_grad}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        own = prefix + "network."
        self._as_published -= {name.removeprefix(own) for name in state if name.startswith(own)}
        for name, weights in self.network.state_dict().items():
            state.setdefault(own + name, weights)
        super()._load_from_state_dict(state, prefix, *args)

    def _precision(self, values: Tensor) -> AbstractContextManager[Any]:
        """A narrow network gains nothing from half precision, and loses more by rounding."""
        is_wide = self.network.config.hidden_size >= _NARROWEST_IN_HALF
        return in_half_if_faster(values) if is_wide else nullcontext()

    def _embedded(self, pixels: Tensor) -> Tensor:
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            self._note_unfrozen()  # they may be frozen again before they are saved
        mean, deviation = self.statistics
        return self.network.embeddings(((pixels - mean) / deviation).to(mean.dtype))

    def _patches(self, tokens: Tensor) -> Tensor:
        return tokens[:, 1 + getattr(self.network.config, "num_register_tokens", 0) :]


@device_constants
def _positions(rows: int, columns: int) -> tuple[np.ndarray]:
    """The height of each patch, and its squared distances from the middle, (3, rows, columns)."""
    down, across = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    return (_POSITION_GAIN * np.stack([down, down**2 - 1 / 3, across**2 - 1 / 3]),)


def _in_blocks(values: Tensor) -> Sequence[Tensor]:
    if is_recorded() or torch.compiler.is_compiling():
        return [values]
    return values.split(_IMAGES_AT_ONCE_ON_GPU if is_remote(values) else _IMAGES_AT_ONCE)


@public("torchacos.vision.features")
class DeepFeatures(FrozenBackbone):
    """(B, C, H, W) to the last layer's attention keys, (B, channels, h, w) with h·w near 576.

    Keys part objects from backgrounds better than the output tokens do. A key's length is set by
    how like the class token its patch is, since that token describes the main subject.
    """

    def __init__(self, backbone: str | PathLike[str] = BACKBONE) -> None:
        super().__init__(backbone, "use the preset 'objects'")

    @takes_mixed
    def forward(self, images: Tensor | Mixed) -> Tensor | Mixed:
        if isinstance(images, Mixed):
            return self._of_mixed(images)
        grid, small = self._small(images)
        if not is_recorded() and len(images) == 0:
            return images.new_zeros(0, self.channels, *grid)
        keys = torch.cat([self._keys(self._embedded(block), None) for block in _in_blocks(small)])
        return self._weighted(keys.to(images.dtype), small, grid)

    def _of_mixed(self, images: Mixed) -> Mixed:
        """The grids differ a little in size, so the shorter rows of tokens are padded."""
        grids, smalls = zip(*map(self._small, images.floats), strict=True)
        rows = [row for small in smalls for row in self._embedded(small)]
        tokens = nn.utils.rnn.pad_sequence(rows, batch_first=True)
        lengths = sent_to(torch.tensor(list(map(len, rows))), tokens.device)
        real = torch.arange(tokens.shape[1], device=tokens.device) < lengths[:, None]
        keys = torch.cat(list(map(self._keys, _in_blocks(tokens), _in_blocks(real))))
        by_batch = keys.to(images.dtype).split(images.counts)
        return Mixed(list(map(self._weighted, by_batch, smalls, grids)))

    def _small(self, images: Tensor) -> tuple[tuple[int, int], Tensor]:
        """The grid's size, and the network's input."""
        shape = min(max(operator.truediv(*size_of(images)), 1 / 4), 4)
        rows = round((_PATCHES * shape) ** 0.5)
        columns = round((_PATCHES / shape) ** 0.5)
        return (rows, columns), stretched_rgb(images, (rows * self.patch, columns * self.patch))

    def _keys(self, tokens: Tensor, real: Tensor | None) -> Tensor:
        """Each patch's key, and then its cosine with the class token, (B, n, channels + 1)."""
        *layers, last = self.network.encoder.layer
        with self._precision(tokens):
            for layer in layers:
                tokens = (
                    layer(tokens)
                    if real is None
                    else through_layer(layer, tokens, real, self.heads)
                )
        tokens = last.norm1(tokens)
        subject = tokens[:, :1]
        patches = self._patches(tokens)
        likeness = functional.cosine_similarity(patches, subject, dim=2)
        return torch.cat([projections(last)[1](patches), likeness[..., None]], 2)

    def _weighted(self, keys: Tensor, small: Tensor, grid: tuple[int, int]) -> Tensor:
        keys = keys[:, : grid[0] * grid[1]].mT.unflatten(2, grid)
        lengths = (_LEAST_WEIGHT + stretch(keys[:, -1:])).sqrt()
        # The position embedding would draw an object into a flat image.
        varied = small.amax((1, 2, 3), keepdim=True).sign()
        return functional.normalize(keys[:, :-1], dim=1) * (lengths * varied)


@public("torchacos.vision.features")
class StackedFeatures(FrozenBackbone):
    """(B, C, H, W) to what ``objects-hq`` sketches, (B, channels, h, w).

    The channels are the tokens of three layers and the last layer's keys, each of unit length; the
    class token's log attention in each head; and three for the position.

    Args:
        backbone: the name or folder of a DINOv2 network.
        cell: how many of the image's pixels a side of a patch covers, so that the grid has the
            image's shape. ``None`` squeezes every image to 22 × 22 patches.
        shallow: give only the tokens of the first two of those layers. They tell small defects
            better, and the last quarter of the network need not run.
    """

    shallow = False

    def __init__(
        self,
        backbone: str | PathLike[str] = BACKBONE,
        cell: float | None = None,
        *,
        shallow: bool = False,
    ) -> None:
        super().__init__(backbone, "use the preset 'objects'")
        self.cell = None if cell is None else check_positive("cell", cell)
        self.shallow = check_flag("shallow", shallow)
        width = self.channels
        self.deepest = (len(_STACKED) - 1) * width, (len(_STACKED) + 1) * width  # tokens and keys
        self.channels = len(_SHALLOW) * width if shallow else self.deepest[1] + self.heads + 3

    def grid_for(self, size: tuple[int, int]) -> tuple[int, int]:
        if self.cell is None:
            return _SQUARE_GRID, _SQUARE_GRID
        return max(round(size[0] / self.cell), 2), max(round(size[1] / self.cell), 2)

    @takes_mixed
    def forward(self, images: Tensor | Mixed) -> Tensor | Mixed:
        if isinstance(images, Mixed) and self.cell is not None:
            return Mixed([self._of_grid(batch, size_of(batch)) for batch in images.floats])
        return self._of_grid(
            images, images.sizes[0] if isinstance(images, Mixed) else size_of(images)
        )

    def _of_grid(self, images: Tensor | Mixed, size: tuple[int, int]) -> Tensor:
        grid = rows, columns = self.grid_for(size)
        pixels = rgb_at(images, (rows * self.patch, columns * self.patch))
        if not is_recorded() and len(pixels) == 0:
            return pixels.new_zeros(0, self.channels, *grid)
        # Any gain is undone. A full stretch would make a subject of the noise in an empty sky.
        pixels = pixels - pixels.amin((1, 2, 3), keepdim=True).clamp_max(0)
        pixels = pixels / ones_for_zeros(pixels.amax((1, 2, 3), keepdim=True))
        with self._precision(pixels):
            stacked = torch.cat([self._stacked(block) for block in _in_blocks(pixels)])
        features = stacked.to(images.dtype).mT.unflatten(2, grid)
        if self.shallow:
            return features
        (places,) = _positions(stacked.device, images.dtype, rows, columns)
        return torch.cat([features, places.expand(features.shape[0], -1, -1, -1)], 1)

    def _stacked(self, pixels: Tensor) -> Tensor:
        layers = self.network.encoder.layer
        depths = [round(share * len(layers)) for share in (_SHALLOW if self.shallow else _STACKED)]
        tokens = [self._embedded(pixels)]
        for layer in layers[: depths[-1]]:
            tokens.append(layer(tokens[-1]))
        chosen = [self._patches(tokens[depth]) for depth in depths]
        chosen = [functional.layer_norm(each, each.shape[2:]) for each in chosen]
        parts = [functional.normalize(each, dim=2) for each in chosen]
        if not self.shallow:
            parts += self._keys_and_attention(tokens[-2], pixels)
        return torch.cat(parts, 2)

    def _keys_and_attention(self, tokens: Tensor, pixels: Tensor) -> list[Tensor]:
        """Those of the last layer, whose input the ``tokens`` are."""
        last = self.network.encoder.layer[-1]
        to_query, to_key, *_ = projections(last)
        normed = last.norm1(tokens)
        query = to_query(normed[:, :1]).to(pixels)
        keys = to_key(self._patches(normed)).to(pixels)
        logits = (query * keys).unflatten(2, (self.heads, -1))
        logits = logits.sum(3) / logits.shape[3] ** 0.5
        attention = (logits.softmax(1) * logits.shape[1] + 0.01).log()
        return [functional.normalize(keys, dim=2), _ATTENTION_GAIN * attention]


@public("torchacos.vision.features")
class LayerFeatures(FrozenBackbone):
    """(B, C, H, W) to the mean of the middle layers' normalised tokens, (B, channels, H/14, W/14).

    Earlier layers see little but colour, and later ones what the object is, not its state.
    """

    def __init__(self, backbone: str | PathLike[str] = BACKBONE) -> None:
        super().__init__(backbone, "pass Inspector a module of your own as its features")

    def forward(self, images: Tensor) -> Tensor:
        grid = size_over(size_of(images), self.patch)
        if not is_recorded() and len(images) == 0:
            return images.new_zeros(0, self.channels, *grid)
        pixels = resize(images, [side * self.patch for side in grid])
        tokens = self._embedded(pixels)
        layers = self.network.encoder.layer
        total = []
        first, last = (round(share * len(layers)) for share in _MIDDLE)
        for layer in layers[: max(last, first + 1)]:
            with self._precision(tokens):
                tokens = layer(tokens)
            total.append(functional.layer_norm(self._patches(tokens), (self.channels,)))
        return torch.stack(total[first:]).mean(0).to(images.dtype).mT.unflatten(2, grid)


@public("torchacos.vision.features")
class FeatureSmoothing(nn.Module):
    """A refinement that averages squared scores among like patches, before ``refine``."""

    def __init__(self, refine: nn.Module) -> None:
        super().__init__()
        self.refine = refine

    def forward(self, scores: Tensor, images: Tensor, features: Tensor) -> Tensor:
        keys = functional.normalize(features.flatten(2), dim=1)
        weights = (product(keys.mT, keys) / _TEMPERATURE).softmax(2)
        smooth = product(weights, scores.square().flatten(2).mT)
        return self.refine(stretch(smooth.view_as(scores)), images, features)

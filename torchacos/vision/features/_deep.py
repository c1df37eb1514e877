"""Features from a frozen DINOv2 network."""

import operator
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._operators.linear import product
from ..._runtime.devices import is_recorded
from ..._runtime.naming import public
from .._images import resize, size_of, size_over, stretch, stretched_rgb

BACKBONE = "facebook/dinov2-small"
_PATCHES = 24 * 24
_IMAGES_AT_ONCE = 8
_TEMPERATURE = 0.17
_LEAST_WEIGHT = 0.1
_MIDDLE = 1 / 12, 8 / 12  # of the network's depth


def _load(backbone: str | PathLike[str], otherwise: str) -> nn.Module:
    """``otherwise`` says what the caller's user can do without one."""
    try:
        from transformers import AutoConfig, Dinov2Model, Dinov2WithRegistersModel
    except ImportError as error:
        raise ImportError(
            "a pretrained backbone needs the transformers package: install torchacos with its "
            f"extra, as in pip install '.[deep]', or {otherwise}"
        ) from error
    try:
        registers = getattr(
            AutoConfig.from_pretrained(str(backbone), trust_remote_code=False),
            "num_register_tokens",
            0,
        )
        kind: Any = Dinov2WithRegistersModel if registers else Dinov2Model
        network, loading = kind.from_pretrained(
            str(backbone), use_safetensors=True, output_loading_info=True
        )
    except (OSError, ValueError, RuntimeError) as error:
        raise OSError(
            f"cannot load the backbone {str(backbone)!r}. If this machine is offline, download "
            f"{BACKBONE} elsewhere and pass its folder as --backbone (backbone= in Python), or "
            f"{otherwise}. The cause: {str(error).splitlines()[0]}"
        ) from error
    if loading["missing_keys"]:
        raise ValueError(f"{str(backbone)!r} lacks DINOv2 weights: pass a model such as {BACKBONE}")
    if not registers and any("register_tokens" in name for name in loading["unexpected_keys"]):
        raise ValueError(f"{str(backbone)!r} has registers, but its config does not say how many")
    return network


class FrozenBackbone(nn.Module):
    """A DINOv2 network, with the statistics of its input."""

    statistics: Tensor

    def __init__(self, backbone: str | PathLike[str], otherwise: str) -> None:
        super().__init__()
        network: Any = _load(backbone, otherwise)
        self.network: Any = network.requires_grad_(False)
        self.channels, self.patch = network.config.hidden_size, network.config.patch_size
        statistics = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])  # ImageNet's
        self.register_buffer("statistics", statistics[..., None, None], persistent=False)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The frozen weights are not stored: they are large, and transformers renames them."""
        state, own = super().state_dict(*args, **kwargs), kwargs.get("prefix", "") + "network."
        for name in [name for name in state if name.startswith(own)]:
            del state[name]
        return state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        state.update(self.network.state_dict(prefix=prefix + "network."))
        super()._load_from_state_dict(state, prefix, *args)

    def _embedded(self, pixels: Tensor) -> Tensor:
        mean, deviation = self.statistics
        return self.network.embeddings(((pixels - mean) / deviation).to(mean.dtype))

    def _patches(self, tokens: Tensor) -> Tensor:
        return tokens[:, 1 + getattr(self.network.config, "num_register_tokens", 0) :]


@public("torchacos.vision.features")
class DeepFeatures(FrozenBackbone):
    """(B, C, H, W) to the last layer's attention keys, (B, channels, h, w) with h·w near 576.

    Keys part objects from backgrounds better than the output tokens do. A key's length is set by
    how like the class token its patch is, since that token describes the main subject.
    """

    def __init__(self, backbone: str | PathLike[str] = BACKBONE) -> None:
        super().__init__(backbone, "use the preset 'objects'")

    def forward(self, images: Tensor) -> Tensor:
        shape = min(max(operator.truediv(*size_of(images)), 1 / 4), 4)
        rows, columns = round((_PATCHES * shape) ** 0.5), round((_PATCHES / shape) ** 0.5)
        small = stretched_rgb(images, (rows * self.patch, columns * self.patch))
        # The position embedding would draw an object into a flat image.
        varied = small.amax((1, 2, 3), keepdim=True).sign()
        if not is_recorded() and len(images) == 0:
            return images.new_zeros(0, self.channels, rows, columns)
        batches = [small] if is_recorded() else small.split(_IMAGES_AT_ONCE)
        keys, likeness = (
            torch.cat(parts).to(images.dtype).mT.unflatten(2, (rows, columns))
            for parts in zip(*map(self._keys, batches), strict=True)
        )
        lengths = (_LEAST_WEIGHT + stretch(likeness)).sqrt()
        return functional.normalize(keys, dim=1) * (lengths * varied)

    def _keys(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """Each patch's key, (B, n, channels), and its cosine with the class token, (B, n, 1)."""
        *layers, last = self.network.encoder.layer
        tokens = self._embedded(pixels)
        for layer in layers:
            tokens = layer(tokens)
        # Releases of transformers differ in what they call this projection.
        modules = last.attention.named_modules()
        key = next(module for name, module in modules if name.endswith(("k_proj", "key")))
        tokens = last.norm1(tokens)
        subject, patches = tokens[:, :1], self._patches(tokens)
        return key(patches), functional.cosine_similarity(patches, subject, dim=2)[..., None]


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
        tokens, layers, total = self._embedded(pixels), self.network.encoder.layer, []
        first, last = (round(share * len(layers)) for share in _MIDDLE)
        for layer in layers[: max(last, first + 1)]:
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

"""DINOv2's vision transformer (Oquab et al., 2023), under the names of its published weights."""

from collections import OrderedDict
from types import SimpleNamespace

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base.naming import public

# Of a config.json, where it is silent.
DEFAULTS = {
    "hidden_size": 768,
    "num_hidden_layers": 12,
    "num_attention_heads": 12,
    "mlp_ratio": 4,
    "hidden_act": "gelu",
    "layer_norm_eps": 1e-6,
    "image_size": 224,
    "patch_size": 14,
    "qkv_bias": True,
    "use_mask_token": True,
    "use_swiglu_ffn": False,
    "num_register_tokens": 0,
}
_PROJECTED = "query", "key", "value"
_GATED_SHARE = 2 / 3  # of the hidden width, in a gated layer
_GATED_MULTIPLE = 8


@public("torchacos.vision.features")
class Dinov2Embeddings(nn.Module):
    """Pixels (B, 3, H, W) to the class token, any registers and the patches, (B, n, channels)."""

    def __init__(self, config: SimpleNamespace) -> None:
        super().__init__()
        width = config.hidden_size
        registers = config.num_register_tokens
        self.side = config.image_size // config.patch_size
        self.cls_token = nn.Parameter(torch.empty(1, 1, width))
        self.mask_token = nn.Parameter(torch.empty(1, width)) if config.use_mask_token else None
        self.register_tokens = nn.Parameter(torch.empty(1, registers, width)) if registers else None
        self.position_embeddings = nn.Parameter(torch.empty(1, 1 + self.side**2, width))
        projection = nn.Conv2d(3, width, config.patch_size, config.patch_size)
        self.patch_embeddings = nn.Sequential(OrderedDict(projection=projection))

    def forward(self, pixels: Tensor) -> Tensor:
        grid = self.patch_embeddings(pixels)
        patches = (grid + self._positions(grid.shape[2:])).flatten(2).mT
        leading = self.cls_token + self.position_embeddings[:, :1]
        if self.register_tokens is not None:
            leading = torch.cat([leading, self.register_tokens], 1)
        return torch.cat([leading.expand(patches.shape[0], -1, -1), patches], 1)

    def _positions(self, size: torch.Size) -> Tensor:
        learned = self.position_embeddings[:, 1:].mT.unflatten(2, (self.side, self.side))
        # The networks with registers were trained with antialiasing.
        smooth = self.register_tokens is not None
        resized = functional.interpolate(learned.float(), size, mode="bicubic", antialias=smooth)
        return resized.to(learned.dtype)


@public("torchacos.vision.features")
class Dinov2Layer(nn.Module):
    """One block, on tokens (B, n, channels)."""

    def __init__(self, config: SimpleNamespace) -> None:
        super().__init__()
        width = config.hidden_size
        self.heads = config.num_attention_heads
        self.norm1 = nn.LayerNorm(width, config.layer_norm_eps)
        inputs = {name: nn.Linear(width, width, config.qkv_bias) for name in _PROJECTED}
        output = nn.ModuleDict({"dense": nn.Linear(width, width)})
        self.attention = nn.ModuleDict({"attention": nn.ModuleDict(inputs), "output": output})
        self.layer_scale1 = LayerScale(width)
        self.norm2 = nn.LayerNorm(width, config.layer_norm_eps)
        hidden = int(width * config.mlp_ratio)
        self.mlp = _gated(width, hidden) if config.use_swiglu_ffn else _plain(width, hidden)
        self.layer_scale2 = LayerScale(width)

    def forward(self, tokens: Tensor) -> Tensor:
        return through_layer(self, tokens, None, self.heads)


@public("torchacos.vision.features")
class LayerScale(nn.Module):
    """A gain for each channel of (..., channels)."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.lambda1 = nn.Parameter(torch.ones(channels))

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens * self.lambda1


@public("torchacos.vision.features")
class SwiGlu(nn.Module):
    """(..., 2·channels) to (..., channels): the first half gates the second."""

    def forward(self, tokens: Tensor) -> Tensor:
        gates, values = tokens.chunk(2, -1)
        return functional.silu(gates) * values


def _plain(width: int, hidden: int) -> nn.Module:
    first = nn.Linear(width, hidden)
    return nn.Sequential(OrderedDict(fc1=first, activation=nn.GELU(), fc2=nn.Linear(hidden, width)))


def _gated(width: int, hidden: int) -> nn.Module:
    hidden = -(-int(hidden * _GATED_SHARE) // _GATED_MULTIPLE) * _GATED_MULTIPLE
    first = nn.Linear(width, 2 * hidden)
    last = nn.Linear(hidden, width)
    return nn.Sequential(OrderedDict(weights_in=first, gate=SwiGlu(), weights_out=last))


def dinov2(config: SimpleNamespace) -> nn.Module:
    """Its users call the layers one by one, so the whole has no ``forward``."""
    layers = nn.ModuleList(Dinov2Layer(config) for _ in range(config.num_hidden_layers))
    parts = {"embeddings": Dinov2Embeddings(config), "encoder": nn.ModuleDict({"layer": layers})}
    # The last norm and the mask token are never used, but stored checksums count them.
    last_norm = nn.LayerNorm(config.hidden_size, config.layer_norm_eps)
    network = nn.ModuleDict(parts | {"layernorm": last_norm})
    vars(network)["config"] = config
    return network


def projections(layer: nn.Module) -> list[nn.Linear]:
    """Query, key, value and output. Older pickles hold transformers' layers, with other names."""
    attention = layer.get_submodule("attention")
    return [module for module in attention.modules() if isinstance(module, nn.Linear)]


def through_layer(layer: nn.Module, tokens: Tensor, real: Tensor | None, heads: int) -> Tensor:
    """What the layer gives if only the ``real`` tokens, (B, n), can be attended to."""
    part = layer.get_submodule
    *inputs, output = projections(layer)
    normed = part("norm1")(tokens)
    query, key, value = (each(normed).unflatten(2, (heads, -1)).transpose(1, 2) for each in inputs)
    mask = None if real is None else real[:, None, None]
    attended = functional.scaled_dot_product_attention(query, key, value, mask)
    tokens = tokens + part("layer_scale1")(output(attended.transpose(1, 2).flatten(2)))
    return tokens + part("layer_scale2")(part("mlp")(part("norm2")(tokens)))

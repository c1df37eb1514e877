"""The small network whose features the ``objects`` preset sketches."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base import migration
from ..._base.naming import public
from ..._base.numerics import without_autocast
from .._mixed import Mixed, stretched_rgb, takes_mixed

_INPUT_SIZE = 128
_LIKE_COLOUR = 0.3  # in units of the centred input


def _block(inputs: int, outputs: int, stride: int = 1, dilation: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, dilation, dilation, bias=False)
    return nn.Sequential(convolution, nn.GroupNorm(4, outputs), nn.ReLU(inplace=True))


def _silent(layer: nn.Conv2d | nn.Linear) -> nn.Module:
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


def _doubled(grid: Tensor) -> Tensor:
    return functional.interpolate(grid, scale_factor=2, mode="bilinear")


@public("torchacos.vision.features")
class SceneAttention(nn.Module):
    """Lets each cell of a square grid ask where else the picture looks like it."""

    def __init__(self, channels: int, side: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.places = nn.Parameter(0.1 * torch.randn(side * side, channels))
        self.norm = nn.LayerNorm(channels)
        self.ask = nn.Linear(channels, 3 * channels)
        self.answer = nn.Sequential(
            nn.Linear(2 * channels, channels), nn.ReLU(), _silent(nn.Linear(channels, channels))
        )

    def forward(self, grid: Tensor) -> Tensor:
        cells = self.norm(grid.flatten(2).mT) + self.places
        queries, keys, values = (
            self.ask(cells).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        )
        attended = (queries * keys.shape[-1] ** -0.5 @ keys.mT).softmax(3) @ values
        change = self.answer(torch.cat([cells, attended.transpose(1, 2).flatten(2)], 2))
        return grid + change.mT.unflatten(2, grid.shape[2:])


def _colour_rarity(colours: Tensor) -> Tensor:
    """How rare each cell's colour is on the four edges and in the middle, (B, 5, 32, 32)."""
    cells = functional.avg_pool2d(colours, 4)
    few = functional.avg_pool2d(colours, 8)
    sides = (
        few[:, :, 0],
        few[:, :, -1],
        few[..., 0],
        few[..., -1],
        few[..., 5:12:2, 5:12:2].flatten(2),
    )
    known = torch.cat(sides, 2) / _LIKE_COLOUR
    own = cells.flatten(2) / _LIKE_COLOUR
    squares = known.square().sum(1)[..., None] + (1 + own.square().sum(1, keepdim=True))
    with without_autocast(colours.device):  # in half precision, this difference can be zero
        likeness = torch.baddbmm(squares, known.mT, own, alpha=-2).reciprocal().square()
    return (likeness.unflatten(1, (5, -1)).mean(2) + 1e-3).log().unflatten(2, cells.shape[2:]) / -4


@public("torchacos.vision.features")
class ObjectFeatures(nn.Module):
    """A U-shaped network from (B, C, H, W) to (B, 16, 32, 32). Its weights follow from ``seed``.

    It also compares each place with the rest of the picture.
    """

    channels = 16

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.fine = nn.Sequential(_block(3, 16, 2), _block(16, 32, 2), _block(32, 32))
            self.middle = nn.Sequential(_block(32, 48, 2), _block(48, 48))
            self.coarse = _block(48, 64, 2)
            self.wide = nn.Sequential(_block(64, 64), _block(64, 64, dilation=2))
            self.context = nn.Conv2d(64, 64, 1)
            self.to_middle = nn.Conv2d(64, 48, 1)
            self.merge_middle = _block(48, 48)
            self.to_fine = nn.Conv2d(48, 32, 1)
            self.merge_fine = _block(32, 32)
            self.head = nn.Conv2d(32, self.channels, 1)
            self.rarity: nn.Module | None = _silent(nn.Conv2d(5, 32, 1))
            self.scene: nn.ModuleList | None = nn.ModuleList(
                [SceneAttention(64, 8, 4), SceneAttention(48, 16, 1)]
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        migration.migrate_state_dict(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        migration.migrate_pickle(self)

    @takes_mixed
    def forward(self, images: Tensor | Mixed) -> Tensor:
        small = stretched_rgb(images, (_INPUT_SIZE, _INPUT_SIZE))
        centred = (4 * (small - small.mean((2, 3), keepdim=True))).to(self.head.weight.dtype)
        scene = self.scene
        fine = self.fine(centred.contiguous(memory_format=torch.channels_last))
        if self.rarity is not None:
            fine = fine + self.rarity(_colour_rarity(centred))
        middle = self.middle(fine)
        coarse = self.coarse(middle)
        coarse = coarse if scene is None else scene[0](coarse)
        coarse = coarse + self.wide(coarse + self.context(coarse.mean((2, 3), keepdim=True)))
        middle = middle + _doubled(self.to_middle(coarse))
        middle = self.merge_middle(middle if scene is None else scene[1](middle))
        fine = self.merge_fine(fine + _doubled(self.to_fine(middle)))
        # Zero padding would draw an object into a flat image.
        varied = small.amax((1, 2, 3), keepdim=True).sign()
        return self.head(fine).tanh().to(images.dtype) * varied

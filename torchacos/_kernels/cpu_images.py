"""The CPU's operators on images (B, C, H, W)."""

from typing import Any

import torch
from torch import Tensor

from .cpu import fresh
from .native import run
from .registry import operator


def _new_grid(images: Tensor, channels: int, side: int) -> Tensor:
    down, across = (-(-size // side) for size in images.shape[2:])
    return images.new_empty(images.shape[0], channels, down, across, dtype=torch.float32)


@operator(
    "patches(Tensor images, int side) -> Tensor",
    lambda images, side: _new_grid(images, side**2, side),
)
def patches(images: Tensor, side: int, out: Tensor) -> None:
    run("patches", [images, out], side)


@operator(
    "sketch_patches(Tensor images, Tensor phi, int side) -> Tensor",
    lambda images, phi, side: _new_grid(images, phi.shape[0], side),
    shared=[1],
)
def sketch_patches(images: Tensor, phi: Tensor, side: int, out: Tensor) -> None:
    run("sketch_patches", [images, phi, out], side)


@operator(
    "resize(Tensor images, SymInt height, SymInt width) -> Tensor",
    lambda images, *size: images.new_empty(*images.shape[:2], *size, dtype=torch.float32),
)
def resize(images: Tensor, height: int, width: int, out: Tensor) -> None:
    channels_last = images.stride(1) == 1 and images.stride(3) == images.shape[1]
    run("resize", [images if images.stride(3) == 1 or channels_last else images.contiguous(), out])


@operator("blur(Tensor images, float sigma) -> Tensor", lambda images, _: fresh(images))
def blur(images: Tensor, sigma: float, out: Tensor) -> None:
    run("blur", [images.contiguous(), out], sigma)


@operator(
    "levels(Tensor unit) -> Tensor", lambda unit: unit.new_empty(unit.shape, dtype=torch.uint8)
)
def levels(unit: Tensor, out: Tensor) -> None:
    run("levels", [unit.contiguous(), out])


@operator(
    "refine(Tensor unit, Tensor guide, Tensor images, Tensor range, float[] settings) -> Tensor",
    lambda unit, _, images, *rest: unit.new_empty(images.shape[0], 1, *images.shape[2:]),
)
def refine(unit: Tensor, guide: Tensor, images: Tensor, *rest: Any) -> None:
    stretch, settings, out = rest
    run("refine", [unit.contiguous(), guide.contiguous(), images, stretch, out], *settings)


@operator(
    "evidence(Tensor tones, Tensor scores, Tensor cues, Tensor first, Tensor second,"
    " float midpoint) -> Tensor",
    lambda tones, *_: fresh(tones),
    shared=[3, 4],
)
def evidence(*arguments: Any) -> None:
    *tensors, midpoint, out = arguments
    run("evidence", [*(tensor.contiguous() for tensor in tensors), out], midpoint)

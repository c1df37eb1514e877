"""Generated pictures, each with the mask of what was planted in it."""

import math

import torch
from torch import Tensor


def woven_scene(height: int = 240, width: int = 320) -> tuple[Tensor, Tensor]:
    """A cloth (3, H, W) with a disc of another weave, and the disc's mask (H, W)."""
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    disc = torch.hypot(y - 0.42 * height, x - 0.63 * width) < 0.15 * height
    cloth = 0.55 + 0.16 * (math.tau * x / 14).sin() + 0.12 * (math.tau * y / 9).sin()
    patch = 0.6 + 0.25 * (math.tau * (x + y) / 8).sin()
    teal, amber = torch.tensor([[0.55, 0.85, 0.95], [1.0, 0.72, 0.4]])[..., None, None]
    return torch.where(disc, patch * amber, cloth * teal), disc


def night_sky(height: int = 240, width: int = 320) -> tuple[Tensor, Tensor]:
    """An infrared frame (3, H, W) of clouds over a horizon, and the mask of its three aircraft."""
    generator = torch.Generator().manual_seed(0)
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    clouds = torch.zeros(height, width)
    for cells in (4, 8, 16):
        noise = torch.randn(1, 1, 2 * cells, cells, generator=generator)
        clouds += (
            torch.nn.functional.interpolate(noise, (height, width), mode="bicubic")[0, 0] / cells
        )
    ground = (y - 0.82 * height - 6 * (x / 40).sin()).div(2).sigmoid()
    places = torch.tensor([[0.22, 0.3], [0.55, 0.74], [0.68, 0.18]])[..., None, None]
    distances = torch.hypot(y - places[:, 0] * height, x - places[:, 1] * width).amin(0)
    aircraft = (-distances.square() / 4).exp()
    grain = 0.006 * torch.randn(height, width, generator=generator)
    frame = 0.25 + 0.3 * (8 * clouds).sigmoid() * (1 - ground) + 0.4 * ground + 0.3 * aircraft
    return (frame + grain).clamp(0, 1).expand(3, -1, -1), aircraft > 0.4


def walker(count: int = 60, height: int = 120, width: int = 160) -> tuple[Tensor, Tensor]:
    """A ball that crosses a cloth while the light changes: frames (T, 3, H, W) and their masks."""
    y = torch.arange(height)[:, None]
    x = torch.arange(width)
    time = torch.linspace(0, 1, count)[:, None, None, None]
    cloth = woven_scene(height, width)[0] * (0.8 + 0.2 * (math.tau * time).sin() * x / width)
    masks = (
        torch.hypot(y - height * (0.5 + 0.2 * (9 * time).sin()), x - width * time) < 0.12 * height
    )
    return torch.tensor([0.85, 0.2, 0.5])[:, None, None].where(masks, cloth), masks


def washers(count: int = 30, side: int = 128, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Tab washers at any place and angle, (N, 3, side, side), and masks: every tenth is cracked."""
    generator = torch.Generator().manual_seed(seed)
    angle, right, down, crack = torch.rand(4, count, 1, 1, 1, generator=generator)
    steps = torch.linspace(-1, 1, side)
    place = torch.complex(steps - 0.3 * (right - 0.5), steps[:, None] - 0.3 * (down - 0.5))
    place = place * torch.exp(1j * math.tau * angle)
    radius = place.abs()
    along = place * torch.exp(1j * (1 + 4 * crack))
    ring = 0.16 - (radius - 0.33).abs()
    tab = torch.minimum(0.11 - place.imag.abs(), 0.2 - (place.real - 0.58).abs())
    metal = (0.5 + side / 2 * ring.maximum(tab)).clamp(0, 1)
    cracked = torch.arange(count).view(-1, 1, 1, 1) % 10 == 9
    masks = cracked & (ring > 0) & (along.real > 0) & (along.imag.abs() < 0.02)
    shade = (0.75 + 0.05 * (30 * radius).sin()).masked_fill(masks, 0.25)
    brass = shade * torch.tensor([1.0, 0.85, 0.5])[:, None, None]
    noise = 0.01 * torch.randn(brass.shape, generator=generator)
    return 0.12 + metal * (brass - 0.12) + noise, masks

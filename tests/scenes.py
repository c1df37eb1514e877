"""Generated pictures with known answers. The demo has its own, which are free to change."""

import math

import torch


def wave(phase, period):
    return (math.tau * phase / period).sin()


def woven_scene(height=240, width=320):
    """A cloth (3, H, W) with a round patch, and its mask. Stored outputs rest on these values."""
    down = torch.arange(height)[:, None].expand(height, width)
    across = torch.arange(width).expand(height, width)
    is_patch = torch.hypot(down - 0.42 * height, across - 0.63 * width) < 0.15 * height
    scene = colour(0.55, 0.85, 0.95) * (0.55 + 0.16 * wave(across, 14) + 0.12 * wave(down, 9))
    patch = colour(1.0, 0.72, 0.4) * (0.6 + 0.25 * wave(across + down, 8))
    scene[:, is_patch] = patch[:, is_patch]
    return scene, is_patch


def colour(*values):
    return torch.tensor(values).view(3, 1, 1)


def walker(count=60, height=120, width=160):
    """A ball that crosses the cloth under a swinging lamp: frames (T, 3, H, W), and masks."""
    cloth, _ = woven_scene(height, width)
    down = torch.arange(height)[:, None]
    across = torch.arange(width)
    frames, masks = [], []
    for time in torch.linspace(0, 1, count):
        row = height * (0.5 + 0.18 * wave(time, 0.75))
        is_ball = torch.hypot(down - row, across - width * time) < 0.12 * height
        light = 0.8 + 0.18 * wave(time, 1) * across / width
        frames.append(torch.where(is_ball, colour(0.9, 0.15, 0.45), cloth * light))
        masks.append(is_ball[None])
    return torch.stack(frames), torch.stack(masks)


def washers(count=30, side=128, seed=0):
    """Washers with a tab, anywhere and at any angle, and masks. Parts 9, 19, ... are cracked."""
    generator = torch.Generator().manual_seed(seed)
    poses = torch.rand(4, count, generator=generator).T
    parts = [_washer(side, *pose, at % 10 == 9) for at, pose in enumerate(poses)]
    images, masks = map(torch.stack, zip(*parts, strict=True))
    return images + 0.01 * torch.randn(images.shape, generator=generator), masks


def _washer(side, turn, right, down, crack_turn, is_cracked):
    steps = torch.linspace(-1, 1, side)
    x = steps[None] - 0.3 * (right - 0.5)
    y = steps[:, None] - 0.3 * (down - 0.5)
    radius = torch.hypot(x, y)
    angle = torch.atan2(y, x) + math.tau * turn
    inside_ring = 0.16 - (radius - 0.33).abs()
    beside_tab = 0.11 - (radius * angle.sin()).abs()
    inside_tab = beside_tab.minimum(0.2 - (radius * angle.cos() - 0.58).abs())
    coverage = (0.5 + side / 2 * inside_ring.maximum(inside_tab)).clamp(0, 1)
    from_crack = angle + 1 + 4 * crack_turn
    is_on_line = (from_crack.cos() > 0) & ((radius * from_crack.sin()).abs() < 0.02)
    is_crack = is_on_line & (inside_ring > 0) & is_cracked
    shade = torch.where(is_crack, 0.25, 0.75 + 0.05 * wave(radius, 0.2))
    ground = torch.tensor(0.12)
    return torch.lerp(ground, shade * colour(0.95, 0.85, 0.55), coverage), is_crack[None]

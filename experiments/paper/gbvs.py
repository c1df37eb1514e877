"""Graph-based visual saliency (Harel, Koch and Perona, NIPS 2006), as a baseline.

Each feature map becomes a Markov chain over its cells that prefers steps between unlike, nearby
cells; its equilibrium is the activation. A second chain concentrates that mass.

Departures from the authors' toolbox: the input is grey, as in Li and Haupt's experiment, so there
are intensity and four orientation channels and no colour; there are two scales; unlikeness is an
absolute difference, not a log ratio; and the first equilibrium is taken in closed form, which
its symmetric weights allow.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchacos._operators.images import blur, resize, size_within

_CELLS = 32 * 24
_CONCENTRATING_STEPS = 2


def _orientation_energy(grey: Tensor) -> Tensor:
    y, x = torch.meshgrid(torch.arange(-4.0, 5), torch.arange(-4.0, 5), indexing="ij")
    angles = torch.arange(4)[:, None, None] * math.pi / 4
    phases = math.tau / 5 * (x * angles.cos() + y * angles.sin())
    gabors = torch.cat([phases.cos(), phases.sin()]) * (-(x**2 + y**2) / 8).exp()
    gabors = gabors - gabors.mean((1, 2), keepdim=True)
    responses = functional.conv2d(functional.pad(grey, (4,) * 4, "replicate"), gabors[:, None])
    return torch.hypot(*responses.chunk(2, 1))


def gbvs(grey: Tensor) -> Tensor:
    """(1, 1, H, W) to a map of about 32×24 cells."""
    grid = size_within(grey, _CELLS)
    levels = [resize(grey, size_within(grey, _CELLS * factor)) for factor in (16, 4)]
    intensity = torch.cat([resize(level, grid) for level in levels], 1)
    orientation = torch.cat([resize(_orientation_energy(level), grid) for level in levels], 1)
    cells = torch.cartesian_prod(*map(torch.arange, grid)).float()
    squares = torch.cdist(cells, cells).square() / max(grid) ** 2
    wide, narrow = (-squares / (2 * 0.15**2)).exp(), (-squares / (2 * 0.06**2)).exp()
    total = torch.zeros(len(cells))
    for channel in (intensity, orientation):
        maps = channel[0].flatten(1)
        activation = ((maps[:, :, None] - maps[:, None]).abs() * wide).sum(2) + 1e-12
        mass = torch.full_like(activation, 1 / len(cells))
        for _ in range(_CONCENTRATING_STEPS):  # steps go to nearby cells of high activation
            mass = activation * ((mass / (activation @ narrow)) @ narrow)
        total += mass.mean(0)
    return blur(total.view(1, 1, *grid), 1.0)

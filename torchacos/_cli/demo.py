"""``torchacos demo``."""

import argparse
import io
import math
from pathlib import Path

import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from torch import Tensor

from .._files import write_atomically
from ..vision import Saliency
from ..vision._images import to_float
from ..vision._metrics import Quality
from ..vision._read import read_picture


def woven_scene(height: int = 240, width: int = 320) -> tuple[Tensor, Tensor]:
    """A cloth (3, H, W) with a disc of another weave, and the disc's mask (H, W)."""
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    disc = torch.hypot(y - 0.42 * height, x - 0.63 * width) < 0.15 * height
    cloth = 0.55 + 0.16 * (math.tau * x / 14).sin() + 0.12 * (math.tau * y / 9).sin()
    patch = 0.6 + 0.25 * (math.tau * (x + y) / 8).sin()
    teal, amber = torch.tensor([[0.55, 0.85, 0.95], [1.0, 0.72, 0.4]])[..., None, None]
    return torch.where(disc, patch * amber, cloth * teal), disc


def _draw(image: Tensor, title: str, presets: tuple[str, ...], path: Path) -> dict[str, Tensor]:
    with torch.inference_mode():
        maps = {name: Saliency.from_preset(name)(image[None])[0, 0] for name in presets}
    figure = Figure((3.2 * (1 + len(maps)), 0.4 + 3.2 * image.shape[1] / image.shape[2]))
    figure.set_layout_engine("constrained")
    panels = {title: image.permute(1, 2, 0), **{f"preset {name}": maps[name] for name in maps}}
    for axes, (name, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels, cmap="inferno", vmin=0, vmax=1)
        axes.set_title(name)
        axes.set_axis_off()
    figure.savefig(content := io.BytesIO(), format="png", dpi=90)
    write_atomically(path, content.getvalue())
    print(f"wrote {path.resolve()}")
    return maps


def run(flags: argparse.Namespace) -> int:
    source = Path(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    photograph = to_float(read_picture(source).pixels)
    _draw(photograph, "Grace Hopper (US Navy)", ("objects", "paper"), flags.out / "photograph.png")
    scene, disc = woven_scene()
    maps = _draw(scene, "generated scene", ("objects", "paper"), flags.out / "scene.png")
    for name, saliency in maps.items():
        quality = Quality()
        quality.add(saliency, disc)
        print(f"{name} finds the scene's planted disc with AUC {quality.summary()['auc']:.3f}")
    return 0

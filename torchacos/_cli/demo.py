"""``torchacos demo``."""

import argparse
import io
import math
import os
import struct
from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path

import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from torch import Tensor

from .._media.reading.frames import Frame
from .._media.reading.pictures import read_picture
from .._media.video import foreign_files, is_our_video, video_writer, write_video
from .._media.writing.files import write_atomically
from .._media.writing.outputs import to_levels, viewable
from .._media.writing.provenance import Stamp, read_stamp, refuse_to_replace, stamped
from ..vision import Foreground, Saliency
from ..vision._images import to_float
from ..vision._metrics import Quality

_FIRST_SIZES = (864, 373), (864, 252)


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
        axes.imshow(pixels.numpy(), cmap="inferno", vmin=0, vmax=1)
        axes.set_title(name)
        axes.set_axis_off()
    figure.savefig(content := io.BytesIO(), format="png", dpi=90)
    write_atomically(path, stamped(content.getvalue(), ".png", Stamp()))
    print(f"wrote {path.resolve()}")
    return maps


def walker(count: int = 60, height: int = 120, width: int = 160) -> tuple[Tensor, Tensor]:
    """A ball that crosses a cloth while the light changes: frames (T, 3, H, W) and their masks."""
    y, x, time = (
        torch.arange(height)[:, None],
        torch.arange(width),
        torch.linspace(0, 1, count)[:, None, None, None],
    )
    cloth = woven_scene(height, width)[0] * (0.8 + 0.2 * (math.tau * time).sin() * x / width)
    masks = (
        torch.hypot(y - height * (0.5 + 0.2 * (9 * time).sin()), x - width * time) < 0.12 * height
    )
    return torch.tensor([0.85, 0.2, 0.5])[:, None, None].where(masks, cloth), masks


def write_film(path: Path) -> None:
    frames, step = walker()[0], Fraction(1, 20)
    pixels = to_levels(frames)
    with video_writer(path, Frame(0, pixels[0], 0 * step, step)) as write:
        for index, each in enumerate(pixels):
            write(viewable(each), Frame(index, each, index * step, step))


def _is_ours(path: Path) -> bool:
    """Release 0.1.0 left its two figures unstamped. They are known by their maker and size."""
    if not path.is_file() or read_stamp(path) is not None:
        return path.is_file()
    start = path.read_bytes()[:80]
    return b"Software\0Matplotlib" in start and struct.unpack(">II", start[16:24]) in _FIRST_SIZES


def run(flags: argparse.Namespace) -> int:
    pictures, film = [flags.out / "photograph.png", flags.out / "scene.png"], flags.out / "ball.mp4"
    foreign, has_video = (
        [path for path in pictures if os.path.lexists(path) and not _is_ours(path)],
        find_spec("av"),
    )
    if has_video:
        foreign += foreign_files(flags.out / "ball", False) + [film] * (
            os.path.lexists(film) and not is_our_video(film)
        )
    refuse_to_replace([] if flags.overwrite else foreign)
    if has_video:
        write_film(film)
        write_video(Foreground(), film, flags.out / "ball", False, torch.device("cpu"), print)
        print(f"wrote {(flags.out / 'ball' / 'overlay.mp4').resolve()}")
    else:
        print("left out the video, which needs torchacos's extra, as in pip install '.[video]'")
    source = Path(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    photograph = to_float(read_picture(source).pixels)
    _draw(photograph, "Grace Hopper (US Navy)", ("objects", "paper"), pictures[0])
    scene, disc = woven_scene()
    for name, saliency in _draw(
        scene, "generated scene", ("objects", "paper"), pictures[1]
    ).items():
        quality = Quality()
        quality.add(saliency, disc)
        print(f"{name} finds the scene's planted disc with AUC {quality.summary()['auc']:.3f}")
    return 0

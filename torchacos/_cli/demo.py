"""``torchacos demo``."""

import argparse
import io
import math
from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path

import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from torch import Tensor

from .._media.reading.containers import Frame
from .._media.reading.pictures import read_picture
from .._media.reading.videos import Video
from .._media.writing.destination import Destination
from .._media.writing.encoder import video_writer
from .._media.writing.naming import Options
from .._media.writing.outputs import encode_png, viewable
from .._media.writing.provenance import Stamp
from .._operators.images import size_of, to_float
from ..vision import Foreground, GreyPatches, Inspector, Saliency
from ..vision._metrics import Quality
from ..vision.video._files import VideoOptions, write_video
from .inspect import inspect_folders

_DEMO = Stamp("demo", "demo", command="demo")
_PRESETS = "objects", "paper"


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


def _draw(
    image: Tensor,
    title: str,
    path: Path,
    destination: Destination,
    presets: tuple[str, ...] = _PRESETS,
) -> dict[str, Tensor]:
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
    destination.write(path, content.getvalue(), _DEMO)
    print(f"wrote {path.resolve()}")
    return maps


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


def write_film(path: Path) -> None:
    frames = walker()[0]
    step = Fraction(1, 20)
    film = [Frame(at, viewable(each), at * step, step) for at, each in enumerate(frames)]
    with video_writer(path, film[0], size_of(frames)) as write:
        for frame in film:
            write(frame)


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


def _inspect_washers(paths: list[Path], destination: Destination) -> None:
    for path, image in zip(paths, washers(len(paths))[0], strict=True):
        destination.write(path, encode_png(viewable(image)), _DEMO)
    # Raw patches are features enough for these, and need no download.
    model = Inspector(GreyPatches(6), pixels=140**2)
    options = Options(destination.folder / "inspection", overwrite=destination.overwrite)
    inspect_folders(model, [paths[0].parent], options)


def _map_film(film: Path, destination: Destination) -> None:
    with destination.writing(film, _DEMO) as partial:
        write_film(partial)
    video = Video(film, Path("ball"))
    folder = film.with_suffix("")
    write_video(Foreground(), video, _DEMO, destination, folder, VideoOptions(), print)
    print(f"wrote {(folder / 'overlay.mp4').resolve()}")


def run(flags: argparse.Namespace) -> int:
    portrait_path = flags.out / "photograph.png"
    scene_path = flags.out / "scene.png"
    sky_path = flags.out / "small-targets.png"
    parts = [flags.out / "washers" / f"{index:02}.png" for index in range(30)]
    film = flags.out / "ball.mp4"
    has_video = find_spec("av") is not None
    paths = [portrait_path, scene_path, sky_path, *parts]
    if has_video:
        paths += [film, *VideoOptions().paths(film.with_suffix(""))]
    with Destination(flags.out, overwrite=flags.overwrite) as destination:
        destination.check((path, _DEMO) for path in paths)
        _inspect_washers(parts, destination)
        if has_video:
            _map_film(film, destination)
        else:
            print("left out the video, which needs torchacos's extra, as in pip install '.[video]'")
        source = Path(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
        portrait = to_float(read_picture(source).pixels)
        _draw(portrait, "Grace Hopper (US Navy)", portrait_path, destination)
        _draw(night_sky()[0], "generated infrared frame", sky_path, destination, ("small-targets",))
        scene, disc = woven_scene()
        maps = _draw(scene, "generated scene", scene_path, destination)
    for name, saliency in maps.items():
        quality = Quality()
        quality.add(saliency, disc)
        print(f"{name} finds the scene's planted disc with AUC {quality.summary()['auc']:.3f}")
    return 0

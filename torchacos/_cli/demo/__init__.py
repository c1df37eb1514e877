"""``torchacos demo``."""

import argparse
import io
from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path

import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from torch import Tensor

from ..._media.reading.containers import Frame
from ..._media.reading.pictures import read_picture
from ..._media.reading.videos import Video
from ..._media.writing.destination import Destination
from ..._media.writing.encoder import video_writer
from ..._media.writing.naming import Options
from ..._media.writing.outputs import encode_png, viewable
from ..._media.writing.provenance import Stamp
from ..._operators.images import size_of, to_float
from ...vision import Foreground, Saliency
from ...vision._metrics import Quality
from ...vision.video._files import VideoOptions, write_video
from ..inspect import inspect_folders
from .gallery import gallery, washer_inspector
from .scenes import walker, washers, woven_scene

_DEMO = Stamp("demo", "demo", command="demo")
_PRESETS = "objects", "paper"


def _draw(image: Tensor, title: str, path: Path, destination: Destination) -> dict[str, Tensor]:
    with torch.inference_mode():
        maps = {name: Saliency.from_preset(name)(image[None])[0, 0] for name in _PRESETS}
    figure = Figure((3.2 * (1 + len(maps)), 0.4 + 3.2 * image.shape[1] / image.shape[2]))
    figure.set_layout_engine("constrained")
    panels = {title: image.permute(1, 2, 0), **{f"preset {name}": maps[name] for name in maps}}
    for axes, (name, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels.numpy(), cmap="inferno", vmin=0, vmax=1)
        axes.set_title(name)
        axes.set_axis_off()
    _save(figure, path, destination)
    print(f"wrote {path.resolve()}")
    return maps


def _save(figure: Figure, path: Path, destination: Destination) -> None:
    figure.savefig(content := io.BytesIO(), format="png", dpi=100)
    destination.write(path, content.getvalue(), _DEMO)


def write_film(path: Path) -> None:
    frames = walker()[0]
    step = Fraction(1, 20)
    film = [Frame(at, viewable(each), at * step, step) for at, each in enumerate(frames)]
    with video_writer(path, film[0], size_of(frames)) as write:
        for frame in film:
            write(frame)


def _inspect_washers(paths: list[Path], destination: Destination) -> None:
    for path, image in zip(paths, washers(len(paths))[0], strict=True):
        destination.write(path, encode_png(viewable(image)), _DEMO)
    options = Options(destination.folder / "inspection", overwrite=destination.overwrite)
    inspect_folders(washer_inspector(), [paths[0].parent], options)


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
    gallery_path = flags.out / "torchacos.png"
    parts = [flags.out / "washers" / f"{index:02}.png" for index in range(30)]
    film = flags.out / "ball.mp4"
    has_video = find_spec("av") is not None
    paths = [portrait_path, scene_path, gallery_path, *parts]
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
        scene, disc = woven_scene()
        maps = _draw(scene, "generated scene", scene_path, destination)
        for name, saliency in maps.items():
            quality = Quality()
            quality.add(saliency, disc)
            print(f"{name} finds the scene's planted disc with AUC {quality.summary()['auc']:.3f}")
        _save(gallery(), gallery_path, destination)
    print(f"look at this one first: {gallery_path.resolve()}")
    return 0

"""The README's picture: the demo's generated inputs, each above its map."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchacos._cli.demo import night_sky, walker, washers, woven_scene
from torchacos.vision import Foreground, GreyPatches, Inspector, Saliency

from .common import run


@torch.no_grad()
def main(out: Path = Path("docs/demo.png")) -> None:
    cloth, parts, frames = woven_scene()[0], washers()[0], walker()[0]
    inspector = Inspector(GreyPatches(6), pixels=140**2)
    panels = {
        "small-targets": (night_sky()[0], Saliency.from_preset("small-targets")),
        "objects": (cloth, Saliency.from_preset("objects")),
        "Inspector, fitted on 30 parts": (parts[9], inspector.fit(parts)),
        "Foreground, fitted on 60 frames": (frames[25], Foreground().fit(frames)),
    }
    figure = Figure((11.2, 4.8), layout="constrained")
    widths = [image.shape[2] / image.shape[1] for image, _ in panels.values()]
    columns = figure.subplots(2, len(panels), width_ratios=widths).T
    for (above, below), (title, (image, model)) in zip(columns, panels.items(), strict=True):
        above.imshow(image.clamp(0, 1).permute(1, 2, 0))
        above.set_title(title, fontsize=11)
        below.imshow(model(image[None])[0, 0], cmap="inferno", vmin=0, vmax=1)
    for axes in figure.axes:
        axes.set_axis_off()
    figure.savefig(out, dpi=90)


if __name__ == "__main__":
    run(main)

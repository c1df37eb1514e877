"""Copy the features of a run of configs/objects.yaml into the package."""

from pathlib import Path

import torch

from torchacos.vision import Saliency

from .common import run


def main(checkpoint: Path, out: Path = Path("torchacos/vision/weights/objects.pt")) -> None:
    """Write the weights that the ``objects`` preset loads."""
    torch.save(dict(Saliency.from_checkpoint(checkpoint).features.state_dict()), out)
    print(f"wrote {out}, {out.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    run(main)

"""What `objects-hq` marks where there is no object, with and without the stretch of its logits."""

from pathlib import Path

import torch
from tqdm import tqdm

from torchacos.vision import Saliency
from torchacos.vision.features._enlargement import NO_STRETCH

from ..common import print_table, run
from ..images import empty_strips, load_pairs


@torch.no_grad()
def main(folder: Path, count: int = 200, least_side: int = 100) -> None:
    """Each image in a folder with images/ and masks/ gives the largest strip beside its objects."""
    crops = empty_strips(load_pairs(folder, count), least_side)
    preset = Saliency.from_preset("objects-hq")
    unstretched = Saliency.from_preset("objects-hq")
    unstretched.refinement.least_peak.fill_(NO_STRETCH)
    rows = []
    for name, model in {"the preset": preset, "without the stretch": unstretched}.items():
        marked = torch.stack([(model([crop])[0] >= 0.5).float().mean() for crop in tqdm(crops)])
        rows.append([name, len(crops), (marked == 0).float().mean().item(), marked.mean().item()])
    print_table(["model", "crops", "share that is blank", "share of pixels marked"], rows)


if __name__ == "__main__":
    run(main)

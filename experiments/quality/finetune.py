"""``torchacos finetune`` on a few labels, with each of its heads and with plain PCA."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchacos.training import _finetune as finetune
from torchacos.training._image_data import LabelledImages
from torchacos.vision import MaskFolder

from ..common import print_table, run
from .heads import HEADS, with_head

CPU = torch.device("cpu")


class Remembered(nn.Module):
    """Computes a test image's features once for all the heads and draws."""

    def __init__(self, features: nn.Module, known: dict[object, Tensor]) -> None:
        super().__init__()
        self.features, self.known = features, known

    def forward(self, images: Tensor) -> Tensor:
        key = self.features.cell, self.features.shallow, images.shape, images.double().sum().item()
        if key not in self.known:
            self.known[key] = self.features(images).half()
        return self.known[key].float()


def main(
    train: Path,
    test: Path | None = None,
    labels: tuple[int, ...] = (20,),
    draws: tuple[int, ...] = (0, 1, 2),
    heads: tuple[str, ...] = HEADS,
    steps: int | None = None,
    cell: float | None = None,
    out: Path | None = None,
) -> None:
    """Each head starts untrained. With no ``test``, up to 110 more images of ``train`` are scored.

    As in the command, a fifth of the labels are held out until the last steps. ``out`` is a folder
    for the models.
    """
    folder, scores, known = MaskFolder(train), defaultdict(list), {}
    for count, draw in ((count, draw) for count in labels for draw in draws):
        order = np.random.RandomState(draw).permutation(len(folder)).tolist()
        chosen = LabelledImages(folder, order[:count], labelled=True)
        tested = LabelledImages(folder, order[count : count + 110], labelled=True)
        if test is not None:
            tested = LabelledImages(other := MaskFolder(test), range(len(other)), labelled=True)
        surveys = [finetune.survey(*pair) for pair in chosen]
        own, held = (
            LabelledImages(chosen, each, True) for each in finetune.hold_out(surveys, draw)
        )
        scale = cell or finetune.choose_cell(surveys)
        data, features = finetune.views_of(own, held, scale, draw), defaultdict(dict)
        for head in heads:
            kind = "convolution" if head == "convolution" else "subspaces"
            task = finetune.new_task(scale, False, None, draw, kind)
            if head == "pca":
                with_head(task.model, head)
            task.kept_features = features[kind]
            finetune.fit(task, data, steps, CPU)
            if scale is not None:
                finetune.fit_further(task, data, held, steps, CPU)
            if out is not None:
                task.model.save_pretrained(out / f"{head}-{count}-{draw}")
            task.model.features = Remembered(task.model.features, known)
            figures = finetune.score(task.model, tested, CPU).figures
            scores[len(chosen), head].append(figures["max_f"])
            print(
                f"\n{len(chosen)} labels, draw {draw}, cell {scale}, {head}: {figures}", flush=True
            )
    rows = [[*key, np.mean(own), *own] for key, own in scores.items()]
    print_table(["labels", "head", "max F", *(f"draw {draw}" for draw in draws)], rows)


if __name__ == "__main__":
    run(main)

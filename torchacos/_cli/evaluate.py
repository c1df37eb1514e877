"""``torchacos evaluate``."""

import argparse

import torch
from tqdm import tqdm

from .._media.notices import report
from .._media.reading.pictures import read_picture
from ..vision import MaskFolder
from ..vision._metrics import Quality
from ..vision.saliency._files import analyse_pictures, in_batches, prepared
from .model import choose_device, load_model


def run(flags: argparse.Namespace) -> int:
    device = choose_device(flags.device)
    dataset = MaskFolder(flags.folder, max_pixels=flags.max_pixels)
    model = load_model(flags).to(device)
    quality = Quality()
    scored = 0
    empty = 0
    with tqdm(total=len(dataset), unit=" images") as bar, torch.inference_mode():
        for indices in in_batches(dataset.images, flags.batch_size, device):
            pictures = []
            masks = []
            for index in indices:
                try:
                    picture = read_picture(source := dataset.images[index], flags.max_pixels)
                    masks.append(dataset.target_for(index, picture.pixels))
                    pictures.append(prepared(picture, source, model))
                except ValueError as error:
                    report(str(error))
            for place, (saliency,) in analyse_pictures(
                model, pictures, device, lambda result: [result.maps]
            ):
                quality.add(saliency, masks[place])
                scored = scored + 1
                empty = empty + (not (masks[place] > 0).any())
            bar.update(len(indices))
    if scored == empty:
        raise ValueError(f"nothing to score: no image in {flags.folder} has a non-empty mask")
    if empty:
        report(f"empty masks count in MAE alone, and there are {empty}")
    figures = " ".join(f"{name}={value:.4f}" for name, value in quality.summary().items())
    print(f"images={scored} {figures}")
    return int(scored < len(dataset))

"""Photographs from a folder, or generated stand-ins for them."""

import itertools
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchacos._media.reading.containers import decode
from torchacos._media.reading.listing import list_images
from torchacos._media.reading.pictures import read_picture
from torchacos._operators.images import resize, stretch, to_float, to_grey
from torchacos.vision import MaskFolder


def generated(count: int, size: tuple[int, int] = (300, 400)) -> list[tuple[Tensor, Tensor]]:
    """Clouds with a photograph's falling spectrum and a rough ellipse: uint8 RGB, and its mask."""
    generator = torch.Generator().manual_seed(0)
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in size), indexing="ij")
    frequency = torch.hypot(torch.fft.fftfreq(size[0])[:, None], torch.fft.rfftfreq(size[1]))

    def clouds(slope: float) -> Tensor:
        noise = torch.fft.rfft2(torch.randn(size, generator=generator))
        field = torch.fft.irfft2(noise / (frequency + 0.003) ** slope, size)
        return stretch(field[None, None])[0] * (
            0.4 + 0.6 * torch.rand(3, 1, 1, generator=generator)
        )

    pairs = []
    for _ in range(count):
        down, across, height, width = torch.rand(4, generator=generator) * 0.4 - 0.2
        mask = torch.hypot((y - down) / (0.45 + height), (x - across) / (0.4 + width)) < 1
        pairs.append(((255 * clouds(1.0).where(mask, clouds(1.6))).to(torch.uint8), mask[None]))
    return pairs


def load_pairs(folder: Path | None, count: int) -> list[tuple[Tensor, Tensor | None]]:
    """Up to ``count`` images with their masks, if the folder has images/ and masks/."""
    if folder is None:
        return list(generated(count))
    if (folder / "masks").is_dir():
        dataset = MaskFolder(folder)
        return [dataset[index] for index in range(min(count, len(dataset)))]
    pairs = [(read_picture(path).over(1), None) for path in list(list_images(folder))[:count]]
    if not pairs:
        raise SystemExit(f"found no images in {folder}")
    return pairs


def empty_strips(pairs: list[tuple[Tensor, Tensor]], least_side: int) -> list[Tensor]:
    """A strip with no subject from each image that has one so large."""
    strips = (_without_subjects(image, mask) for image, mask in pairs)
    return [strip for strip in strips if min(strip.shape[1:]) >= least_side]


def _without_subjects(image: Tensor, mask: Tensor, margin: int = 8) -> Tensor:
    """The largest strip beside all that the mask marks."""
    rows, columns = mask[0].nonzero().T
    strips = [
        image[:, : max(rows.min() - margin, 0)],
        image[:, rows.max() + margin + 1 :],
        image[:, :, : max(columns.min() - margin, 0)],
        image[:, :, columns.max() + margin + 1 :],
    ]
    return max(strips, key=Tensor.numel)


def grey_batch(folder: Path | None, count: int) -> Tensor:
    """(count, 1, 300, 400), with portraits turned on their side."""
    greys = (to_grey(to_float(image[None])) for image, _ in load_pairs(folder, count))
    return torch.cat([resize(x.mT if x.shape[2] > x.shape[3] else x, (300, 400)) for x in greys])


def columns_of(source: Path, most: int = 200) -> np.ndarray:
    """A folder's grey pictures as columns in [0, 1], or a video's first frames at 160 × 120."""
    if source.is_dir():
        pictures = [Image.open(path).convert("L") for path in sorted(source.iterdir())[:most]]
    else:
        frames = itertools.islice(decode(source, print), most)
        pictures = [Image.fromarray(each.values).convert("L").resize((160, 120)) for each in frames]
    return np.stack([np.array(each).ravel() for each in pictures], 1) / 255

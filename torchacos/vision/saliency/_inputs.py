"""Single images, and lists of them, as a saliency model takes them."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ..._base.checks import as_tensor
from ..._base.numerics import largest_sizes
from ..._base.runtime import can_look
from ..._media.reading import pictures
from ..._operators.images import as_images, from_pillow, size_of, to_float
from ._borders import Prepared
from ._regions import as_valid
from ._results import Region

Picture = Tensor | np.ndarray | Image.Image | str | PathLike[str]


def is_one_image(value: Any, bands: int | None) -> bool:
    if isinstance(value, (Image.Image, str, PathLike)):
        return True
    return getattr(value, "ndim", 0) == 3 and value.shape[0] in (1, 3, bands)


def as_file_picture(image: Picture) -> pictures.Picture:
    """As the command would read it from a file."""
    if isinstance(image, (str, PathLike)):
        return pictures.read_picture(Path(image).expanduser())
    if isinstance(image, Image.Image):
        return pictures.picture_of(pictures.raster_of(ImageOps.exif_transpose(image)))
    pixels = as_images(as_tensor("image", image)[None])[0].cpu()
    return pictures.Picture(pixels if pixels.dtype == torch.uint8 else to_float(pixels).float())


def as_regions(
    images: Sequence[Picture],
    valid: Any,
    bands: int | None,
    device: torch.device | None,
    files: Mapping[int, Prepared],
) -> list[Region]:
    """Each image as a batch of one on the model's device, with its entry of ``valid``.

    ``files`` has the images that were given as paths, by their places.
    """
    masks = [None] * len(images) if valid is None else valid
    if not isinstance(masks, (list, tuple)) or len(masks) != len(images):
        raise ValueError(
            f"for a list of {len(images)} images, valid must be a list of as many: a boolean "
            "(H, W) for each, or None where all of an image counts"
        )
    regions = []
    for place, (image, mask) in enumerate(zip(images, masks, strict=True)):
        name = f"images[{place}]"
        if place in files:
            pixels, in_file, _ = files[place]
            if in_file is not None:
                own = as_valid(mask, pixels[None])
                mask = in_file if own is None else own & in_file
        elif isinstance(image, Image.Image):
            pixels = from_pillow(ImageOps.exif_transpose(image))
        else:
            pixels = as_tensor(name, image)
        if not is_one_image(pixels, bands):
            raise ValueError(
                f"expected {name} of shape (1 or 3, H, W), got {tuple(pixels.shape)}: "
                f"{_remedy(pixels)}"
            )
        batch = as_images(pixels[None], bands).to(device or pixels.device)
        region = Region(batch, as_valid(mask, batch))
        if can_look(batch):
            _check_values(region, name)
        regions.append(region)
    return regions


def _check_values(region: Region, name: str) -> None:
    """Here an image's place in the list is still known."""
    images, valid = region
    if valid is not None and not valid.any():
        raise ValueError(f"{name} has no valid pixel")
    if (
        valid is None
        and images.is_floating_point()
        and not largest_sizes(images, (1, 2, 3)).isfinite()
    ):
        raise ValueError(f"NaN or infinity in {name}: leave those pixels out with valid=")


def places_by_size(regions: Sequence[Region]) -> list[list[int]]:
    """Which images can share a tensor. One that has ``valid`` stays by itself."""
    alike: dict[object, list[int]] = {}
    for place, (images, valid) in enumerate(regions):
        key = (size_of(images), len(images[0]), images.dtype) if valid is None else place
        alike.setdefault(key, []).append(place)
    return list(alike.values())


def stack(regions: Sequence[Region]) -> Region:
    if len(regions) == 1:
        return regions[0]
    images = [region.images for region in regions]
    if images[0].stride(1) != 1:
        return Region(torch.cat(images))
    # Decoded pictures have their channels last, and reordering them takes as long as the solve.
    return Region(torch.cat([image.movedim(1, 3) for image in images]).movedim(3, 1))


def _remedy(pixels: Tensor) -> str:
    if pixels.ndim == 2:
        return "give a grey image its channel, as in image[None]"
    if pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4):
        return "it looks channels-last, so pass image[..., :3].swapaxes(0, 2).swapaxes(1, 2)"
    if pixels.ndim == 3 and len(pixels) in (2, 4):
        return "drop the alpha channel with image[:-1]"
    return "each item of a list is one image, and a batch needs no list"

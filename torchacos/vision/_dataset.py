"""A folder of images with masks."""

from collections import defaultdict
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset

from .._base.limits import MAX_PIXELS
from .._base.naming import public
from .._media.reading.listing import list_images, without_outputs
from .._media.reading.masks import read_target
from .._media.reading.pictures import read_picture
from .._operators.images import mirrored_in


@public("torchacos.vision")
class MaskFolder(VisionDataset):
    """Pairs from ``root/images/STEM.*`` and ``root/masks/STEM.*``, sub-folders included.

    An item is an image (1 or 3, H, W), uint8 or float in [0, 1], and a boolean mask (1, H, W),
    which is true where the file is above half of its peak, or in a mask of labels, above 0. A void
    label and a trimap's band are false. With ``labelled=False`` no masks are read, and the second
    part of an item is ``None``.

    The transforms are torchvision's. Unless ``transform`` or ``target_transform`` is given, the two
    are a ``tv_tensors.Image`` and a ``tv_tensors.Mask``, which ``v2`` transforms change together.

    Example:
        >>> dataset = MaskFolder(getfixture("mask_folder"))  # a folder with images/ and masks/
        >>> image, mask = dataset[0]
        >>> image.shape, mask.shape
        (torch.Size([3, 60, 80]), torch.Size([1, 60, 80]))
    """

    def __init__(
        self,
        root: str | PathLike[str],
        transforms: Callable[..., Any] | None = None,
        transform: Callable[..., Any] | None = None,
        target_transform: Callable[..., Any] | None = None,
        *,
        labelled: bool = True,
        max_pixels: int = MAX_PIXELS,
    ) -> None:
        super().__init__(str(root), transforms, transform, target_transform)
        self.labelled = labelled
        self.max_pixels = max_pixels
        self._folder = Path(self.root)
        for name in ("images", "masks")[: 1 + labelled]:
            if not (self._folder / name).is_dir():
                raise ValueError(f"{root} has no folder {name}/: expected images/ beside masks/")
        images = self._folder / "images"
        self.images = without_outputs(list_images(images), images)
        if not self.images:
            raise ValueError(f"{self._folder / 'images'} holds no images")
        self._masks = defaultdict(list)
        for path in list_images(self._folder / "masks") if labelled else ():
            self._masks[path.relative_to(self._folder / "masks").with_suffix("")].append(path)

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        image = self.image_for(index)
        mask = self.mask_for(index, image) if self.labelled else None
        if self.transform is None and self.target_transform is None:
            image = tv_tensors.Image(image)
            mask = None if mask is None else tv_tensors.Mask(mask)
        return (image, mask) if self.transforms is None else self.transforms(image, mask)

    def image_for(self, index: int) -> Tensor:
        """An item's image, before any transform."""
        picture = read_picture(self.images[index], self.max_pixels)
        image = picture.over(1)
        return image if picture.valid is None else mirrored_in(image[None], picture.valid[None])[0]

    def mask_for(self, index: int, image: Tensor) -> Tensor:
        """An item's mask, checked against the size of its ``image``."""
        return self.target_for(index, image) > 0

    def target_for(self, index: int, image: Tensor) -> Tensor:
        """The same as floats: 1 for the subject, 0 for the background, and −1 where it is void."""
        source = self.images[index]
        name = source.relative_to(self._folder / "images")
        paths = self._masks.get(name.with_suffix(""), [])
        if not paths:
            raise ValueError(
                f"{source}: no mask {self._folder / 'masks' / name.with_suffix('.png')}"
            )
        if len(paths) > 1:
            raise ValueError(f"{source}: several masks, {' and '.join(map(str, paths))}: keep one")
        mask = read_target(paths[0], self.max_pixels)
        if mask.shape[1:] != image.shape[1:]:
            raise ValueError(
                f"{paths[0]}: expected a mask of {image.shape[2]} × {image.shape[1]} like its "
                f"image, got {mask.shape[2]} × {mask.shape[1]}"
            )
        return mask

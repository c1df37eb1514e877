"""Images as matrices whose columns are patches, and choices of those columns."""

import sys
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from ..._base.checks import as_tensor, check_count
from ..._base.draws import device_constants
from ..._base.internals import flattened, unflattened
from ..._base.naming import public
from ..._base.numerics import parts_of
from ..._base.runtime import as_fx_leaf, is_fx_proxy
from ..._kernels import accelerated, cpu, cuda
from ..._operators.images import (
    as_images,
    from_pillow,
    resize,
    size_of,
    size_within,
    to_float,
    to_grey,
)
from ..._operators.linear import product


def pad_to_patches(images: Tensor, size: int) -> Tensor:
    """Repeat the last rows and columns of (B, C, H, W) until whole patches cover it."""
    below, right = (-side % size for side in size_of(images))
    return functional.pad(images, (0, right, 0, below), "replicate") if below or right else images


def patch_grid(images: Tensor, size: int) -> Tensor:
    """(B, C, H, W) to (B, C·size², rows, columns), ordered as by ``unfold``."""
    tiles = pad_to_patches(images, size).unflatten(3, (-1, size)).unflatten(2, (-1, size))
    return tiles.permute(0, 1, 3, 5, 2, 4).flatten(1, 3)


@accelerated(cpu=cpu.images.grey_patch_grid)
def grey_patch_grid(images: Tensor, size: int) -> Tensor:
    """(B, 1 or 3, H, W) of any type of image to floats (B, size², rows, columns)."""
    return patch_grid(to_grey(to_float(images)), size)


@accelerated(cpu=cpu.images.sketch_patches, cuda=cuda.images.sketch_patches)
def sketch_patches(images: Tensor, phi: Tensor, size: int) -> Tensor:
    """Φ times every grey patch, (B, m, rows, columns)."""
    grid = grey_patch_grid(images, size)
    return product(phi, grid.flatten(2)).unflatten(2, grid.shape[2:])


def _images_among(leaves: list[Any]) -> list[int]:
    """Those that torchvision has marked as images; or else the first picture that is no target."""
    kinds: Any = sys.modules.get("torchvision.tv_tensors")
    marked, targets = ((kinds.Image, kinds.Video), kinds.TVTensor) if kinds else ((), ())
    pictures = [
        at
        for at, leaf in enumerate(leaves)
        if isinstance(leaf, (Tensor, np.ndarray, Image.Image)) and not isinstance(leaf, targets)
    ]
    return [at for at, leaf in enumerate(leaves) if isinstance(leaf, marked)] or pictures[:1]


@public("torchacos.vision")
class ToPatchMatrix(nn.Module):
    """A transform from an image to the matrix of its patches, in reading order.

    It takes a PIL image or a tensor (..., C, H, W) and gives floats (..., size², n2), where
    n2 = ⌈H/size⌉·⌈W/size⌉: edges are padded, not dropped. With ``grey=False`` a patch keeps its
    channels and has C·size² rows.

    As a ``v2`` transform does, it also takes an image with its targets, or a dict of them, and
    leaves the targets as they are.

    Example:
        >>> import torch
        >>> from torchacos.vision import ToPatchMatrix
        >>> ToPatchMatrix(10)(torch.zeros(3, 295, 400, dtype=torch.uint8)).shape
        torch.Size([100, 1200])
    """

    def __init__(self, size: int = 10, *, grey: bool = True) -> None:
        super().__init__()
        self.size = check_count("size", size)
        self.grey = grey

    def forward(self, image: Any, *targets: Any) -> Any:
        if is_fx_proxy(image):
            return as_fx_leaf(self, image, *targets)
        leaves, structure = flattened((image, *targets) if targets else image)
        places = _images_among(leaves) or [0]
        changed = [self._matrix(leaf) if at in places else leaf for at, leaf in enumerate(leaves)]
        return unflattened(changed, structure)

    def _matrix(self, image: Tensor | Image.Image) -> Tensor:
        pixels = from_pillow(image) if isinstance(image, Image.Image) else as_tensor("image", image)
        pixels = pixels[None] if pixels.ndim == 2 else pixels
        shape = tuple(pixels.shape)
        if len(shape) < 3 or 0 in shape[-3:] or (self.grey and shape[-3] not in (1, 3)):
            raise ValueError(
                f"expected an image of shape (..., 1 or 3, H, W), got {shape}: if it is "
                "channels-last, pass image.movedim(-1, -3)"
            )
        images = pixels.reshape(-1, *shape[-3:])
        grid = (
            grey_patch_grid(images, self.size)
            if self.grey
            else patch_grid(to_float(images), self.size)
        )
        return grid.reshape(*shape[:-3], grid.shape[1], grid.shape[2] * grid.shape[3])

    def extra_repr(self) -> str:
        return f"{self.size}, grey={self.grey}"


@public("torchacos.vision")
class GreyPatches(nn.Module):
    """The paper's features: (B, C, H, W) to grey patches, (B, size², ⌈H/size⌉, ⌈W/size⌉).

    An image with more than about ``max_patches`` is reduced first.

    Example:
        >>> import torch
        >>> from torchacos.vision import GreyPatches
        >>> GreyPatches(10)(torch.zeros(2, 3, 300, 400)).shape
        torch.Size([2, 100, 30, 40])
    """

    def __init__(self, size: int = 10, *, max_patches: int | None = None) -> None:
        super().__init__()
        self.size = check_count("size", size)
        self.max_patches = None if max_patches is None else check_count("max_patches", max_patches)

    def forward(self, images: Tensor) -> Tensor:
        if is_fx_proxy(images):
            return as_fx_leaf(self, images)
        return patch_grid(self._grey(images), self.size)

    def _reduces(self, images: Tensor) -> bool:
        height, width = size_of(images)
        return self.max_patches is not None and height * width > self.max_patches * self.size**2

    def _grey(self, images: Tensor) -> Tensor:
        grey = to_grey(images)
        if self.max_patches is None or not self._reduces(images):
            return grey
        rows, columns = size_within(grey, self.max_patches * self.size**2)
        return resize(grey, (rows + -rows % self.size, columns + -columns % self.size))

    def sketched(self, images: Tensor, phi: Tensor) -> list[Tensor] | None:
        """Φ times every patch, [(B, m, rows, columns)], without forming the patches."""
        if type(self).forward is not GreyPatches.forward or phi.shape[1] != self.size**2:
            return None
        images = as_images(images)
        if self._reduces(images) or images.dtype != torch.uint8:
            images = self._grey(to_float(images)) if self._reduces(images) else to_float(images)
        return [sketch_patches(images, phi, self.size)]

    def enlarged(self, unit: Tensor, height: int, width: int) -> Tensor:
        """From a value for each patch to one for each pixel. The last patches may overhang."""
        covered = [side * self.size for side in size_of(unit)]
        if covered[0] >= height and covered[1] >= width:
            return resize(unit, covered)[..., :height, :width].contiguous()
        return resize(unit, (height, width))

    def extra_repr(self) -> str:
        return f"{self.size}, max_patches={self.max_patches}"


@device_constants
def border_indices(rows: int, columns: int, width: int) -> tuple[np.ndarray]:
    inside = np.zeros((rows, columns), dtype=bool)
    inside[width:-width, width:-width] = True
    return (np.flatnonzero(~inside),)


def border_columns(rows: int, columns: int, width: int = 1) -> Tensor:
    """The indices (n,) of a grid's outer ``width`` cells, for a detector's ``columns``.

    Example:
        >>> from torchacos.vision import border_columns
        >>> border_columns(3, 3).tolist()
        [0, 1, 2, 3, 5, 6, 7, 8]
    """
    sizes = check_count("rows", rows), check_count("columns", columns), check_count("width", width)
    return border_indices(torch.device("cpu"), torch.int64, *sizes)[0].clone()


def tile_groups(rows: int, columns: int, size: int) -> Tensor:
    """Labels (rows·columns,) that cut a grid into square tiles, for a detector's ``groups``.

    Example:
        >>> from torchacos.vision import tile_groups
        >>> tile_groups(2, 4, 2).tolist()
        [0, 0, 1, 1, 0, 0, 1, 1]
    """
    down = torch.arange(check_count("rows", rows)) // check_count("size", size)
    across = torch.arange(check_count("columns", columns)) // size
    return (down[:, None] * parts_of(columns, size) + across).flatten()

"""Images and video as matrices: saliency, foreground, a transform, a dataset and a layer."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._attention import OutlierAttention
from .features._patches import GreyPatches, ToPatchMatrix, border_columns, tile_groups
from ._refine import EdgeAware
from ._regions import SaliencyResult
from ._saliency import Saliency
from .video._foreground import Foreground

__all__ = [
    "EdgeAware",
    "Foreground",
    "GreyPatches",
    "MaskFolder",
    "OutlierAttention",
    "Saliency",
    "SaliencyResult",
    "ToPatchMatrix",
    "border_columns",
    "tile_groups",
]

if _TYPE_CHECKING:
    from .._media.dataset import MaskFolder
else:

    def __getattr__(name: str) -> object:
        # A released name, though it reads files and so lives a layer up.
        if name != "MaskFolder":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _import_module("torchacos._media.dataset").MaskFolder

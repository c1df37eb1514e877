"""Images and video as matrices: saliency, inspection, foreground and a layer."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._attention import OutlierAttention
from ._refine import EdgeAware
from ._regions import SaliencyResult
from ._saliency import Saliency
from .features._patches import GreyPatches, ToPatchMatrix, border_columns, tile_groups
from .inspection._inspector import Inspector
from .video._foreground import Foreground
from .video._judge import FrameJudge as FrameJudge  # for pickles alone

__all__ = [
    "EdgeAware",
    "Foreground",
    "GreyPatches",
    "Inspector",
    "MaskFolder",
    "OutlierAttention",
    "Saliency",
    "SaliencyResult",
    "ToPatchMatrix",
    "border_columns",
    "tile_groups",
]

if _TYPE_CHECKING:
    from .._media.reading.dataset import MaskFolder
else:

    def __getattr__(name: str) -> object:
        # A released name, though it reads files and so lives a layer up.
        if name != "MaskFolder":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from .._media.reading.dataset import MaskFolder

        return MaskFolder

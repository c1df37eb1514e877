"""Images as matrices: saliency maps, a transform, a dataset and an attention layer."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._attention import OutlierAttention
from ._patches import GreyPatches, ToPatchMatrix, border_columns, tile_groups
from ._refine import EdgeAware
from ._saliency import Saliency, SaliencyResult

__all__ = [
    "EdgeAware",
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
    from ._dataset import MaskFolder
else:

    def __getattr__(name: str) -> object:
        # torchvision takes seconds to import, and nothing else here needs it.
        if name != "MaskFolder":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ._dataset import MaskFolder

        return MaskFolder

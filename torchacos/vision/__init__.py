"""Images and video as matrices: saliency, inspection, foreground and layers."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from .features._patches import GreyPatches, ToPatchMatrix, border_columns, tile_groups
from .inspection._inspector import Inspector
from .layers._attach import attach, detach, valid_places
from .layers._attached import Attached as Attached  # for pickles alone
from .layers._attached import AttachedHook as AttachedHook
from .layers._attention import OutlierAttention
from .layers._filter import FeatureSplit, LowRankFilter
from .layers._hosts import BatchWitness as BatchWitness  # for pickles alone
from .layers._pretrained import load_attached
from .saliency._model import Saliency
from .saliency._refine import EdgeAware
from .saliency._results import SaliencyResult
from .video._foreground import Foreground
from .video._format_two import FormatTwoJudge as FormatTwoJudge  # for pickles alone
from .video._judge import FrameJudge as FrameJudge  # for pickles alone

__all__ = [
    "EdgeAware",
    "FeatureSplit",
    "Foreground",
    "GreyPatches",
    "Inspector",
    "LowRankFilter",
    "MaskFolder",
    "OutlierAttention",
    "Saliency",
    "SaliencyResult",
    "ToPatchMatrix",
    "attach",
    "border_columns",
    "detach",
    "load_attached",
    "tile_groups",
    "valid_places",
]

if _TYPE_CHECKING:
    from ._dataset import MaskFolder
else:

    def __getattr__(name: str) -> object:
        # On first use, since it imports torchvision, which is slow.
        if name != "MaskFolder":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ._dataset import MaskFolder

        return MaskFolder

"""The parts of the presets, under the names that pickled models use."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._deep import DeepFeatures, FeatureSmoothing, LayerFeatures, StackedFeatures
from ._enlargement import LearnedEnlargement
from ._evidence import PixelEvidence
from ._objects import ObjectFeatures, SceneAttention
from ._surface import SurfaceFeatures
from ._weighting import ColumnWeighting

__all__ = [
    "ColumnWeighting",
    "DeepFeatures",
    "FeatureSmoothing",
    "LayerFeatures",
    "LearnedEnlargement",
    "ObjectFeatures",
    "PixelEvidence",
    "SceneAttention",
    "StackedFeatures",
    "SurfaceFeatures",
    "TextureFeatures",
]


if _TYPE_CHECKING:
    from ..._compat.texture import TextureFeatures
else:

    def __getattr__(name: str) -> object:
        if name != "TextureFeatures":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ..._compat.texture import TextureFeatures

        return TextureFeatures

"""The parts of the presets, under the names that pickled models use."""

from ._deep import DeepFeatures, FeatureSmoothing
from ._evidence import PixelEvidence
from ._objects import ObjectFeatures, SceneAttention
from ._surface import SurfaceFeatures
from ._texture import TextureFeatures

__all__ = [
    "DeepFeatures",
    "FeatureSmoothing",
    "ObjectFeatures",
    "PixelEvidence",
    "SceneAttention",
    "SurfaceFeatures",
    "TextureFeatures",
]

"""The parts of the presets, under the names that pickled models use."""

from ._contrast import TargetContrast
from ._convolution import ConvolutionalHead
from ._deep import DeepFeatures, FeatureSmoothing, LayerFeatures, StackedFeatures
from ._dinov2 import Dinov2Embeddings, Dinov2Layer, LayerScale, SwiGlu
from ._enlargement import LearnedEnlargement
from ._evidence import PixelEvidence
from ._objects import ObjectFeatures, SceneAttention
from ._patch_image import PatchImage, PatchProx
from ._surface import SurfaceFeatures
from ._texture import TextureFeatures
from ._weighting import ColumnWeighting

__all__ = [
    "ColumnWeighting",
    "ConvolutionalHead",
    "DeepFeatures",
    "Dinov2Embeddings",
    "Dinov2Layer",
    "FeatureSmoothing",
    "LayerFeatures",
    "LayerScale",
    "LearnedEnlargement",
    "ObjectFeatures",
    "PatchImage",
    "PatchProx",
    "PixelEvidence",
    "SceneAttention",
    "StackedFeatures",
    "SurfaceFeatures",
    "SwiGlu",
    "TargetContrast",
    "TextureFeatures",
]

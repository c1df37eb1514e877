"""Lightning modules and data modules for training steps, sketches and features."""

from ._checkpoint_io import DurableCheckpointIO
from ._image_data import ImageData
from ._image_task import MaxF, SaliencyTask
from ._matrix_data import PlantedData
from ._matrix_task import MatrixTask
from ._predict import predict_files

__all__ = [
    "DurableCheckpointIO",
    "ImageData",
    "MatrixTask",
    "MaxF",
    "PlantedData",
    "SaliencyTask",
    "predict_files",
]

"""Lightning modules and data modules for training steps, sketches and features."""

from ._checkpoint_io import DurableCheckpointIO
from ._image_data import ImageData
from ._image_task import SaliencyTask
from ._matrix_data import MatrixData, PlantedData
from ._matrix_task import MatrixTask
from ._metrics import MaxF, VerdictMetric
from ._predict import predict_files
from ._view_data import ViewData

__all__ = [
    "DurableCheckpointIO",
    "ImageData",
    "MatrixData",
    "MatrixTask",
    "MaxF",
    "PlantedData",
    "SaliencyTask",
    "VerdictMetric",
    "ViewData",
    "predict_files",
]

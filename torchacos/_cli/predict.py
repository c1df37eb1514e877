"""What ``torchacos predict`` saves."""

import io
import re
from typing import Any

import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import BasePredictionWriter
from torch.utils.data import Subset

from .._media.writing.destination import Destination
from .._media.writing.provenance import Stamp, digest

_BATCH_FILE = re.compile(r"loader\d+-rank(?P<rank>\d+)-batch\d+\.pt")


class SavePredictions(BasePredictionWriter):
    """Each batch's results as a file for ``torch.load``, with its items' places in the source."""

    def __init__(self, destination: Destination, model: str) -> None:
        super().__init__("batch")
        self.destination = destination
        self.stamp = Stamp(settings=model, command="predict")

    def on_predict_start(self, trainer: Trainer, _: Any) -> None:
        """An earlier run's batches move aside, or some would pass for this run's."""
        earlier = [
            path
            for path in self.destination.folder.iterdir()
            if (match := _BATCH_FILE.fullmatch(path.name))
            and int(match["rank"]) % trainer.world_size == trainer.global_rank
        ]
        self.destination.check((path, self.stamp) for path in earlier)
        for path in earlier:
            self.destination.withdraw(path, self.stamp)

    def write_on_batch_end(
        self, trainer: Trainer, _: Any, prediction: Any, indices: Any, batch: Any, *places: int
    ) -> None:
        index, loader = places
        loaders: Any = trainer.predict_dataloaders
        dataset = (loaders[loader] if isinstance(loaders, list | tuple) else loaders).dataset
        indices = _in_source(dataset, indices or [])
        if indices and _is_split_by_shape(batch):
            indices = [[indices[place] for place in part["places"].tolist()] for part in batch]
        results = move_data_to_device(prediction, torch.device("cpu"))
        torch.save({"prediction": results, "indices": indices}, content := io.BytesIO())
        name = f"loader{loader}-rank{trainer.global_rank}-batch{index:05}.pt"
        stamp = self.stamp._replace(content=digest(content.getvalue()))
        self.destination.write(self.destination.folder / name, content.getvalue(), stamp)


def _in_source(dataset: Any, indices: list[int]) -> list[Any]:
    """A held-out part numbers its items anew."""
    while isinstance(dataset, Subset):
        indices = [int(dataset.indices[index]) for index in indices]
        dataset = dataset.dataset
    return indices


def _is_split_by_shape(batch: Any) -> bool:
    return isinstance(batch, list) and all(isinstance(p, dict) and "places" in p for p in batch)

"""Run by test_training: trains on two CPU processes and saves what each ends with."""

import copy
import os
import sys
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torchacos import ACOS, planted_matrix
from torchacos.training import ImageData, MatrixTask, PlantedData, SaliencyTask, predict_files
from torchacos.vision import MaskFolder, OutlierAttention, Saliency

RANK = int(os.environ.get("LOCAL_RANK", 0))


def trainer():
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, **quiet)


def acos():
    return ACOS(20, 8, 40, iterations=3, ista_iterations=5, learn=("steps", "sketch"), seed=RANK)


def sharded_and_whole():
    """A step under FSDP on half of a batch, and one in a single process on all of it."""
    torch.manual_seed(0)
    layers = torch.nn.Conv2d(3, 12, 3), OutlierAttention(12, 6, columns=30, residual=True)
    whole, images = torch.nn.Sequential(*layers), torch.randn(2, 3, 12, 12)
    torch.nn.init.ones_(whole[1].gain)
    sharded, mesh = copy.deepcopy(whole), init_device_mesh("cpu", (2,))
    for part in (sharded[1], sharded):
        fully_shard(part, mesh=mesh)
    for model, batch in ((whole, images), (sharded, images[RANK, None])):
        model(batch).square().mean().backward()
        torch.optim.SGD(model.parameters(), 0.1).step()
    sharded.load_state_dict(sharded.state_dict())
    return {"sharded": sharded(images).detach(), "whole": whole(images).detach()}


def main(folder):
    torch.manual_seed(RANK)
    model, matrix = acos(), planted_matrix(20, 90, 2, 5).matrix
    first = model.sketch.detach().clone()
    trainer().fit(
        MatrixTask(model), PlantedData(20, 100, rank=2, outliers=5, batch_size=2, batches=2)
    )
    state = {"first": first, "state": model.state_dict(), "scores": model(matrix).scores}

    wrapped = DistributedDataParallel(acos())  # with a seed for each rank
    batches = planted_matrix(20, 90, 2, 5, batch=2, seed=RANK).matrix
    (wrapped(batches[0]).scores.sum() + wrapped(batches[1]).scores.sum()).backward()
    state |= {"gradient": wrapped.module.sketch.grad, "plain": wrapped.module(matrix).scores}

    # One image to train on and one to map, and a loss that has no use for ISTA's steps.
    task = SaliencyTask(
        "paper-acos", learn=["steps"], loss="objective", iterations=2, ista_iterations=2
    )
    trainer().fit(task, ImageData([MaskFolder(folder / "data")[0]] * 2, size=(60, 80)))
    inputs, last = [folder / "data/images/0.png"], trainer()
    assert predict_files(last, Saliency.from_preset("paper"), inputs, folder / "maps") == 0
    torch.save(
        state | sharded_and_whole() | {"steps": task.model.state_dict()}, folder / f"{RANK}.pt"
    )
    last.strategy.barrier()


if __name__ == "__main__":
    main(Path(sys.argv[1]))

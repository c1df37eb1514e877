"""Run by test_training: trains on two CPU processes and saves what each ends with."""

import copy
import os
import sys

import torch
from lightning.pytorch import Trainer

from torchacos import ACOS, planted_matrix
from torchacos.training import MatrixTask, PlantedData


def main(folder):
    rank = int(os.environ.get("LOCAL_RANK", 0))
    torch.manual_seed(rank)
    learn = ("steps", "sketch")
    model = ACOS(20, 8, 40, iterations=3, ista_iterations=5, learn=learn, seed=rank)
    first = model.sketch.detach().clone()
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        max_epochs=1,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(
        MatrixTask(model), PlantedData(20, 100, rank=2, outliers=5, batch_size=2, batches=4)
    )
    matrix = planted_matrix(20, 90, 2, 5).matrix
    state = {"first": first, "state": model.state_dict(), "scores": model(matrix).scores}

    wrapped = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(model))
    wrapped.zero_grad()
    batches = planted_matrix(20, 90, 2, 5, batch=2, seed=rank).matrix
    (wrapped(batches[0]).scores.sum() + wrapped(batches[1]).scores.sum()).backward()
    torch.save({**state, "gradient": wrapped.module.sketch.grad}, f"{folder}/{rank}.pt")
    trainer.strategy.barrier()


if __name__ == "__main__":
    main(sys.argv[1])

"""The README's examples, the presets and the tasks on the limited device, beside the CPU.

It prints what went wrong in each. Arguments: a backbone's folder, and another table of operators.
"""

import copy
import json
import sys
import warnings
from functools import partial
from types import SimpleNamespace

import torch

from torchacos import ACOS, SACOS, OutlierPursuit, PrincipalComponentPursuit, planted_matrix
from torchacos.training import MatrixTask, SaliencyTask
from torchacos.vision import LowRankFilter, OutlierAttention, Saliency

from ..scenes import woven_scene
from .limited import DEVICE, Limits

NEAR = 0.05  # of the result's mean size, as its mean error


def uses(backbone):
    """A module, how to call it with its inputs moved by ``to``, and whether it trains."""
    matrices = planted_matrix(20, 120, 2, 5, batch=2, noise=0.02).matrix
    scene, disc = woven_scene(64, 80)
    scene = (scene + 0.03 * torch.randn_like(scene)).clamp(0, 1)
    images, masks = scene.expand(2, -1, -1, -1), disc.float().expand(2, 1, -1, -1)
    loose = {"tolerance": 1e-2}
    solvers = SACOS(20, 8), ACOS(20, 8, 60, penalty=0.05), OutlierPursuit(**loose)
    for solver in (*solvers, PrincipalComponentPursuit(tolerance=1e-4)):
        yield solver, lambda model, to: model(to(matrices)).scores, False
    for layer in (OutlierAttention(20, 8, residual=True), LowRankFilter(20, rank=2)):
        yield layer, lambda model, to: model(to(matrices).mT), True

    def of_list(model, to):
        maps = model(
            [to(scene), to(scene[:, :50])], [None, to(torch.arange(80).expand(50, -1) > 9)]
        )
        return torch.cat([each.flatten() for each in maps])

    for name in ("objects", "defects", "small-targets", "paper", "paper-acos"):
        yield Saliency.from_preset(name), of_list, False
    yield Saliency.from_preset("objects-deep", backbone=backbone), of_list, False

    def step(batch, task, to):
        task.log, task.trainer = lambda *_, **__: None, SimpleNamespace(world_size=1)
        return task.training_step([to(each) for each in batch], 0)

    yield MatrixTask("pursuit", iterations=3, loss="converged"), partial(step, [matrices]), True
    deep = {"backbone": backbone, "pretrained": False}
    for task in (
        SaliencyTask("paper", iterations=2, ridge=0.01),
        SaliencyTask("objects", learn=["features"]),
        SaliencyTask("small-targets"),
        SaliencyTask("objects-hq", **deep),
        SaliencyTask("objects-hq", cell=10, head="convolution", **deep),
    ):
        yield task.eval(), partial(step, [images, masks]), True


def faults_of(module, call, trains, *table):
    with torch.set_grad_enabled(trains):
        expected = call(copy.deepcopy(module), torch.clone)
        with Limits(*table) as limits:
            found = call(module.to(DEVICE), lambda each: each.to(DEVICE))
            if trains:
                found.sum().backward()
            found = found.cpu()
    is_near = (found - expected).abs().mean() <= NEAR * expected.abs().mean()
    return sorted(limits.refused) + ["another result"] * (not is_near)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    faults = [faults_of(*use, *sys.argv[2:]) for use in uses(sys.argv[1])]
    with Limits() as limits:
        torch.linalg.eigvals(torch.eye(3).to(DEVICE))
    print(json.dumps({"faults": faults, "control": sorted(limits.refused)}))

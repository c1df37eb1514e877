"""Detectors whose parts were no submodules."""

from torch import nn


def migrate_pickle(detector: nn.Module) -> None:
    for name in ("sampler", "learner", "cutoff"):
        if name in vars(detector):
            setattr(detector, name, vars(detector).pop(name))

"""``torchacos info``."""

import argparse
import platform

import numpy as np
import torch

from .. import __version__
from .._kernels.route import describe_cpu, describe_gpu
from .._operators.spectral import gpu_eigh_works
from .._solvers.dispatch import gpu_pursuit_works

_ROWS = 20


def _gpu_kernels_work(device: torch.device) -> bool:
    pursuits = (gpu_pursuit_works(device, _ROWS, adaptive) for adaptive in (False, True))
    return gpu_eigh_works(device, _ROWS) and all(pursuits)


def run(_: argparse.Namespace) -> int:
    print(f"torchacos {__version__}, torch {torch.__version__}, numpy {np.__version__}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(f"CPU: {describe_cpu()}")
    print(f"GPU: {describe_gpu(_gpu_kernels_work)}")
    return 0

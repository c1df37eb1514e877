"""``torchacos info``."""

import argparse
import platform

import numpy as np
import torch

from .._base.version import __version__
from .._kernels import cuda, first_use
from .._kernels.cpu import native


def run(_: argparse.Namespace) -> int:
    print(f"torchacos {__version__}, torch {torch.__version__}, numpy {np.__version__}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(f"CPU: {native.describe()}")
    print(f"GPU: {first_use.describe(cuda.solvers.pursue)}")
    return 0

"""Fused CPU and GPU code: tensors and numbers in, tensors out.

An operator is a function in plain torch, which ``@accelerated`` binds to its kernels.
"""

from . import cpu, cuda
from .registry import accelerated

__all__ = ["accelerated", "cpu", "cuda"]

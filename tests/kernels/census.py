"""What the GPU's route would launch, counted on CPU tensors: python -m tests.kernels.census

Triton's programs do not run. Their outputs are zeros, on which no count depends.
"""

import os
import warnings
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchacos import ACOS, SACOS
from torchacos._kernels import first_use
from torchacos.vision import LowRankFilter, OutlierAttention, Saliency

IDLE = {"empty", "empty_like", "new_empty", "empty_strided", "new_empty_strided", "_unsafe_view"}
WAITING = {"_local_scalar_dense", "nonzero", "_linalg_eigh", "_linalg_check_errors", "equal"}


@contextmanager
def allowing_tf32(allowed):
    before = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32" if allowed else before
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


@contextmanager
def launches(run=False):
    """Yields a list of each Triton launch's (kernel, arguments, options)."""
    from triton.runtime import KernelInterface

    seen, original = [], KernelInterface.__getitem__

    def launcher(kernel, grid):
        def launch(*arguments, **options):
            seen.append((kernel, arguments, options))
            return original(kernel, grid)(*arguments, **options) if run else None

        return launch

    with mock.patch.object(KernelInterface, "__getitem__", launcher):
        yield seen


def megabytes(*values):
    """An expanded dimension is read once."""
    tensors = [each for each in tree_leaves(values) if isinstance(each, torch.Tensor)]
    sizes = [
        torch.Size(n for n, step in zip(t.shape, t.stride(), strict=True) if step).numel()
        for t in tensors
    ]
    return sum(size * each.element_size() for size, each in zip(sizes, tensors, strict=True)) / 1e6


class Count(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launched, self.moved, self.waits, self.float64 = Counter(), Counter(), 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        with self:
            if function.namespace == "torchacos":
                return function._op_dk(
                    torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs
                )
            if (result := function.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        result = function(*args, **kwargs)
        self.waits += name in WAITING or (name == "lift_fresh" and result.ndim > 0)
        if name in IDLE and name != "_unsafe_view":
            result.zero_()
        if not (
            function.is_view or torch.Tag.inplace_view in function.tags or name in IDLE
        ) and megabytes(result):
            self.launched[name] += len(args[0]) if name == "im2col" else 1
            self.moved[name] += megabytes(
                result, () if name.startswith("new_") or name.endswith("_like") else args
            )
            self.float64 += getattr(result, "dtype", None) == torch.float64
        return result


def workloads(batch):
    """{name: (a module, its input, whether to run the backward pass)}"""
    images, matrices = (
        torch.randint(256, (batch, 3, 300, 400), dtype=torch.uint8),
        torch.randn(batch, 100, 1200),
    )
    mixed = [image[:, : 300 - at, : 300 + at].clone() for at, image in enumerate(images)]
    features = torch.rand(batch, 128, 28, 28).requires_grad_()
    return {
        **{
            name: (Saliency.from_preset(name), images, False)
            for name in ("paper", "paper-acos", "objects", "defects")
        },
        **{
            f"{name}, mixed sizes": (Saliency.from_preset(name), mixed, False)
            for name in ("objects", "paper")
        },
        "paper, TF32": (Saliency.from_preset("paper"), images, False),
        "SACOS, ten layers": (SACOS(100, 20, iterations=10), matrices, False),
        "SACOS, to tolerance": (SACOS(100, 20), matrices, False),
        "ACOS, ten layers": (ACOS(100, 20, 300, iterations=10), matrices, False),
        "learned steps": (SACOS(100, 20, iterations=10, learn=("steps",)), matrices, True),
        "OutlierAttention": (OutlierAttention(128), features, True),
        "LowRankFilter": (LowRankFilter(128, rank=8), features, True),
    }


def census(name, batch):
    module, data, backward = workloads(batch)[name]
    with (
        mock.patch.dict(os.environ, TORCHACOS_KERNELS="triton"),
        mock.patch.object(torch.Tensor, "is_cpu", False),
        mock.patch.object(first_use, "passes_check", lambda *_: True),
        # Zeros would raise flags, which are then read one by one.
        mock.patch.object(torch.Tensor, "__bool__", lambda flag: flag.item() and False),
        allowing_tf32("TF32" in name),
        torch.set_grad_enabled(backward),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        for _ in range(2):  # the first fills the caches
            module.zero_grad()
            if backward:
                data.grad = None
            with launches() as seen, Count() as count:
                result = module(data)
                if backward:
                    getattr(result, "scores", result).sum().backward()
    for kernel, arguments, _ in seen:
        count.launched[f"triton {kernel.__name__}"] += 1
        count.moved[f"triton {kernel.__name__}"] += megabytes(arguments)
    return count


if __name__ == "__main__":
    print("| batch of 64 | launches | waits | float64 | MB |")
    for workload in workloads(1):
        found = census(workload, 64)
        row = found.launched.total(), found.waits, found.float64, round(found.moved.total())
        print("|", " | ".join(map(str, (workload, *row))), "|")

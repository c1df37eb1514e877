"""Compiles every binary of the kernels for each card: python -m tests.kernels.compile_triton"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchacos._examples import EXAMPLES
from torchacos._kernels import route

from .census import VARIANTS, allowing_tf32, launches

# The most shared memory that a program may have on each, in KB.
SHARED = {75: 64, 80: 163, 86: 99, 89: 99, 90: 227}
POINTERS = {
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.bool: "*u1",
    torch.uint8: "*u8",
    torch.int64: "*i64",
}


def binaries(name):
    """What the examples of this kernel launch: {(kernel, types, constants, warps)}."""
    with (
        mock.patch.dict(os.environ, TORCHACOS_KERNELS="triton"),
        mock.patch.object(route, "passes_check", lambda asked, *_: asked == name),
        allowing_tf32(name == "multiply"),
        launches() as seen,
    ):
        for variant in VARIANTS[name]:
            EXAMPLES[name](variant, torch.device("cpu"))
    return {binary(*launch) for launch in seen}


def binary(kernel, arguments, options):
    types, constants = [], []
    for parameter, value in zip(kernel.params, arguments, strict=True):
        assert parameter.is_constexpr or parameter.do_not_specialize
        if parameter.is_constexpr:
            constants.append((parameter.name, value))
        kind = (
            POINTERS[value.dtype]
            if isinstance(value, torch.Tensor)
            else {int: "i32", float: "fp32"}[type(value)]
        )
        types.append((parameter.name, "constexpr" if parameter.is_constexpr else kind))
    return kernel, tuple(types), tuple(constants), options["num_warps"]


def check(name, cards):
    most = 0
    for kernel, types, constants, warps in binaries(name):
        for card in cards:
            source = triton.compiler.ASTSource(kernel, dict(types), dict(constants))
            built = triton.compile(source, GPUTarget("cuda", card, 32), {"num_warps": warps})
            assert "tf32" not in built.asm["ptx"], kernel
            assert name == "gram_eigh" or ".f64" not in built.asm["ptx"], kernel
            assert built.metadata.shared <= SHARED[card] * 1024, (
                kernel,
                card,
                built.metadata.shared,
            )
            most = max(most, built.metadata.shared)
    return f"{name}: at most {most / 1024:.0f} KB of shared memory"


if __name__ == "__main__":
    wanted = [int(card) for card in sys.argv[1:]] or list(SHARED)
    with ProcessPoolExecutor(min(os.cpu_count(), 4), get_context("spawn")) as pool:
        for line in pool.map(check, EXAMPLES, [wanted] * len(EXAMPLES)):
            print(line, flush=True)

"""Compiles every binary of the kernels for each card: python -m tests.kernels.compile_triton"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchacos.vision  # noqa: F401  (which binds the kernels on images)
from torchacos._kernels import first_use
from torchacos._kernels.first_use import KERNELS

from .census import launches

# The most shared memory that a program may have on each, in KB.
SHARED = {75: 64, 80: 163, 86: 99, 89: 99, 90: 227}
OCCUPANCY_CARD = 89
REGISTERS = 65536  # of a multiprocessor
POINTERS = {
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.bool: "*u1",
    torch.uint8: "*u8",
    torch.int64: "*i64",
}


def binaries(name):
    """What the examples of this kernel launch: {(kernel, types, constants, warps)}."""
    kernel, _ = KERNELS[name]
    with launches() as seen:
        for variant in kernel.variants:
            for example in kernel.examples(variant):
                places = kernel.differentiated
                places = () if any(example[at] is None for at in places) else places
                first_use.outputs_of(kernel, kernel.run, example, torch.device("cpu"), places)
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


def registers_of(built, card):
    """Each thread's registers, and the bytes that did not fit in them, as ptxas reports."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "kernel.ptx")
        source.write_text(built.asm["ptx"])
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name=sm_{card}", source.name]
        report = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores"
    return [int(re.search(pattern, report)[1]) for pattern in patterns]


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
            if name == "pursue" and card == OCCUPANCY_CARD:
                registers, spilled = registers_of(built, card)
                by_registers = REGISTERS // (registers * 32 * warps)
                programs = min(by_registers, SHARED[card] * 1024 // built.metadata.shared)
                print(
                    f"{kernel.__name__} {constants}: {registers} registers, {spilled} bytes "
                    f"spilled, {programs} programs on a multiprocessor"
                )
                assert kernel.__name__ != "pursue" or programs > 2
    return f"{name}: at most {most / 1024:.0f} KB of shared memory"


if __name__ == "__main__":
    wanted = [int(card) for card in sys.argv[1:]] or list(SHARED)
    with ProcessPoolExecutor(min(os.cpu_count(), 4), get_context("spawn")) as pool:
        for line in pool.map(check, KERNELS, [wanted] * len(KERNELS)):
            print(line, flush=True)

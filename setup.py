"""Builds the native CPU kernels where there is a compiler. The rest is in pyproject.toml."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("torchacos/_kernels/cpu/cpp")
# No -ffast-math: it would change the floating-point mode of the whole process.
FLAGS = "-std=c++17 -O3 -g0 -ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra"
# Our own builds must not end with a warning, or quietly without the kernels.
STRICT = os.environ.get("TORCHACOS_STRICT_BUILD") == "1"
COMPILE = FLAGS.split() + ["-Werror"] * STRICT


def compiler() -> list[str] | None:
    """The one that CXX names. Windows has no default that builds the kernels, so look for one."""
    named = os.environ.get("CXX", "")
    if shutil.which(named):
        return [named]  # a path, which may hold spaces and backslashes
    if named:
        return shlex.split(named)
    found = filter(shutil.which, ("clang++", "g++")) if os.name == "nt" else ()
    return next(([name] for name in found), None)


def answer(command: list[str], flag: str) -> str:
    try:
        return subprocess.run([*command, flag], capture_output=True, text=True).stdout.lower()
    except OSError:
        return ""


def windows_flags(command: list[str]) -> list[str] | None:
    """What a DLL needs, or ``None`` if this compiler builds for another system."""
    target = answer(command, "-dumpmachine")
    if "msvc" in target:
        return ["-shared"]
    if "mingw" not in target and "windows" not in target:
        return None
    # Python does not look for MinGW's libraries on the PATH.
    flags = ["-shared", "-static", "-pthread"]
    if "clang" in answer(command, "--version") or "x86_64" not in target:
        return flags
    # There GCC aligns its stack to 16 bytes alone, yet spills wider vectors by aligned moves.
    return [*flags, "-Wa,-muse-unaligned-vector-move"]


class BuildKernels(build_ext):
    """setuptools would hand a DLL to MSVC. Ours links to no Python, so one command builds it."""

    def build_extension(self, extension: Extension) -> None:
        command = compiler()
        flags = None if command is None else windows_flags(command)
        if command is not None and flags is not None:
            library = Path(self.get_ext_fullpath(extension.name))
            library.parent.mkdir(parents=True, exist_ok=True)
            arguments = [*COMPILE, *flags, *extension.sources, "-o", str(library)]
            if subprocess.run([*command, *arguments]).returncode:
                raise CompileError(f"{command[0]} could not build the kernels")
        elif os.name == "nt":
            raise CompileError("the kernels need clang++ or MinGW's g++ on the PATH, or in CXX")
        else:
            super().build_extension(extension)


setup(
    ext_modules=[
        Extension(
            "torchacos._kernels.cpu.compiled",
            [str(SOURCES / "library.cpp")],
            depends=sorted(map(str, SOURCES.glob("*.h"))),
            extra_compile_args=[*COMPILE, "-pthread"],
            extra_link_args=["-pthread", "-ldl"],
            py_limited_api=True,
            optional=not STRICT,
        )
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)

"""Builds the native CPU kernels where there is a compiler. The rest is in pyproject.toml."""

import os
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("torchacos/_kernels/cpu/cpp")
# No -ffast-math: it would change the floating-point mode of the whole process.
FLAGS = "-std=c++17 -O3 -g0 -ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra"
# Our own builds must not end with a warning, or quietly without the kernels.
STRICT = os.environ.get("TORCHACOS_STRICT_BUILD") == "1"

setup(
    ext_modules=[
        Extension(
            "torchacos._kernels.cpu.compiled",
            [str(SOURCES / "library.cpp")],
            depends=sorted(map(str, SOURCES.glob("*.h"))),
            extra_compile_args=FLAGS.split() + ["-pthread"] + ["-Werror"] * STRICT,
            extra_link_args=["-pthread", "-ldl"],
            py_limited_api=True,
            optional=not STRICT,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)

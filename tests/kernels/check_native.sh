#!/usr/bin/env bash
# Compiles the kernels for ARM and with clang, and runs their tests under the address sanitizer.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r torchacos tests conftest.py pyproject.toml "$copy"
cd "$copy"
rm -f torchacos/_kernels/cpu/compiled.*
build=(-shared -fPIC -std=c++17 -pthread -Wall -Wextra -Werror torchacos/_kernels/cpu/cpp/library.cpp -ldl)

aarch64-linux-gnu-g++ -O3 "${build[@]}" -o arm.so &
arm=$!
g++ -O1 -g -fsanitize=address "${build[@]}" -o torchacos/_kernels/cpu/compiled.abi3.so
clang++ -O3 "${build[@]}" -o clang.so
wait $arm

# Python itself leaks, and is not linked to the C++ library whose exceptions the sanitizer wraps.
export ASAN_OPTIONS=detect_leaks=0
export LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)"
"$python" -c 'import os, torchacos._kernels.cpu.native as n; assert n.__file__.startswith(os.getcwd()) and n.library().run'
"$python" -m pytest -q -n 0 --capture=sys tests/kernels/test_native.py tests/kernels/test_safety.py

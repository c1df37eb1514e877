#!/usr/bin/env bash
# Compiles the kernels for ARM, for Windows and with clang, and runs their tests under the address sanitizer.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r torchacos tests conftest.py pyproject.toml setup.py README.md LICENSE "$copy"
cd "$copy"
rm -f torchacos/_kernels/cpu/compiled.*
build=(-shared -fPIC -std=c++17 -pthread -Wall -Wextra -Werror torchacos/_kernels/cpu/cpp/library.cpp -ldl)

aarch64-linux-gnu-g++ -O3 "${build[@]}" -o arm.so &
arm=$!
g++ -O1 -g -fsanitize=address "${build[@]}" -o torchacos/_kernels/cpu/compiled.abi3.so
clang++ -O3 "${build[@]}" -o clang.so
wait $arm

# As setup.py builds them on Windows. Each DLL must export its entry point, and need only the system.
windows() {
  CXX=$2 TORCHACOS_STRICT_BUILD=1 "$python" setup.py -q build_ext -b "$1" -t "$1"
  x86_64-w64-mingw32-objdump -p "$1"/torchacos/_kernels/cpu/compiled.* > "$1.txt"
  grep -q torchacos_run "$1.txt"
  ! grep 'DLL Name' "$1.txt" | grep -v -i -e kernel32 -e msvcrt
}
mingw=x86_64-w64-mingw32-g++-posix
runtime=$(dirname "$($mingw -print-libgcc-file-name)")
windows by-mingw $mingw &
by_mingw=$!
# clang pads the names of types otherwise than GCC's library does, which the linker notes for each.
windows by-clang "clang++ --target=x86_64-w64-mingw32 -L$runtime -isystem $runtime/include/c++ \
  -isystem $runtime/include/c++/x86_64-w64-mingw32" 2> >(grep -v 'duplicate section' >&2)
wait $by_mingw

# Python itself leaks, and is not linked to the C++ library whose exceptions the sanitizer wraps.
export ASAN_OPTIONS=detect_leaks=0
export LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)"
"$python" -c 'import os, torchacos._kernels.cpu.native as n; assert n.__file__.startswith(os.getcwd()) and n.library().run'
"$python" -m pytest -q -n 0 --capture=sys tests/kernels/test_native.py tests/kernels/test_safety.py

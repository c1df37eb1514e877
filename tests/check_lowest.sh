#!/usr/bin/env bash
# Runs a quick part of the tests on the lowest versions that pyproject.toml allows.
set -euo pipefail
bin=$1
lowest=build/lowest
if [ ! $lowest/installed -nt pyproject.toml ]; then
  "$bin/python" -m venv --clear $lowest
  "$bin/uv" pip compile --quiet --system-certs --python $lowest --resolution lowest-direct \
    --extra deep --extra sklearn pyproject.toml --output-file $lowest/versions.txt
  "$bin/uv" pip install --quiet --system-certs --python $lowest --requirements $lowest/versions.txt \
    pytest pytest-xdist hypothesis pandas timm
  touch $lowest/installed
fi
# Old releases warn of their newer dependencies, which is no fault of ours.
$lowest/bin/python -m pytest -q -o filterwarnings=ignore \
  tests/layers tests/detectors/test_devices.py tests/detectors/test_parts.py \
  tests/core/test_released.py tests/vision/test_lists.py tests/training/test_loop.py "${@:2}"

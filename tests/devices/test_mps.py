import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from ..cli.test_inspect import backbone


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
def test_the_main_uses_need_only_what_mps_has(tmp_path):
    command = [sys.executable, "-m", "tests.devices.uses", str(backbone(tmp_path))]
    settings = {"cwd": Path(__file__).parents[2], "env": os.environ | {"CUDA_VISIBLE_DEVICES": ""}}
    done = subprocess.run(command, capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stderr[-3000:]
    found = json.loads(done.stdout.splitlines()[-1])
    assert found["control"], "the device refuses nothing"
    assert found["faults"] == [[]] * 18

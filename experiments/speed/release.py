"""An earlier release beside this one in one process, so that both are timed in one run."""

import atexit
import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from unittest import mock

NAME = "torchacos_before"


def load_release(commit: str) -> ModuleType:
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    archive = ["git", "archive", f"--output={folder}/source.zip", commit, "torchacos"]
    subprocess.run(archive, cwd=Path(__file__).parents[2], check=True)
    shutil.unpack_archive(folder / "source.zip", folder)
    spec = importlib.util.spec_from_file_location(NAME, folder / "torchacos/__init__.py")
    sys.modules[NAME] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    with mock.patch("torch.export.register_dataclass"):  # this release has taken the names
        importlib.import_module(f"{NAME}.vision")
    return package

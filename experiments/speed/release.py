"""An earlier release beside this one in one process, so that both are timed in one run."""

import atexit
import importlib.util
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from unittest import mock

NAME = "torchacos_before"
# Where a release names its torch operators, which this one has registered too.
_NAMESPACE = re.compile(r'(?<=Library\(")torchacos|(?<=torch\.ops\.)torchacos|torchacos(?=::)')


def load_release(commit: str) -> ModuleType:
    """Unpack a commit, build its kernels if it has any, and import it under another name."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    archive = ["git", "archive", f"--output={folder}/source.zip", commit]
    subprocess.run(archive, cwd=Path(__file__).parents[2], check=True)
    shutil.unpack_archive(folder / "source.zip", folder)
    if (folder / "setup.py").exists():
        build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
        subprocess.run(build, cwd=folder, check=True)
    for path in folder.glob("torchacos/**/*.py"):
        path.write_text(_NAMESPACE.sub(NAME, path.read_text("utf-8")), "utf-8")
    spec = importlib.util.spec_from_file_location(NAME, folder / "torchacos/__init__.py")
    sys.modules[NAME] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    with mock.patch("torch.export.register_dataclass"):  # this release has taken the names
        importlib.import_module(f"{NAME}.vision")
    return package

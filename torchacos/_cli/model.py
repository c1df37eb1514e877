"""The model, the device and the labels that the flags ask for."""

import argparse
import logging
import sys
import warnings
from pathlib import Path

import torch

from .. import vision
from .._base.diagnostics import ConvergenceWarning, RankWarning
from .._base.limits import MAX_PIXELS
from ..vision import Saliency
from ..vision.features import PatchImage


def choose_device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda", "mps"):
        raise ValueError(f"--device must be cpu, cuda, cuda:N or mps, got {name!r}")
    if device.type != "cpu" and (device.index or 0) >= getattr(torch, device.type).device_count():
        raise ValueError(f"there is no device {name} here: pass --device cpu")
    return device


def load_model(options: argparse.Namespace, **detector: int) -> Saliency:
    # Notes that name the file take the place of these warnings.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.simplefilter("ignore", RankWarning)
    warnings.filterwarnings("ignore", module="PIL")
    if options.checkpoint is None:
        model = Saliency.from_preset(
            options.preset or "objects", backbone=options.backbone, **detector
        )
    elif _is_shared(options.checkpoint):
        model = Saliency.from_pretrained(options.checkpoint.as_posix(), backbone=options.backbone)
    else:
        model = Saliency.from_checkpoint(options.checkpoint, backbone=options.backbone)
    if options.targets is not None:
        if not isinstance(model.features, PatchImage):
            raise ValueError("--targets is for small targets: add --preset small-targets")
        model.features.targets = options.targets
    return model


def _is_shared(source: Path) -> bool:
    """A folder, or OWNER/NAME where the owner is no folder here."""
    is_name = len(source.parts) == 2 and not source.parent.exists() and source.suffix != ".ckpt"
    return source.is_dir() or is_name


def load_labels(flags: argparse.Namespace, max_pixels: int = MAX_PIXELS) -> "vision.MaskFolder":
    options = {name: getattr(flags, name) for name in ("classes", "void", "unlabelled", "layout")}
    # Named only here, since it imports torchvision, which takes seconds.
    folder = vision.MaskFolder(flags.folder, max_pixels=max_pixels, **options)
    print(folder.describe(), file=sys.stderr)
    return folder


def files_read(flags: argparse.Namespace) -> tuple[Path, ...]:
    """The files that the flags name beside the pictures, none of which an output may replace."""
    named = (getattr(flags, flag, None) for flag in ("checkpoint", "model", "ignore"))
    files = [Path(name) for name in named if name]
    backbone = getattr(flags, "backbone", None)
    if backbone and Path(backbone).is_dir():
        files += Path(backbone).iterdir()
    return tuple(files)

"""The model and device that the flags ask for."""

import argparse
import warnings

import torch
from PIL import Image

from .._warnings import ConvergenceWarning, RankWarning
from ..vision import Saliency


def choose_device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, got {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"there is no device {name} here: pass --device cpu")
    return device


def load_model(options: argparse.Namespace) -> Saliency:
    # --max-pixels takes the place of Pillow's limit, and notes by file name of these warnings.
    Image.MAX_IMAGE_PIXELS = None
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.simplefilter("ignore", RankWarning)
    warnings.filterwarnings("ignore", module="PIL")
    if options.checkpoint is not None:
        return Saliency.from_checkpoint(options.checkpoint, backbone=options.backbone)
    return Saliency.from_preset(options.preset or "objects", backbone=options.backbone)

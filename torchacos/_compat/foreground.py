"""``Foreground`` of format 2, which had one noise scale for all channels, and other rules."""

from typing import Any

import torch
from torch import Tensor

from ..vision.video._format_two import FORMAT_TWO_BUFFERS, FormatTwoJudge


def _everywhere(background: Tensor) -> Tensor:
    return torch.ones_like(background[:, :1] if background.numel() else background)


def migrate_state_dict(model: Any, state_dict: dict[str, Any], prefix: str) -> None:
    if prefix + "usual" in state_dict:
        for name in FORMAT_TWO_BUFFERS:
            state_dict[f"{prefix}judge.{name}"] = state_dict.pop(prefix + name)
        state_dict[prefix + "watched"] = _everywhere(state_dict[prefix + "background"])
    if prefix + "judge.usual" in state_dict:
        model.judge = FormatTwoJudge().to(model.background)


def migrate_pickle(model: Any) -> None:
    if hasattr(model, "usual"):
        model.judge = FormatTwoJudge()
        for name in FORMAT_TWO_BUFFERS:
            setattr(model.judge, name, getattr(model, name))
            delattr(model, name)
        model.register_buffer("watched", _everywhere(model.background))

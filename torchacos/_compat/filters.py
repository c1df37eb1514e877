"""A ``LowRankFilter`` without ``whole_cut`` keeps the soft cut that it was trained with."""

from typing import Any

import torch

from ..vision.layers._filter import LowRankFilter


def migrate_pickle(layer: LowRankFilter) -> None:
    if not hasattr(layer, "whole_cut"):
        layer.register_buffer("whole_cut", None)


def migrate_state_dict(layer: LowRankFilter, state_dict: dict[str, Any], prefix: str) -> None:
    mark = state_dict.get(prefix + "whole_cut")
    if mark is None and any(name.startswith(prefix + "detector.") for name in state_dict):
        layer.whole_cut = None
    elif mark is not None and layer.rank is not None:
        del state_dict[prefix + "whole_cut"]
    elif mark is not None and layer.whole_cut is None:
        layer.whole_cut = torch.ones_like(mark, device=layer.detector.sketch.device)

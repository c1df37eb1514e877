"""Pickles of ``OutlierAttention`` lack the options that they do not use."""

from ..vision.layers._attention import OutlierAttention


def migrate_pickle(layer: OutlierAttention) -> None:
    vars(layer).setdefault("prefix_tokens", 0)
    vars(layer).setdefault("channels_last", False)
    if not hasattr(layer, "mix"):
        layer.mix = None

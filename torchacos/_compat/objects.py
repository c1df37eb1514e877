"""``ObjectFeatures`` of format 1, which had no layers that look at the whole scene."""

from typing import Any

from ..vision.features._objects import ObjectFeatures


def migrate_state_dict(features: ObjectFeatures, state_dict: dict[str, Any], prefix: str) -> None:
    if prefix + "head.weight" not in state_dict:
        return
    if prefix + "rarity.weight" not in state_dict:
        features.rarity = features.scene = None
    elif features.scene is None:
        whole = ObjectFeatures()
        like = features.head.weight
        whole.to(like).requires_grad_(like.requires_grad)
        features.rarity = whole.rarity
        features.scene = whole.scene


def migrate_pickle(features: ObjectFeatures) -> None:
    if not hasattr(features, "scene"):
        features.rarity = features.scene = None

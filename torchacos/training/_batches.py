"""Batches as users' loaders give them: tensors, tuples or dicts, with fields of their own."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_positive
from .._base.numerics import result_dtype
from .._media.reading.masks import IGNORED, to_target
from .._operators.images import to_float

IMAGE_FIELDS = "image", "images", "pixel_values"
MASK_FIELDS = "mask", "masks", "target", "label", "labels"
_HIGHEST_LABEL = 31.5 / 255
MATRIX_FIELDS = "matrix", "matrices"


class ImageBatch(NamedTuple):
    images: Tensor  # (B, C, H, W)
    masks: Tensor | None  # (B, 1, H, W) in [0, 1], and negative where a pixel is ignored
    keys: Tensor | None = None  # (B,): equal for pictures that are equal


def first_field(batch: Mapping[str, Any], names: Sequence[str], what: str) -> Any:
    for name in names:
        if name in batch:
            return batch[name]
    raise ValueError(
        f"a batch that is a dict must hold its {what} under {' or '.join(map(repr, names))}, "
        f"got the keys {list(batch)}"
    )


def image_batches(batch: Any) -> list[ImageBatch]:
    """One batch, or one for each image if they come as a list, whose sizes may differ."""
    valid = keys = None
    if isinstance(batch, Mapping):
        images = first_field(batch, IMAGE_FIELDS, "images")
        labels = [batch[name] for name in MASK_FIELDS if name in batch]
        valid = batch.get("valid")
        keys = batch.get("feature_key")
    elif isinstance(batch, Tensor) or all(getattr(item, "ndim", 0) == 3 for item in batch):
        images = batch
        labels = []
    else:
        images = batch[0]
        labels = batch[1:2]
    if isinstance(images, Tensor):
        masks = next((each for each in labels if _is_picture(each, 3)), None)
        return [ImageBatch(images, _targets(masks, valid), keys)]
    masks = next((each for each in labels if _is_picture(each[0], 2)), None)
    return [
        ImageBatch(
            image[None],
            _targets(None if masks is None else masks[at][None], valid and valid[at][None]),
        )
        for at, image in enumerate(images)
    ]


def _is_picture(value: Any, dimensions: int) -> bool:
    """Class labels, boxes and names are not."""
    return isinstance(value, Tensor) and value.ndim >= dimensions and min(value.shape[-2:]) > 4


def _targets(masks: Tensor | None, valid: Tensor | None) -> Tensor | None:
    if masks is None:
        return None
    masks = masks[:, None] if masks.ndim == 3 else masks
    if masks.shape[1] > 1 and (masks.sum(1) == 1).all() and masks.max() == 1:
        raise ValueError(
            f"expected masks (B, 1, H, W), got {masks.shape[1]} one-hot channels: pass the "
            "subject's, as in masks[:, 1:2]"
        )
    is_unit = masks.is_floating_point() and not (masks > 1).any()
    if is_unit and 0 < masks.max() <= _HIGHEST_LABEL:  # ToTensor has divided labels by 255
        levels = 255 * masks.float()
        is_unit = bool((levels - levels.round()).abs().max() > 1e-3)
    if masks.dtype == torch.bool or is_unit:
        targets = to_float(masks).nan_to_num(IGNORED)
    else:
        targets = torch.stack([to_target(mask) for mask in masks])
    return targets if valid is None else targets.where(valid.view_as(targets).bool(), IGNORED)


def matrix_batches(batch: Any) -> list[dict[str, Any]]:
    """Dicts with ``matrix``: one, or one for each shape if the batch is a list of such dicts."""
    if isinstance(batch, Tensor):
        fields = {"matrix": batch}
    elif isinstance(batch, Mapping):
        fields = {**batch, "matrix": first_field(batch, MATRIX_FIELDS, "matrices")}
    elif isinstance(batch[0], Mapping):
        return [each for part in batch for each in matrix_batches(part)]
    else:
        fields = named_fields(batch)
    return [{name: _in_full_precision(value) for name, value in fields.items()}]


def named_fields(fields: Sequence[Any]) -> dict[str, Any]:
    """The matrix comes first. What else a task can use is known by its shape and type."""
    matrix = fields[0]
    named = {"matrix": fields[0]}
    for field in fields[1:]:
        if not isinstance(field, Tensor):
            continue
        if field.shape == matrix.shape:
            named.setdefault("mask" if field.dtype == torch.bool else "low_rank", field)
        elif (
            field.shape == (*matrix.shape[:-2], matrix.shape[-1]) and not field.is_floating_point()
        ):
            named.setdefault("outliers", field.bool())
    return named


def _in_full_precision(value: Any) -> Any:
    is_float = isinstance(value, Tensor) and value.is_floating_point()
    return value.to(result_dtype(value)) if is_float else value


def shuffled_split(count: int, share: object, seed: int, what: str) -> tuple[list[int], list[int]]:
    """The indices to train on, and those that a ``share`` holds out, unless that is ``None``."""
    order = np.random.RandomState(seed).permutation(count).tolist()
    held = 0 if share is None else max(round(check_positive("validation", share, 1) * count), 1)
    if held >= count:
        raise ValueError(f"holding out {held} of {count} {what} leaves none to train on")
    return order[held:], order[:held]

"""What the layers share: any layout of features as a matrix, with a column for each place."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ..._base import migration
from ..._base.checks import check_count, check_flag
from ..._base.initial import Resettable
from ..._base.runtime import as_fx_leaf, is_fx_proxy

# The arguments by which networks tell their blocks of padding, and whether true means padding.
MASK_ARGUMENTS = {
    "attention_mask": False,
    "attn_mask": False,
    "key_padding_mask": True,
    "src_key_padding_mask": True,
    "tgt_key_padding_mask": True,
}
_HIDING = -1e3  # in a mask that is added to attention's logits
_Init = TypeVar("_Init", bound=Callable[..., None])


def keeps_arguments(init: _Init) -> _Init:
    """So that a host's config can say how to build the layer again."""
    signature = inspect.signature(init)

    @functools.wraps(init)
    def keeping(layer: "PlaceLayer", *args: Any, **options: Any) -> None:
        init(layer, *args, **options)
        _, *given = signature.bind(layer, *args, **options).arguments.items()
        layer._arguments = dict(given)  # noqa: SLF001

    return cast(_Init, keeping)


class Places(NamedTuple):
    whole: Tensor  # (B, C, prefix + n), zero where it is not valid
    valid: Tensor | None  # (B, n)
    prefix: int  # of tokens that pass through unseen

    def without_prefix(self, columns: Tensor) -> Tensor:
        return columns[..., self.prefix :] if self.prefix else columns

    def with_zero_prefix(self, columns: Tensor) -> Tensor:
        return torch.nn.functional.pad(columns, (self.prefix, 0)) if self.prefix else columns

    def with_own_prefix(self, matrix: Tensor) -> Tensor:
        if not self.prefix:
            return matrix
        return torch.cat([self.whole.mT[:, : self.prefix], matrix.mT.to(self.whole.dtype)], 1).mT

    def where_valid(self, whole: Tensor, otherwise: Tensor | float) -> Tensor:
        if self.valid is None:
            return whole
        is_kept = torch.cat([self.valid.new_ones(self.valid.shape[0], self.prefix), self.valid], 1)
        return whole.where(is_kept[:, None], otherwise)


class PlaceLayer(Resettable):
    """A layer on maps (B, C, H, W), video (B, C, T, H, W) or tokens (B, N, C)."""

    _arguments: dict[str, Any] | None = None  # older pickles have none

    def __init__(self, channels: int, prefix_tokens: int, channels_last: bool) -> None:
        super().__init__()
        self.channels = check_count("channels", channels)
        self.prefix_tokens = check_count("prefix_tokens", prefix_tokens, 0)
        self.channels_last = check_flag("channels_last", channels_last)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        migration.migrate_pickle(self)

    @property
    def arguments(self) -> dict[str, Any] | None:
        """Those that it was built with."""
        return self._arguments

    def forward(
        self, features: Tensor, *context: Any, valid: Tensor | None = None, **options: Any
    ) -> Tensor:
        """Return features of the same shape. Where ``valid`` is false they pass through unseen.

        ``valid`` is boolean with one entry for each place: (B, H, W), (B, T, H, W) or (B, N). The
        other arguments are those that a network gives all its blocks. Only a padding mask is used.
        """
        if is_fx_proxy(features):
            return as_fx_leaf(self, features, *context, valid=valid, **options)
        if "mask" in options:
            raise ValueError("the places that are no padding are given as valid=, not as mask=")
        if valid is None:
            valid = self._valid_among(features, context, options)
        places = self._places(features, valid)
        return self._in_layout(self._transform(places), places, features)

    def _transform(self, places: Places) -> Tensor:
        """The output, in the shape of ``places.whole``."""
        raise NotImplementedError

    def accepts(self, features: Tensor) -> bool:
        if features.ndim == 3:
            return features.shape[2] == self.channels and features.shape[1] > self.prefix_tokens
        channels = self._channel_axis(features)
        return features.ndim in (4, 5) and features.shape[channels] == self.channels

    def place_shape(self, features: Tensor) -> tuple[int, ...]:
        """The shape of ``features`` without the channels."""
        is_last = self._channel_axis(features) == -1
        return tuple(features.shape[:-1]) if is_last else (features.shape[0], *features.shape[2:])

    def _places(self, features: Tensor, valid: Tensor | None) -> Places:
        self._check(features)
        whole = features.movedim(self._channel_axis(features), 1).flatten(2)
        valid = None if valid is None else self._as_valid(valid, features)
        places = Places(whole, valid, self._prefix(features))
        return places._replace(whole=places.where_valid(whole, 0))

    def _in_layout(self, whole: Tensor, places: Places, features: Tensor) -> Tensor:
        """(B, C, prefix + n) in the shape of ``features``, whose padding passes through."""
        axis = self._channel_axis(features)
        whole = places.where_valid(whole.to(features.dtype), features.movedim(axis, 1).flatten(2))
        return whole.unflatten(2, self.place_shape(features)[1:]).movedim(1, axis)

    def _by_place(self, scores: Tensor, features: Tensor) -> Tensor:
        """(B, n) in the shape of the places. Prefix tokens get zeros."""
        padded = torch.nn.functional.pad(scores, (self._prefix(features), 0))
        return padded.unflatten(1, self.place_shape(features)[1:])

    def _channel_axis(self, features: Tensor) -> int:
        return -1 if features.ndim == 3 or self.channels_last else 1

    def _prefix(self, features: Tensor) -> int:
        return self.prefix_tokens if features.ndim == 3 else 0

    def _valid_among(
        self, features: Tensor, context: Sequence[Any], options: Mapping[str, Any]
    ) -> Tensor | None:
        """A block's first argument after its input is its mask, if it has one."""
        if not context:
            return valid_tokens(features, options)
        first = context[0]
        if isinstance(first, Tensor) and first.dtype == torch.bool and features.ndim > 3:
            return first
        return valid_tokens(features, {"attention_mask": first, **options})

    def _as_valid(self, valid: Tensor, features: Tensor) -> Tensor:
        shape = self.place_shape(features)
        prefix = self._prefix(features)
        given = tuple(valid.shape)
        if valid.ndim == features.ndim and given[self._channel_axis(features)] == 1:
            valid = valid.squeeze(self._channel_axis(features))
        if prefix and given[-1] == shape[1] - prefix:
            shape = (shape[0], shape[1] - prefix)
            prefix = 0
        sizes = zip(valid.shape[::-1], shape[::-1], strict=False)
        if valid.ndim > len(shape) or any(own != full and own != 1 for own, full in sizes):
            raise ValueError(
                f"expected valid of shape {shape}, true for each place that is no padding, got "
                f"{given}: resize a mask of pixels to the map"
            )
        return valid.to(features.device, torch.bool).expand(shape).flatten(1)[:, prefix:]

    def _check(self, features: Tensor) -> None:
        if not isinstance(features, Tensor):
            raise ValueError(
                f"features must be a tensor, got {type(features).__name__}: put the layer in with "
                "torchacos.vision.attach, which finds the tensor in a module's output"
            )
        shape = tuple(features.shape)
        channels = self.channels
        if not self.accepts(features):
            maps = f"(B, H, W, {channels})" if self.channels_last else f"(B, {channels}, H, W)"
            other_axis = 1 if self.channels_last else -1
            is_other_way = len(shape) in (4, 5) and shape[other_axis] == channels
            way = "first" if self.channels_last else "last"
            hint = f": it looks channels-{way}, so set channels_last={not self.channels_last}"
            hint = hint if is_other_way else ""
            raise ValueError(
                f"expected features of shape {maps}, video with one more dimension, or tokens (B, "
                f"more than {self.prefix_tokens}, {channels}), got {shape}{hint}"
            )
        if not features.is_floating_point():
            raise ValueError(
                f"features must be floating point, got {features.dtype}: call .float()"
            )

    def extra_repr(self) -> str:
        return (
            f"{self.channels}, prefix_tokens={self.prefix_tokens}, "
            f"channels_last={self.channels_last}"
        )


def valid_tokens(tokens: Tensor, arguments: Mapping[str, Any]) -> Tensor | None:
    """The tokens (B, N) that an attention mask among a block's arguments lets some token see."""
    for name, marks_padding in MASK_ARGUMENTS.items():
        if (valid := valid_by_mask(tokens, arguments.get(name), marks_padding)) is not None:
            return valid
    return None


def valid_by_mask(tokens: Tensor, mask: Any, marks_padding: bool) -> Tensor | None:
    """The same for one mask. It is ``None`` if that is not of these tokens."""
    if tokens.ndim != 3 or not isinstance(mask, Tensor) or mask.ndim < 2:
        return None
    batch, count = tokens.shape[:2]
    if mask.shape[-1] != count or (mask.shape[0] != batch and mask.shape[0] != 1):
        return None
    if not mask.is_floating_point() or not (marks_padding or mask.ndim > 2):
        seen = mask.bool() ^ marks_padding
    else:
        seen = mask > _HIDING
    return seen if seen.ndim == 2 else seen.flatten(1, -2).any(1)

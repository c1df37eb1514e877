"""What a host module means by its output and its masks: the order of its axes, and its padding."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._base.checks import check_choice, check_flag
from ..._base.diagnostics import DataWarning
from ..._base.naming import public
from ..._base.runtime import can_look, is_fx_proxy, readable
from ._places import MASK_ARGUMENTS, PlaceLayer, valid_by_mask

_SAY = "pass attach mask_marks='padding' or 'tokens', for what is true in it"
_SAY_ORDER = "pass attach batch_first=True or False to say which they are"


class Reading(NamedTuple):
    batch_first: bool | None  # None if nothing states it
    mask: str | None  # the argument, if not any of the usual ones
    mask_marks: str | None
    ignored: tuple[str, ...]  # usual names that mean something else in this host

    def turned(self, output: Tensor) -> Tensor:
        """From the host's order to the layer's, or back."""
        is_tokens = is_fx_proxy(output) or output.ndim == 3
        return output.transpose(0, 1) if is_tokens and self.batch_first is False else output

    def valid(self, features: Tensor, arguments: Mapping[str, Any]) -> Tensor | None:
        names = [name for name in MASK_ARGUMENTS if name not in self.ignored]
        for name in [self.mask] if self.mask else names:
            marks_padding = (
                self.mask_marks == "padding" if self.mask_marks else MASK_ARGUMENTS[name]
            )
            valid = valid_by_mask(features, arguments.get(name), marks_padding)
            if valid is not None:
                if not (self.mask_marks or marks_padding) and arguments[name].ndim == 2:
                    _check_way_round(valid, name)
                return valid
            if self.batch_first is None and _is_of_turned(features, arguments.get(name)):
                raise ValueError(f"the {name} is of tokens (N, B, C): {_SAY_ORDER}")
        return None


@public("torchacos.vision")
class BatchWitness:
    """Sees how many samples a network is given, and so whether its tokens have the batch first."""

    def __init__(self, network: nn.Module) -> None:
        self.count: int | None = None
        # Until images show the order, a part that takes (N, B, C) anywhere leaves it open.
        self.is_in_doubt = False in _orders_in(network)
        self.hook = network.register_forward_pre_hook(self, with_kwargs=True)

    def __call__(self, network: nn.Module, args: Any, options: Any) -> None:
        if not torch.compiler.is_compiling():
            tensors = [each for each in (*args, *options.values()) if isinstance(each, Tensor)]
            is_images = tensors and tensors[0].ndim > 3 and readable(tensors[0])
            self.count = len(tensors[0]) if is_images else None

    def check(self, tokens: Any, name: str) -> None:
        if torch.compiler.is_compiling() or not isinstance(tokens, Tensor) or tokens.is_nested:
            return
        count, self.count = self.count, None
        if tokens.ndim != 3:
            return
        was_in_doubt, self.is_in_doubt = self.is_in_doubt, False
        if was_in_doubt and not count:
            _warn_of_order("the network", f"the tokens of {name!r}")
        # Windows and frames multiply the batch.
        if count and tokens.shape[1] == count and len(tokens) % count:
            raise ValueError(
                f"for a batch of {count}, {name!r} gives tokens {tuple(tokens.shape)}, which look "
                f"like (N, B, C): {_SAY_ORDER}"
            )


def _is_of_turned(tokens: Tensor, mask: Any) -> bool:
    if tokens.ndim != 3 or not isinstance(mask, Tensor) or mask.ndim != 2:
        return False
    return mask.shape[0] == tokens.shape[1] and mask.shape[1] == tokens.shape[0]


def _check_way_round(valid: Tensor, name: str) -> None:
    if not can_look(valid) or valid[:, 0].any():
        return
    if not valid.any(1).all():
        raise ValueError(f"read as usual, this {name} leaves a sample no token: {_SAY}")
    message = f"read as usual, this {name} hides every sample's first token: if in doubt, {_SAY}"
    warnings.warn(message, DataWarning, stacklevel=2)


def reading_of(
    host: nn.Module | None,
    name: str,
    holders: Sequence[nn.Module] = (),
    *,
    batch_first: bool | None = None,
    mask: str | None = None,
    mask_marks: str | None = None,
) -> Reading:
    """From what the user has stated, and else from the host."""
    if mask_marks is not None:
        check_choice("mask_marks", mask_marks, ("padding", "tokens"))
    elif mask is not None and mask not in MASK_ARGUMENTS:
        raise ValueError(f"the name {mask!r} does not say what the mask means: {_SAY}")
    if host is None:
        return Reading(batch_first, mask, mask_marks, ())
    parameters = inspect.signature(host.forward).parameters
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    if mask is not None and mask not in parameters and not takes_any:
        raise ValueError(f"{name!r} has no argument {mask!r}: it takes {', '.join(parameters)}")
    if batch_first is None:
        batch_first = _stated_order(host, holders, name)
    else:
        check_flag("batch_first", batch_first)
    # In torch's own attention, a true attn_mask hides a token from some others alone.
    ignored = ("attn_mask",) if isinstance(host, nn.MultiheadAttention) else ()
    return Reading(batch_first, mask, mask_marks, ignored)


def _stated_order(host: nn.Module, holders: Sequence[nn.Module], name: str) -> bool | None:
    """torch's attention and recurrent modules state it, and so do the blocks that hold them."""
    blocks = nn.TransformerEncoderLayer, nn.TransformerDecoderLayer
    stacks = nn.TransformerEncoder, nn.TransformerDecoder, nn.Transformer
    own = next((each for each in (host, *holders) if isinstance(each, blocks + stacks)), host)
    stated = _orders_in(own)
    if False not in stated:
        return True if stated else None
    if len(stated) == 1 and (hasattr(own, "batch_first") or isinstance(own, blocks + stacks)):
        return False
    _warn_of_order(repr(name), "its own tokens")
    return None


def _orders_in(module: nn.Module) -> set[Any]:
    return {each.batch_first for each in module.modules() if hasattr(each, "batch_first")}


def _warn_of_order(holder: str, tokens: str) -> None:
    warnings.warn(
        f"{holder} has a part that takes (N, B, C), and {tokens} are taken for (B, N, C): "
        + _SAY_ORDER,
        DataWarning,
        stacklevel=5,
    )


def on_nested(layer: PlaceLayer, tokens: Tensor) -> Tensor:
    """Without gradients, torch's encoder leaves the padding out of its tokens."""
    samples = tokens.unbind()
    padded = nn.utils.rnn.pad_sequence(list(samples), batch_first=True)
    lengths = torch.tensor([len(each) for each in samples], device=padded.device)
    changed = layer(
        padded, valid=torch.arange(padded.shape[1], device=padded.device) < lengths[:, None]
    )
    parts = [own[: len(each)] for own, each in zip(changed, samples, strict=True)]
    return torch.nested.as_nested_tensor(parts, layout=tokens.layout)


def suited_mask(masks: Sequence[Tensor], shape: tuple[int, ...]) -> Tensor | None:
    """Of those given to ``valid_places``, the one for places of this shape."""
    for valid in masks:
        valid = valid[:, 0] if valid.ndim == len(shape) + 1 and valid.shape[1] == 1 else valid
        if len(shape) == 2 and valid.ndim <= 2:
            return valid
        if valid.ndim == len(shape):  # by the pixel at the middle of each place
            resized = functional.interpolate(
                valid[:, None].float(), shape[1:], mode="nearest-exact"
            )
            return resized[:, 0] > 0
    if not masks or (len(shape) == 2 and all(each.all() for each in masks)):
        return None
    if len(shape) == 2:
        raise ValueError(
            "a layer on tokens is told of no padding, and a mask of pixels cannot say which tokens "
            "those are: give valid_places a mask (B, N) too"
        )
    return masks[0]

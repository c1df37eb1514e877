"""Putting a layer after a network's submodule, with no change to the network's code."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import Tensor, nn

from ._attached import KEY, Attached, hook_up
from ._config import note_in_configs
from ._hosts import BatchWitness, reading_of
from ._places import PlaceLayer

Layer = TypeVar("Layer", bound=nn.Module)
_CONTAINERS = nn.Sequential, nn.ModuleList, nn.ModuleDict


def attach(
    network: nn.Module,
    name: str,
    layer: Layer,
    *,
    output: int | str | None = None,
    batch_first: bool | None = None,
    mask: str | None = None,
    mask_marks: str | None = None,
) -> Layer:
    """Run ``layer`` on the output of ``network``'s submodule ``name``, and return the layer.

    No key or index of the network changes. The layer's weights join the network's, on its device,
    so attach it before making the optimiser. An attention mask that the submodule is given tells
    the layer of padding; for maps, see :func:`valid_places`. A model of transformers notes the
    layer in its config, for :func:`load_attached`.

    Args:
        name: as in ``network.named_modules()``.
        output: if the submodule returns a tuple, list or dict, the item to change. ``None`` takes
            the first tensor that suits the layer.
        batch_first: whether tokens are (B, N, C), and not (N, B, C). ``None`` reads it from the
            submodule or what holds it. If none of them says, they are (B, N, C), and the argument
            is asked for when the network's input, a mask or another part suggests otherwise.
        mask: the submodule's argument that tells of padding, if it has none of the usual names.
        mask_marks: ``"padding"`` or ``"tokens"``: what is true in that mask. It is needed where
            the name does not say, as for Mask2Former's ``attention_mask``.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> from torchacos.vision import OutlierAttention, attach
        >>> network = nn.Sequential(nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 2, 1))
        >>> layer = attach(network, "1", OutlierAttention(16))
        >>> len(network), network(torch.rand(2, 3, 12, 12)).shape
        (3, torch.Size([2, 2, 10, 10]))
    """
    if any(layer is module for module in network.modules()):
        raise ValueError("this layer is in the network already: build another for each place")
    module = _last_to_run(network, _submodule(network, name), name)
    host, path = _host_within(module, name)
    # Each container around the host may have layers of its own there.
    key = KEY + "_above" * len(path)
    stated: dict[str, Any] = {"batch_first": batch_first, "mask": mask, "mask_marks": mask_marks}
    reading = reading_of(module, name, _holders(network, name), **stated)
    if not hasattr(host, key):
        host.add_module(key, attached := Attached().train(network.training))
        hook_up(attached, module, ".".join([*path, key]))
    attached = getattr(host, key)
    weights = next(module.parameters(), next(network.parameters(), None))
    if weights is not None and not weights.is_meta:
        layer.to(weights.device)
    number = str(max(map(int, attached.names), default=-1) + 1)
    attached.add_module(number, layer.train(network.training))
    attached.names[number] = name
    attached.outputs[number] = output
    attached.readings[number] = reading._asdict()
    if reading.batch_first is None and isinstance(layer, PlaceLayer):
        attached.witnesses[number] = BatchWitness(network)
    note_in_configs(network)
    return layer


def detach(network: nn.Module, layer: nn.Module | str) -> nn.Module:
    """Take out an attached layer, or the last that was attached to this name, and return it.

    Example:
        >>> from torch import nn
        >>> from torchacos.vision import OutlierAttention, attach, detach
        >>> network = nn.Sequential(nn.Conv2d(3, 16, 3))
        >>> layer = attach(network, "0", OutlierAttention(16))
        >>> detach(network, "0") is layer, list(network.state_dict())
        (True, ['0.weight', '0.bias'])
    """
    for path, attached in network.named_modules():
        if not isinstance(attached, Attached):
            continue
        for number, each in reversed(list(attached.named_children())):
            if each is layer or attached.names[number] == layer:
                delattr(attached, number)
                del attached.names[number], attached.outputs[number]
                attached.readings.pop(number, None)
                if number in attached.witnesses:
                    attached.witnesses.pop(number).hook.remove()
                if not attached.names:
                    attached.hook.remove()
                    host, _, key = path.rpartition(".")
                    delattr(network.get_submodule(host), key)
                note_in_configs(network)
                return each
    what = f"to {layer!r}" if isinstance(layer, str) else "there"
    raise ValueError(f"no such layer is attached {what} in this network")


@contextmanager
def valid_places(network: nn.Module, valid: Tensor, *more: Tensor) -> Iterator[None]:
    """Tell the attached layers of a batch's padding, where their submodules are not told.

    ``valid`` is true for what is no padding: pixels (B, H, W), which are resized to each map, or
    tokens (B, N). Give both if there are layers on both: each takes the one that suits it. With
    gradient checkpointing, call ``backward`` inside too.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> from torchacos.vision import LowRankFilter, attach, valid_places
        >>> network = nn.Sequential(nn.Conv2d(3, 16, 4, stride=4))
        >>> layer = attach(network, "0", LowRankFilter(16, rank=2))
        >>> with valid_places(network, torch.arange(64).expand(2, 48, 64) < 40):
        ...     features = network(torch.rand(2, 3, 48, 64))
    """
    holders = [module for module in network.modules() if isinstance(module, Attached)]
    before = [holder.valid for holder in holders]
    try:
        for holder in holders:
            holder.valid = valid, *more
        yield
    finally:
        for holder, earlier in zip(holders, before, strict=True):
            holder.valid = earlier


def _submodule(network: nn.Module, name: str) -> nn.Module:
    try:
        return network.get_submodule(name)
    except AttributeError:
        near = difflib.get_close_matches(name, dict(network.named_modules()), cutoff=0)
        raise ValueError(
            f"the network has no submodule {name!r}: the nearest names are {', '.join(near)}"
        ) from None


def _holders(network: nn.Module, name: str) -> list[nn.Module]:
    """The modules that hold this one, from the nearest to the network itself."""
    steps = name.split(".")
    return [network.get_submodule(".".join(steps[:end])) for end in reversed(range(len(steps)))]


def _last_to_run(network: nn.Module, module: nn.Module, name: str) -> nn.Module:
    """A network may loop over a list of blocks, and never call the list itself."""
    uses = [each for _, each in network.named_modules(remove_duplicate=False)]
    while type(module).forward in (nn.Sequential.forward, nn.Module.forward):
        if not isinstance(module, (nn.Sequential, nn.ModuleList)) or not len(module):
            raise ValueError(f"{name!r} is never called: attach the layer to one of its parts")
        if isinstance(module, nn.Sequential) and uses.count(module[-1]) > 1:
            break
        module = module[-1]
    return module


def _host_within(module: nn.Module, name: str) -> tuple[nn.Module, list[str]]:
    """A container would run any new child itself, so the layers go into its last part."""
    path = []
    while isinstance(module, _CONTAINERS):
        if not len(module):
            raise ValueError(f"{name!r} is empty: attach the layer to the module before it")
        key, module = list(module.named_children())[-1]
        path.append(key)
    return module, path

"""Running a layer on the output of a network's submodule, with no change to the network's code."""

import difflib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn import functional

from ..._base.naming import public
from ..._base.runtime import is_fx_proxy
from ._places import MASK_ARGUMENTS, PlaceLayer, valid_tokens

Layer = TypeVar("Layer", bound=nn.Module)
_CONTAINERS = nn.Sequential, nn.ModuleList, nn.ModuleDict


@public("torchacos.vision")
class Attached(nn.Module):
    """The layers that run after one submodule, in order. Its place is within that submodule."""

    def __init__(self) -> None:
        super().__init__()
        self.names: dict[str, str] = {}  # what each was attached to
        self.outputs: dict[str, int | str | None] = {}
        self.valid: Tensor | None = None
        self.hook: Any = None

    def changed(self, output: Any, arguments: Mapping[str, Any]) -> Any:
        for key, layer in self.named_children():
            choice = self.outputs[key]
            path = _path_to_features(output if choice is None else output[choice], layer)
            if path is None:
                raise ValueError(
                    f"{self.names[key]!r} returns no tensor for the attached layer: attach it to "
                    "a module that does"
                )
            path = path if choice is None else (choice, *path)
            output = self._with_layer_at(path, output, layer, arguments)
        return output

    def _with_layer_at(
        self, path: tuple[Any, ...], output: Any, layer: nn.Module, arguments: Mapping[str, Any]
    ) -> Any:
        if path:
            changed = self._with_layer_at(path[1:], output[path[0]], layer, arguments)
            return _with_item(output, path[0], changed)
        if not isinstance(layer, PlaceLayer):
            return layer(output)
        if is_fx_proxy(output):
            return layer(output, **arguments)
        valid = valid_tokens(output, arguments)
        if valid is None and self.valid is not None:
            valid = _resized(self.valid, layer.place_shape(output))
        return layer(output, valid=valid)


@public("torchacos.vision")
class AttachedHook:
    """Finds its layers from the module that calls it, so that a copy or a replica runs its own."""

    def __init__(self, path: str, module: nn.Module) -> None:
        self.path = path
        names = list(inspect.signature(module.forward).parameters)
        # Not torch's own attn_mask, in which true hides a token.
        is_torchs = isinstance(module, nn.MultiheadAttention)
        wanted = [name for name in MASK_ARGUMENTS if not (is_torchs and name == "attn_mask")]
        self.positions = {name: names.index(name) if name in names else None for name in wanted}

    def __call__(self, module: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        masks = {}
        for name, position in self.positions.items():
            is_positional = position is not None and position < len(args)
            mask = args[position] if is_positional else kwargs.get(name)
            if mask is not None:
                masks[name] = mask
        attached: Any = module.get_submodule(self.path)
        return attached.changed(output, masks)


def attach(
    network: nn.Module, name: str, layer: Layer, *, output: int | str | None = None
) -> Layer:
    """Run ``layer`` on the output of ``network``'s submodule ``name``, and return the layer.

    No key or index of the network changes. The layer's weights join the network's, on its device,
    so attach it before making the optimiser. An attention mask that the submodule is given tells
    the layer of padding; for maps, see :func:`valid_places`.

    Args:
        name: as in ``network.named_modules()``.
        output: if the submodule returns a tuple, list or dict, the item to change. ``None`` takes
            the first tensor that suits the layer.

    Example:
        >>> import torch
        >>> from torchacos.vision import OutlierAttention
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
    key = "attached" + "_above" * len(path)
    if not hasattr(host, key):
        host.add_module(key, attached := Attached().train(network.training))
        # First, so that the hooks which collect hidden states see the layer's output.
        hook = AttachedHook(".".join([*path, key]), module)
        attached.hook = module.register_forward_hook(hook, with_kwargs=True, prepend=True)
    attached = getattr(host, key)
    weights = next(module.parameters(), next(network.parameters(), None))
    if weights is not None and not weights.is_meta:
        layer.to(weights.device)
    number = str(max(map(int, attached.names), default=-1) + 1)
    attached.add_module(number, layer.train(network.training))
    attached.names[number] = name
    attached.outputs[number] = output
    return layer


def detach(network: nn.Module, layer: nn.Module | str) -> nn.Module:
    """Take out an attached layer, or the last that was attached to this name, and return it.

    Example:
        >>> from torchacos.vision import OutlierAttention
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
                if not attached.names:
                    attached.hook.remove()
                    host, _, key = path.rpartition(".")
                    delattr(network.get_submodule(host), key)
                return each
    what = f"to {layer!r}" if isinstance(layer, str) else "there"
    raise ValueError(f"no such layer is attached {what} in this network")


@contextmanager
def valid_places(network: nn.Module, valid: Tensor) -> Iterator[None]:
    """Tell the attached layers of a batch's padding, where their submodules are not told.

    ``valid`` is true for what is no padding: pixels (B, H, W), which are resized to each map, or
    tokens (B, N). With gradient checkpointing, call ``backward`` inside too.

    Example:
        >>> import torch
        >>> from torchacos.vision import LowRankFilter
        >>> network = nn.Sequential(nn.Conv2d(3, 16, 4, stride=4))
        >>> layer = attach(network, "0", LowRankFilter(16, rank=2))
        >>> with valid_places(network, torch.arange(64).expand(2, 48, 64) < 40):
        ...     features = network(torch.rand(2, 3, 48, 64))
    """
    holders = [module for module in network.modules() if isinstance(module, Attached)]
    before = [holder.valid for holder in holders]
    try:
        for holder in holders:
            holder.valid = valid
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


def _last_to_run(network: nn.Module, module: nn.Module, name: str) -> nn.Module:
    """A network may loop over a list of blocks, and never call the list itself."""
    uses = [each for _, each in network.named_modules(remove_duplicate=False)]
    while type(module).forward in (nn.Sequential.forward, nn.Module.forward):
        if not isinstance(module, nn.Sequential | nn.ModuleList) or not len(module):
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


def _tensors_in(output: Any) -> list[tuple[tuple[Any, ...], Tensor]]:
    if isinstance(output, Tensor):
        return [((), output)] if output.is_floating_point() else []
    if not isinstance(output, Mapping | tuple | list):
        return []
    items = output.items() if isinstance(output, Mapping) else enumerate(output)
    return [((key, *path), each) for key, item in items for path, each in _tensors_in(item)]


def _path_to_features(output: Any, layer: nn.Module) -> tuple[Any, ...] | None:
    """If no tensor suits the layer, it is given the first, and says what is wrong with that."""
    if is_fx_proxy(output):
        return ()
    tensors = _tensors_in(output)
    for path, tensor in tensors:
        if not isinstance(layer, PlaceLayer) or layer.accepts(tensor):
            return path
    return tensors[0][0] if tensors else None


def _with_item(container: Any, key: Any, item: Any) -> Any:
    """A container of the same type, with one item replaced."""
    if isinstance(container, Mapping):
        key = key if key in container else list(container)[key]  # transformers' take indices too
        items = {**container, key: item}
        kind: Any = type(container)
        return kind(**items) if hasattr(container, "__dataclass_fields__") else kind(items)
    values = list(container)
    values[key] = item
    return type(container)(*values) if hasattr(container, "_fields") else type(container)(values)


def _resized(valid: Tensor, shape: tuple[int, ...]) -> Tensor:
    """By the pixel at the middle of each place."""
    valid = valid[:, 0] if valid.ndim == len(shape) + 1 else valid
    if len(shape) == 2 or valid.ndim != len(shape):
        return valid
    return functional.interpolate(valid[:, None].float(), shape[1:], mode="nearest-exact")[:, 0] > 0

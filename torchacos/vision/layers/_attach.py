"""Running a layer on the output of a network's submodule, with no change to the network's code."""

import difflib
import functools
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import Tensor, nn

from ..._base.internals import forward_hooks
from ..._base.naming import public
from ..._base.runtime import is_fx_proxy
from ._hosts import Reading, on_nested, reading_of, suited_mask
from ._places import MASK_ARGUMENTS, PlaceLayer

Layer = TypeVar("Layer", bound=nn.Module)
_KEY = "attached"
_CONTAINERS = nn.Sequential, nn.ModuleList, nn.ModuleDict


@public("torchacos.vision")
class Attached(nn.Module):
    """The layers that run after one submodule, in order. Its place is within that submodule.

    A hook runs them. Called itself, as by a stage that loops over its children, it changes nothing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.names: dict[str, str] = {}  # what each was attached to
        self.outputs: dict[str, int | str | None] = {}
        self.readings: dict[str, dict[str, Any]] = {}  # the fields of each one's `Reading`
        self.valid: tuple[Tensor, ...] = ()
        self.hook: Any = None
        _follow_replacements()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"readings": {}} | state | {"valid": ()})
        _follow_replacements()

    def forward(self, features: Any, *context: Any, **options: Any) -> Any:
        return features

    def changed(
        self, output: Any, arguments: Mapping[str, Any], host: nn.Module | None = None
    ) -> Any:
        for key, layer in self.named_children():
            choice = self.outputs[key]
            stated = self.readings.get(key)
            reading = reading_of(host, self.names[key]) if stated is None else Reading(**stated)
            path = _path_to_features(output if choice is None else output[choice], layer, reading)
            if path is None:
                raise ValueError(
                    f"{self.names[key]!r} returns no tensor for the attached layer: attach it to "
                    "a module that does"
                )
            path = path if choice is None else (choice, *path)
            output = self._with_layer_at(path, output, layer, arguments, reading)
        return output

    def _with_layer_at(
        self,
        path: tuple[Any, ...],
        output: Any,
        layer: nn.Module,
        arguments: Mapping[str, Any],
        reading: Reading,
    ) -> Any:
        if path:
            changed = self._with_layer_at(path[1:], output[path[0]], layer, arguments, reading)
            return _with_item(output, path[0], changed)
        if not isinstance(layer, PlaceLayer):
            return layer(output)
        if is_fx_proxy(output):
            return reading.turned(layer(reading.turned(output), **arguments))
        if output.is_nested:
            return on_nested(layer, output)
        features = reading.turned(output)
        valid = reading.valid(features, arguments)
        if valid is None:
            valid = suited_mask(self.valid, layer.place_shape(features))
        return reading.turned(layer(features, valid=valid))


@functools.cache
def _follow_replacements() -> None:
    """``convert_sync_batchnorm`` and its like move the children to a new module, but no hook."""

    def hook_again(parent: nn.Module, key: str, child: nn.Module | None) -> None:
        if not (isinstance(child, Attached) and child.hook is not None and key == _KEY):
            return
        hooks = forward_hooks(parent)
        if not any(isinstance(each, AttachedHook) and each.path == key for each in hooks):
            _hook_up(child, parent, key)

    nn.modules.module.register_module_module_registration_hook(hook_again)


def _hook_up(attached: Attached, module: nn.Module, path: str) -> None:
    hook = AttachedHook(path, module)
    # First, so that the hooks which collect hidden states see the layer's output.
    attached.hook = module.register_forward_hook(hook, with_kwargs=True, prepend=True)


@public("torchacos.vision")
class AttachedHook:
    """Finds its layers from the module that calls it, so that a copy or a replica runs its own."""

    def __init__(self, path: str, module: nn.Module) -> None:
        self.path = path
        names = list(inspect.signature(module.forward).parameters)
        self.positions: dict[str, int | None] = {name: at for at, name in enumerate(names)}

    def __call__(self, module: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        attached: Any = module.get_submodule(self.path)
        wanted = [*MASK_ARGUMENTS, *(each["mask"] for each in attached.readings.values())]
        masks = {}
        for name in filter(None, wanted):
            position = self.positions.get(name)
            is_positional = position is not None and position < len(args)
            mask = args[position] if is_positional else kwargs.get(name)
            if mask is not None:
                masks[name] = mask
        return attached.changed(output, masks, module)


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
    the layer of padding; for maps, see :func:`valid_places`.

    Args:
        name: as in ``network.named_modules()``.
        output: if the submodule returns a tuple, list or dict, the item to change. ``None`` takes
            the first tensor that suits the layer.
        batch_first: whether tokens are (B, N, C), and not (N, B, C). ``None`` reads it from the
            submodule or what holds it, and takes (B, N, C) if none of them says.
        mask: the submodule's argument that tells of padding, if it has none of the usual names.
        mask_marks: ``"padding"`` or ``"tokens"``: what is true in that mask. It is needed where
            the name does not say, as for Mask2Former's ``attention_mask``.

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
    key = _KEY + "_above" * len(path)
    stated: dict[str, Any] = {"batch_first": batch_first, "mask": mask, "mask_marks": mask_marks}
    reading = reading_of(module, name, _holders(network, name), **stated)
    if not hasattr(host, key):
        host.add_module(key, attached := Attached().train(network.training))
        _hook_up(attached, module, ".".join([*path, key]))
    attached = getattr(host, key)
    weights = next(module.parameters(), next(network.parameters(), None))
    if weights is not None and not weights.is_meta:
        layer.to(weights.device)
    number = str(max(map(int, attached.names), default=-1) + 1)
    attached.add_module(number, layer.train(network.training))
    attached.names[number] = name
    attached.outputs[number] = output
    attached.readings[number] = reading._asdict()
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
                attached.readings.pop(number, None)
                if not attached.names:
                    attached.hook.remove()
                    host, _, key = path.rpartition(".")
                    delattr(network.get_submodule(host), key)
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


def _path_to_features(output: Any, layer: nn.Module, reading: Reading) -> tuple[Any, ...] | None:
    """If no tensor suits the layer, it is given the first, and says what is wrong with that."""
    if is_fx_proxy(output):
        return ()
    tensors = _tensors_in(output)
    for path, tensor in tensors:
        if (
            not isinstance(layer, PlaceLayer)
            or tensor.is_nested
            or layer.accepts(reading.turned(tensor))
        ):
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

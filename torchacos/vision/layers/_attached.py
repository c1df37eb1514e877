"""The hook that runs attached layers, on the features that it finds in a module's output."""

import functools
import inspect
import operator
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ..._base.internals import forward_hooks
from ..._base.naming import public
from ..._base.runtime import is_fx_proxy
from ._hosts import BatchWitness, Reading, on_nested, reading_of, suited_mask
from ._places import MASK_ARGUMENTS, PlaceLayer

KEY = "attached"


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
        self.witnesses: dict[str, BatchWitness] = {}  # where nothing states the tokens' order
        self.valid: tuple[Tensor, ...] = ()
        self.hook: Any = None
        _follow_replacements()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"readings": {}, "witnesses": {}} | state | {"valid": ()})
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
            if key in self.witnesses:
                tokens = functools.reduce(operator.getitem, path, output)
                self.witnesses[key].check(tokens, self.names[key])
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
        if not (isinstance(child, Attached) and child.hook is not None and key == KEY):
            return
        hooks = forward_hooks(parent)
        if not any(isinstance(each, AttachedHook) and each.path == key for each in hooks):
            hook_up(child, parent, key)

    nn.modules.module.register_module_module_registration_hook(hook_again)


def hook_up(attached: Attached, module: nn.Module, path: str) -> None:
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


def _tensors_in(output: Any) -> list[tuple[tuple[Any, ...], Tensor]]:
    if isinstance(output, Tensor):
        return [((), output)] if output.is_floating_point() else []
    if not isinstance(output, (Mapping, tuple, list)):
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

"""A module that knows the values that its tensors start with."""

from typing import Any

import torch
from torch import Tensor, nn

_SET_BY_TRANSFORMERS = "_is_hf_initialized"  # on each tensor it has loaded, and then on each module


class Resettable(nn.Module):
    """It can be built on the ``meta`` device, be given memory, and then be reset."""

    def _initial_values(self) -> dict[str, Tensor]:
        """Of this module's own parameters and buffers."""
        return {}

    def reset_parameters(self) -> None:
        """Make this module and its parts as they were when new."""
        self._initialise(set(self._initial_values()))
        for part in self.children():
            for module in [part] if isinstance(part, Resettable) else part.modules():
                if hasattr(module, "reset_parameters"):
                    module.reset_parameters()  # type: ignore[operator]

    @torch.no_grad()
    def _initialise(self, names: set[str]) -> None:
        for name, values in self._initial_values().items():
            if name in names:
                getattr(self, name).copy_(values)

    def __setattr__(self, name: str, value: Any) -> None:
        # transformers' from_pretrained gives empty memory to whatever its checkpoint lacks, and
        # initialises only the kinds of layer that it knows.
        if name == _SET_BY_TRANSFORMERS:
            given_memory = vars(self).pop("_given_memory", set())
            loaded = {n for n in given_memory if hasattr(getattr(self, n), _SET_BY_TRANSFORMERS)}
            self._initialise(given_memory - loaded)
        elif isinstance(value, Tensor) and not value.is_meta:
            held = self._parameters.get(name, self._buffers.get(name))
            if held is not None and held.is_meta:
                vars(self).setdefault("_given_memory", set()).add(name)
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # transformers 4 gives that memory by loading it, one tensor at a time.
        is_whole = len(state_dict) > (0 if prefix else 1)
        super()._load_from_state_dict(state_dict, prefix, *args)
        if is_whole:
            vars(self).pop("_given_memory", None)

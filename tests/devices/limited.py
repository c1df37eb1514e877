"""A device with the limits of Apple's MPS, whose tensors are on the CPU underneath.

It lacks float64, and every operator for which torch's own table names no MPS kernel. Registering it
changes the whole process, so only ``uses.py`` imports this, in a process of its own.
"""

import functools
from importlib.resources import files
from pathlib import Path

import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

TABLE = files("torchgen") / "packaged/ATen/native/native_functions.yaml"
torch.utils.backend_registration._setup_privateuseone_for_python_backend("limited")
DEVICE = torch.device("limited", 0)


@functools.cache
def lacking_operators(table):
    entries = yaml.load(Path(str(table)).read_text(encoding="utf-8"), yaml.CSafeLoader)
    by_name = {entry["func"].partition("(")[0]: entry for entry in entries}

    def runs(entry):
        backends = " ".join(entry.get("dispatch", ())).replace(",", " ").split()
        if any(each == "MPS" or each.startswith("Composite") for each in backends):
            return True
        delegate = entry.get("structured_delegate")
        return runs(by_name[delegate]) if delegate else not backends

    return {name for name, entry in by_name.items() if not runs(entry)}


def _by_parts(operator, args, kwargs):
    key = torch._C.DispatchKey.CompositeImplicitAutograd
    if torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), key):
        return operator._op_dk(key, *args, **kwargs)
    return NotImplemented


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        form = values.shape, values.stride(), values.storage_offset()
        with torch.inference_mode(False):
            tensor = cls._make_wrapper_subclass(cls, *form, dtype=values.dtype, device=DEVICE)
        tensor.values_on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return Limits.current.__torch_dispatch__(operator, types, args, kwargs)

    def tolist(self):
        return self.values_on_host.tolist()


class Limits(TorchDispatchMode):
    """``refused`` gathers what MPS would have refused, so that one run shows all of it."""

    def __init__(self, table=TABLE):
        super().__init__()
        self.lacking, self.refused = lacking_operators(table), set()
        Limits.current = self
        torch._C._set_only_lift_cpu_tensors(True)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each)]
        reads = any(isinstance(each, Remote) for each in tensors)
        writes = kwargs["device"].type == DEVICE.type if kwargs.get("device") else reads
        if not (reads or writes):
            return operator(*args, **kwargs)
        name = operator.name().removeprefix("aten::")
        if name == "_has_compatible_shallow_copy_type":
            return False
        with self:  # in inference mode, operators come here before they are taken apart
            if (result := _by_parts(operator, args, kwargs)) is not NotImplemented:
                return result
        self._check(name, args, tensors if reads else [])
        local, options = tree_map_only(Remote, lambda each: each.values_on_host, (args, kwargs))
        result = operator(*local, **options | ({"device": "cpu"} if "device" in options else {}))
        if operator._schema.is_mutable and result is not None:
            return kwargs.get("out", args[0])
        if not writes:
            return result
        if any(getattr(each, "dtype", None) == torch.float64 for each in tree_leaves(result)):
            raise TypeError("this device has no float64")
        return tree_map_only(torch.Tensor, Remote, result)

    def _check(self, name, args, tensors):
        if name in self.lacking:
            self.refused.add(name)
        if name == "_adaptive_avg_pool2d":
            sides = zip(args[0].shape[-2:], args[1], strict=True)
            if any(old % new and new % old for old, new in sides):
                self.refused.add("adaptive pooling by a fraction")
        may_mix = name.startswith(("copy_", "index.", "index_put", "_index_put"))
        if not may_mix and any(each.is_cpu and each.ndim for each in tensors):
            self.refused.add(f"{name} of tensors on two devices")

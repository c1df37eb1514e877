"""The format, seed and indices that a ``state_dict`` carries beside the weights.

Integers are stored as bits in float tensors. Training recipes average a whole ``state_dict`` or
cast it to half precision, which truncates an integer but leaves a 0 or a 1 readable.
"""

from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from . import migration
from .checks import check_count
from .initial import Resettable
from .internals import times_written, traced_as_constant
from .runtime import readable

FORMAT = 2
BITS = 32
_SEED_BUFFER = "seed_bits"
_SEED_MARK = 42.0  # follows the bits, and shows that the memory holds a seed
_seeded: "WeakValueDictionary[int, Stored]" = WeakValueDictionary()


def check_format(version: object, source: str) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} has no valid torchacos format version, got {version!r}")
    if version > FORMAT:
        raise ValueError(
            f"{source} is in format {version}, newer than the format {FORMAT} that this torchacos "
            "reads: upgrade torchacos"
        )


def to_bits(integers: Tensor) -> Tensor:
    """(...) to (..., 32), the lowest bit first."""
    return (integers[..., None] >> torch.arange(BITS, device=integers.device) & 1).float()


def from_bits(bits: Tensor) -> Tensor:
    powers = (2 ** torch.arange(BITS, device=bits.device, dtype=torch.float32)).round().long()
    return ((bits > 0.5) * powers).sum(-1)


def check_bits(bits: Tensor, name: str) -> None:
    if readable(bits) and ((bits.float() - 0.5).abs() < 0.49).any():
        raise ValueError(
            f"{name} is an average over models with different seeds or indices, which is no "
            "model: build them all with the same seed and columns"
        )


def parse_header(state: object, name: str) -> tuple[int, int]:
    """The format and the seed in a module's extra state."""
    if isinstance(state, Tensor) and state.ndim == 1 and len(state) >= 2:
        check_format(version := round(float(state[0])), "the state_dict")
        if len(state) > BITS:
            check_bits(state[1 : 1 + BITS], name)
            return version, int(from_bits(state[1 : 1 + BITS]))
        if (seed := _integer_seed(state)) is not None:
            return version, seed
    raise ValueError(
        f"{name} must hold the format and the seed: load the state_dict as torchacos saved it, "
        "and cast the module afterwards"
    )


def _integer_seed(header: Tensor) -> int | None:
    """Format 1 stored [1, seed]. ``None`` if this is not that, or if a cast has rounded it."""
    version, seed = header[:2]
    is_exact = not header.is_floating_point() or seed <= 1 / torch.finfo(header.dtype).eps
    return round(float(seed)) if round(float(version)) == 1 and is_exact else None


class Stored(Resettable):
    """A module whose extra state is the format, and the seed from which its random draws follow.

    A forward pass needs the seed on the host. If one is given, a copy is in a buffer, because
    buffers are what DistributedDataParallel hands from rank 0 to the others.
    """

    seed_bits: Tensor
    _seed = 0

    def __init__(self, seed: int | None = None) -> None:
        super().__init__()
        if seed is not None:
            self.seed = seed

    @property
    def seed(self) -> int:
        if _is_distributed():
            _adopt_shared_seed(id(self))
        return self._seed

    @seed.setter
    def seed(self, seed: int) -> None:
        self._seed = check_count("seed", seed, 0, 2**BITS - 1)
        _seeded[id(self)] = self
        device = self.seed_bits.device if is_seeded(self) else None
        bits = self._marked_seed().to(device or torch.get_default_device())
        self.register_buffer(_SEED_BUFFER, bits, persistent=False)
        self._writes_seen: int | None = times_written(bits)

    def _marked_seed(self) -> Tensor:
        bits = to_bits(torch.tensor(self._seed, device="cpu"))
        return torch.cat([bits, bits.new_tensor([_SEED_MARK])])

    def _initial_values(self) -> dict[str, Tensor]:
        return {_SEED_BUFFER: self._marked_seed()} if is_seeded(self) else {}

    def adopt_shared_seed(self) -> None:
        """Read the buffer back; on a GPU only once, after the first write to it."""
        if not is_seeded(self):
            return
        bits = self.seed_bits
        waiting = self._writes_seen is not None and type(bits) is Tensor and not bits.is_meta
        if waiting and (bits.is_cpu or times_written(bits) != self._writes_seen):
            *marks, check = bits.tolist()
            if set(marks) <= {0, 1} and check == _SEED_MARK:  # memory from to_empty() holds no seed
                self._seed = sum(int(mark) << place for place, mark in enumerate(marks))
            self._writes_seen = self._writes_seen if bits.is_cpu else None

    def get_extra_state(self) -> Tensor:
        seed = torch.tensor(self.seed, device="cpu")
        return torch.cat([torch.tensor([FORMAT], device="cpu").float(), to_bits(seed)])

    def set_extra_state(self, state: Tensor) -> None:
        if is_seeded(self):
            if self.seed_bits.is_meta:  # no state_dict has it, so assign=True would leave it there
                self.seed_bits = torch.empty_like(self.seed_bits, device=state.device)
            self.seed = parse_header(state, "_extra_state")[1]

    def upgrade(self, state_dict: dict[str, Any], prefix: str, version: int) -> None:
        """Make this module and a ``state_dict`` of format ``version`` fit each other."""
        migration.migrate_state_dict(self, state_dict, prefix)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Checked first, so that a refused state_dict leaves this module as it was.
        name = prefix + "_extra_state"
        version = parse_header(state_dict[name], name)[0] if name in state_dict else FORMAT
        for key in state_dict:
            if key.startswith(prefix) and key.endswith("_bits"):
                check_bits(state_dict[key], key)
        self.upgrade(state_dict, prefix, version)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _seeded[id(self)] = self
        migration.migrate_pickle(self)


def is_seeded(module: nn.Module) -> bool:
    return hasattr(module, _SEED_BUFFER)


def stored_indices(buffer: str) -> Any:
    """An attribute for a vector of indices, or ``None``, that is kept as bits in ``buffer``."""

    def read(module: nn.Module) -> Tensor | None:
        bits = getattr(module, buffer)
        return None if bits is None else from_bits(bits)

    def write(module: nn.Module, indices: Tensor | None) -> None:
        if hasattr(module, buffer):
            delattr(module, buffer)
        if indices is None:  # torch.export miscounts buffers that are None
            setattr(module, buffer, None)
        else:
            module.register_buffer(buffer, to_bits(indices))

    return property(read, write)


def resize_buffers(module: nn.Module, state_dict: dict[str, Any], prefix: str) -> None:
    """Give fitted buffers, whose sizes come from the data, those of a ``state_dict``."""
    for name, buffer in list(module.named_buffers(recurse=False)):
        stored = state_dict.get(prefix + name)
        if stored is not None and buffer.shape != stored.shape:
            dtype = torch.promote_types(buffer.dtype, stored.dtype)
            setattr(module, name, buffer.new_empty(stored.shape, dtype=dtype))


@traced_as_constant
def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


@traced_as_constant
def _adopt_shared_seed(identity: int) -> None:
    """It runs outside the compiler, whose older releases can hand it numbers and no module."""
    if identity in _seeded:
        _seeded[identity].adopt_shared_seed()

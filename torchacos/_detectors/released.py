"""A detector's attributes as programs and stored files name them, kept where they now belong."""

from typing import Any

from torch import Tensor

from .._core.stored import Seeded, check_bits, from_bits, to_bits
from .parts.learners import PursuitLearner
from .parts.sample import ColumnSample
from .parts.threshold import RobustThreshold

_BITS = {"rows": "row_bits", "columns": "column_bits"}


def _of_part(part: str, name: str) -> Any:
    return property(
        lambda detector: getattr(getattr(detector, part), name, None),
        lambda detector, value: setattr(getattr(detector, part), name, value),
    )


def _indices(buffer: str) -> Any:
    def read(detector: Seeded) -> Tensor | None:
        bits = getattr(detector, buffer)
        return None if bits is None else from_bits(bits)

    def write(detector: Seeded, indices: Tensor | None) -> None:
        if hasattr(detector, buffer):
            delattr(detector, buffer)
        if indices is None:  # torch.export miscounts buffers that are None
            setattr(detector, buffer, None)
        else:
            detector.register_buffer(buffer, to_bits(indices))

    return property(read, write)


class ReleasedNames(Seeded):
    column_rate = _of_part("sampler", "rate")
    column_count = _of_part("sampler", "count")
    max_columns = _of_part("sampler", "most")
    energy = _of_part("learner", "energy")
    ridge = _of_part("learner", "ridge")
    threshold = _of_part("cutoff", "deviations")
    rows = _indices("row_bits")
    columns = _indices("column_bits")

    def upgrade(self, state_dict: dict[str, Any], prefix: str, version: int) -> None:
        for old, new in _BITS.items():
            if prefix + old in state_dict:
                state_dict[prefix + new] = to_bits(state_dict.pop(prefix + old).long())
            if prefix + new in state_dict:
                check_bits(state_dict[prefix + new], prefix + new)

    def __setstate__(self, state: dict[str, Any]) -> None:
        indices = {}
        if "sampler" not in state:  # format 1
            take = state.pop
            state["sampler"] = ColumnSample(
                take("column_rate"), take("column_count"), take("max_columns")
            )
            state["learner"] = learner = PursuitLearner()
            learner.energy, learner.ridge = take("energy"), take("ridge")
            state |= {"cutoff": RobustThreshold(take("threshold")), "center": False, "scale": False}
            indices = {name: state["_buffers"].pop(name, take(name, None)) for name in _BITS}
        super().__setstate__(state)
        for name, value in indices.items():
            setattr(self, name, value)

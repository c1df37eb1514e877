"""The format version and seed that a ``state_dict`` carries beside the weights."""

from typing import Any

import torch
from torch import Tensor, nn

FORMAT = 1


def check_format(version: object, source: str) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} has no valid torchacos format version, got {version!r}")
    if version > FORMAT:
        raise ValueError(
            f"{source} is in format {version}, newer than the format {FORMAT} that this torchacos "
            "reads: upgrade torchacos"
        )


class Stored(nn.Module):
    """A module that stores the integers [format, seed] as its extra state.

    The seed is no buffer, because a forward pass needs it on the host.
    """

    seed = 0

    def get_extra_state(self) -> Tensor:
        return torch.tensor([FORMAT, self.seed], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.seed = int(state[1])

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # Checked first, so that a refused state_dict leaves this module as it was.
        state = state_dict.get(prefix + "_extra_state")
        if state is not None:
            valid = isinstance(state, Tensor) and state.ndim == 1 and len(state) >= 2
            if not valid or state.dtype != torch.int64:
                raise ValueError(
                    f"{prefix}_extra_state must hold the int64 values [format, seed]: load the "
                    "state_dict as torchacos saved it, and cast the module afterwards"
                )
            check_format(int(state[0]), "the state_dict")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

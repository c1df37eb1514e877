"""The warnings that say when a result should not be trusted."""

import warnings

from torch import Tensor

from ._checks import name_samples


class ConvergenceWarning(UserWarning):
    """A solver reached ``max_iterations`` before its tolerance; ``converged`` says where."""


class RankWarning(UserWarning):
    """The subspace is empty or fills the sketch; ``degenerate`` says where."""


def warn_where(flags: Tensor, category: type[Warning], message: str) -> None:
    """Warn if any flag is set, with the samples' names in place of the message's ``{}``."""
    if flags.any():
        warnings.warn(message.format(name_samples(flags)), category, stacklevel=3)

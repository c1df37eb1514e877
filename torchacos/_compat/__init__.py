"""Old formats and names. What is loaded becomes today's objects here, and nothing else knows.

To migrate a class, add a module with ``migrate_pickle(instance)`` or ``migrate_state_dict(module,
state_dict, prefix)`` and name it in the table. Both also see current files, and leave them alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

# A class of ours, and the module that migrates it and its subclasses.
_MIGRATIONS = {
    "Detector": "detectors",
    "Foreground": "foreground",
    "ObjectFeatures": "objects",
    "OutlierAttention": "attention",
    "PrincipalComponentPursuit": "pursuits",
    "RobustPCA": "robust_pca",
    "Saliency": "presets",
    "SubspaceOutliers": "estimators",
}


def _migrate(step: str, instance: object, *arguments: object) -> None:
    for kind in type(instance).__mro__:
        if kind.__module__.startswith("torchacos") and kind.__name__ in _MIGRATIONS:
            module = import_module(f".{_MIGRATIONS[kind.__name__]}", __name__)
            if step in vars(module):
                vars(module)[step](instance, *arguments)


def migrate_pickle(instance: object) -> None:
    """Bring an object that has just been unpickled up to date."""
    _migrate("migrate_pickle", instance)


def migrate_state_dict(module: object, state_dict: dict[str, Any], prefix: str) -> None:
    """Make a module, and the entries that it is about to load, fit each other."""
    _migrate("migrate_state_dict", module, state_dict, prefix)


def integer_seed(header: "Tensor") -> int | None:
    """Format 1 stored [1, seed]. ``None`` if this is not that, or if a cast has rounded it."""
    import torch

    exact = not header.is_floating_point() or header[1] <= 1 / torch.finfo(header.dtype).eps
    return round(float(header[1])) if round(float(header[0])) == 1 and exact else None

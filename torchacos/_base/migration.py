"""Where loading hands an object to its migration. ``_compat`` has those, and registers them."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

_LOADERS: dict[str, Callable[[], ModuleType]] = {}  # by the name of a class of ours


def register_migration(class_name: str, load: Callable[[], ModuleType]) -> None:
    """The module may have ``migrate_pickle`` and ``migrate_state_dict``, for subclasses too."""
    _LOADERS[class_name] = load


def _migrate(step: str, instance: object, *arguments: object) -> None:
    for kind in type(instance).__mro__:
        if kind.__module__.startswith("torchacos") and kind.__name__ in _LOADERS:
            steps = vars(_LOADERS[kind.__name__]())
            if step in steps:
                steps[step](instance, *arguments)


def migrate_pickle(instance: object) -> None:
    """Bring an object that has just been unpickled up to date."""
    _migrate("migrate_pickle", instance)


def migrate_state_dict(module: object, state_dict: dict[str, Any], prefix: str) -> None:
    """Make a module, and the entries that it is about to load, fit each other."""
    _migrate("migrate_state_dict", module, state_dict, prefix)

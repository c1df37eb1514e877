"""Backbones that did not note which weights were trained. Format 1 left all out by two hooks."""

from typing import Any

from .paths import retired_hook


def migrate_pickle(features: Any) -> None:
    if "_as_published" not in vars(features):
        vars(features)["_as_published"] = set(features.network.state_dict())
    for table in ("_state_dict_hooks", "_load_state_dict_pre_hooks"):
        hooks = vars(features)[table]
        for key, hook in list(hooks.items()):
            if getattr(hook, "hook", hook) is retired_hook:  # torch wraps some
                del hooks[key]

"""``DeepFeatures`` of format 1, which kept its network out of a ``state_dict`` by two hooks."""

from torch import nn

from .paths import retired_hook


def migrate_pickle(features: nn.Module) -> None:
    for table in ("_state_dict_hooks", "_load_state_dict_pre_hooks"):
        hooks = vars(features)[table]
        for key, hook in list(hooks.items()):
            if getattr(hook, "hook", hook) is retired_hook:  # torch wraps some
                del hooks[key]

"""Old formats and names. What is loaded becomes today's objects here.

Only the package's ``__init__`` imports this. A class hands itself over through ``_base.migration``,
and one that merely gained an attribute gives that a default itself.

To migrate a class, add a module with ``migrate_pickle(instance)`` or ``migrate_state_dict(module,
state_dict, prefix)`` and name it in the table. Both also see current files, and leave them alone.
"""

import sys
from functools import partial
from importlib import import_module

from .._base.migration import register_migration
from .paths import OldPaths

# A class of ours, and the module that migrates it and its subclasses.
_MIGRATIONS = {
    "Detector": "detectors",
    "Foreground": "foreground",
    "FrozenBackbone": "deep",
    "HasParts": "parts",
    "LearnedEnlargement": "enlargement",
    "LowRankFilter": "filters",
    "ObjectFeatures": "objects",
    "OutlierAttention": "attention",
    "Pursuit": "pursuits",
    "RobustPCA": "robust_pca",
    "Saliency": "presets",
    "SubspaceOutliers": "estimators",
}


def install() -> None:
    """Each migration is imported only when it is needed."""
    sys.meta_path.append(OldPaths())
    for class_name, module in _MIGRATIONS.items():
        register_migration(class_name, partial(import_module, f".{module}", __name__))

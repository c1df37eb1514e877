"""``RobustPCA`` of release 0.2.0, which judged the cells of every feature."""

import numpy as np


def migrate_pickle(estimator: object) -> None:
    state = vars(estimator)
    if "cleaner_" in state and "predictable_" not in state:
        cleaner = state["cleaner_"]
        state["predictable_"] = np.ones(len(cleaner.noise), bool)

"""A ``LearnedEnlargement`` without ``least_peak`` stretches no logits, as when it was trained."""

from typing import Any

from ..vision.features._enlargement import NO_STRETCH, LearnedEnlargement


def migrate_pickle(refinement: LearnedEnlargement) -> None:
    if not hasattr(refinement, "least_peak"):
        refinement.register_buffer("least_peak", refinement.nearness.new_tensor(NO_STRETCH))


def migrate_state_dict(
    refinement: LearnedEnlargement, state_dict: dict[str, Any], prefix: str
) -> None:
    if (stored := state_dict.get(prefix + "nearness")) is not None:
        state_dict.setdefault(prefix + "least_peak", stored.new_tensor(NO_STRETCH))

"""Labels that are pictures: one mask file for each image."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np
from tqdm import tqdm

from .labels import Choice, Size, check_size, chosen
from .values import Meaning, Survey, meaning_of, read_values, survey


class MaskFiles:
    """An image with an empty list of ``masks`` has no label, and one that is not listed is sound.

    ``kinds`` gives each image's class, where that is told by its folder and not by its mask.
    """

    def __init__(
        self,
        images: list[Path],
        masks: Mapping[Path, list[Path]],
        folder: Path,
        choice: Choice,
        names: dict[int, str] | None = None,
        kinds: Mapping[Path, str] | None = None,
    ) -> None:
        self.images = images
        self.folder = folder
        self.names = names or {}
        self.kinds = None
        self.choice = choice
        self.masks = dict(masks)
        if kinds is not None:
            known = dict(enumerate(sorted(set(kinds.values()))))
            wanted = known if choice.classes is None else chosen(choice.classes, known, "classes")
            self.kinds = [known[label] for label in sorted(wanted)]
            self.choice = choice._replace(classes=None)
            self.masks = {image: masks[image] for image in masks if kinds[image] in self.kinds}

    @cached_property
    def _surveys(self) -> dict[Path, Survey]:
        surveys = {}
        for path in tqdm(self.files(), "reading the masks", delay=2, leave=False):
            with suppress(ValueError):  # it is named when its target is asked for
                surveys[path] = survey(read_values(path, self.choice.max_pixels))
        return surveys

    @cached_property
    def _meaning(self) -> Meaning:
        return meaning_of(list(self._surveys.values()), self.names, self.choice, self.folder)

    def has_label(self, image: Path) -> bool:
        return self.masks.get(image) != []

    def missing(self, image: Path) -> str:
        return f"no mask of its name in {self.folder}"

    def target(self, image: Path, size: Size) -> np.ndarray:
        if image not in self.masks:
            return np.zeros(size, np.float32)
        path, *others = self.masks[image]
        if others:
            paths = " and ".join(map(str, self.masks[image]))
            raise ValueError(f"{image}: several masks, {paths}: keep one")
        values = read_values(path, self.choice.max_pixels)
        check_size(values.labels.shape, size, path)
        return self._meaning.target(values)

    def has_subject(self, image: Path) -> bool:
        seen = [self._surveys[path] for path in self.masks.get(image, ()) if path in self._surveys]
        return any(map(self._meaning.marks, seen))

    def classes(self) -> list[str]:
        return list(self._meaning.subjects.values()) if self.kinds is None else self.kinds

    def files(self) -> list[Path]:
        return sorted({path for paths in self.masks.values() for path in paths})

"""What every reader of labels offers."""

import codecs
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

Size = tuple[int, int]  # height and width
Name = str | int


class Choice(NamedTuple):
    """What the user has said of the labels."""

    classes: Sequence[Name] | None  # those that count; `None` is all but the background
    void: Sequence[Name] | None  # those that count in no figure or loss; `None` is by convention
    max_pixels: int


class Labels(Protocol):
    images: list[Path]

    def has_label(self, image: Path) -> bool:
        """Whether the set says anything of it, if only that it is sound."""

    def missing(self, image: Path) -> str:
        """What was looked for."""

    def target(self, image: Path, size: Size) -> np.ndarray:
        """Floats (H, W): 1 for the subject, 0 for the background, and −1 where it is void."""

    def has_subject(self, image: Path) -> bool: ...

    def classes(self) -> list[str]:
        """The names of those that count."""

    def files(self) -> list[Path]: ...


def chosen(wanted: Sequence[Name], names: dict[int, str], flag: str) -> set[int]:
    """The labels that are ``wanted`` by name or by number."""
    found = set()
    for each in map(str, wanted):
        by_name = [label for label, name in names.items() if name.casefold() == each.casefold()]
        matches = by_name or [label for label in names if str(label) == each]
        if not matches:
            raise ValueError(
                f"no label is called {each!r}: choose --{flag} ({flag}= in Python) from "
                f"{listed(list(names.values()))}"
            )
        found.update(matches)
    return found


def listed(names: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def check_size(found: Size, size: Size, source: object) -> None:
    if tuple(found) != tuple(size):
        raise ValueError(
            f"{source}: expected a mask of {size[1]} × {size[0]} like its image, got "
            f"{found[1]} × {found[0]}"
        )


def read_text(path: Path) -> str:
    content = path.read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text: save it as UTF-8") from None


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None

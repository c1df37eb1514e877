"""What a command tells its user on the way."""

import sys
from collections.abc import Sequence

from tqdm import tqdm

_MOST_NAMED = 3


def report(message: str) -> None:
    """One line on stderr, above the progress bar."""
    tqdm.write("torchacos: " + " ".join(message.splitlines()), sys.stderr)


def first_few(items: Sequence[object]) -> str:
    """As in "a, b, c and 4 more"."""
    named = ", ".join(map(str, items[:_MOST_NAMED]))
    unnamed = len(items) - _MOST_NAMED
    return f"{named} and {unnamed} more" if unnamed > 0 else named

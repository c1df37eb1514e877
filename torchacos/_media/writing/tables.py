"""CSV files."""

import csv
import io
from collections.abc import Iterable, Sequence


def encode_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    csv.writer(text := io.StringIO()).writerows(
        [header, *([_as_text(cell) for cell in row] for row in rows)]
    )
    return text.getvalue().encode(errors="backslashreplace")


def _as_text(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell

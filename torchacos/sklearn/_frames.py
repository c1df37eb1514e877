"""The columns of a pandas or polars DataFrame, as numbers or as codes of categories."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.diagnostics import DataWarning
from .._base.naming import public

Frame = Any
_MOST_LEVELS = 50
_FEWEST_OF_A_LEVEL = 3
_FEW_LEVELS = 10  # Text with no more distinct values is taken for categories without a doubt.
_MISSING = -1  # as a category's code

_NUMBER = re.compile(r"[<>≤≥~$€£¥(]?\s*[-+−]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[^\d\s]{0,6}", re.I)
_FRACTION = re.compile(r"\d[.,]\d")
_LETTERED_CODE = re.compile(r"\d+[a-z]{1,2}", re.I)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(19|20)\d\d[-/](0\d|1[012])\b|\d\d?[./-]\d\d?[./-]\d\d|\d{{4}}[./]\d\d?[./]\d|\d\d?:\d\d"
    rf"|\d\d?[- ]{_MONTH}[- ]\d\d|{_MONTH} \d\d?,? \d{{4}}",
    re.I,
)


def is_frame(table: object) -> bool:
    is_pandas = hasattr(table, "iloc") and getattr(table, "ndim", 0) == 2
    return is_pandas or hasattr(table, "iter_columns")


def frame_like(values: np.ndarray, frame: Frame) -> Frame:
    if hasattr(frame, "iloc"):
        return type(frame)(values, index=frame.index, columns=frame.columns)
    return type(frame)(values, schema=frame.columns, orient="row")


def is_missing(value: object) -> bool:
    """``None``, NaN, or one of pandas's own markers."""
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def unusable(name: object, problem: str) -> ValueError:
    return ValueError(f"the column {name!r} holds {problem}: drop it, or turn it into numbers")


class Column(NamedTuple):
    name: object
    series: Any  # of either library

    @property
    def is_category(self) -> bool:
        return str(self.series.dtype).lower().startswith(("categor", "enum", "dictionary"))

    @property
    def is_temporal(self) -> bool:
        dtype = self.series.dtype
        return dtype.kind in "mM" if hasattr(dtype, "kind") else dtype.is_temporal()

    def numbers(self) -> np.ndarray | None:
        """Floats with NaN for gaps, or ``None`` if it holds anything else."""
        if self.is_category or self.is_temporal:
            return None
        try:
            if hasattr(self.series, "iloc"):
                return self.series.to_numpy(float, na_value=np.nan)
            return self.series.to_numpy().astype(float)
        except (TypeError, ValueError):
            return None

    def counts(self) -> Counter[Any]:
        counts = Counter(self.series.to_list())
        return Counter({value: counts[value] for value in counts if not is_missing(value)})


def columns_of(frame: Frame) -> Iterator[Column]:
    if hasattr(frame, "iloc"):
        return (Column(name, series) for name, series in frame.items())
    return (Column(series.name, series) for series in frame.iter_columns())


def has_plain_numbers(frame: Frame) -> bool:
    """Whether scikit-learn can read it as it is."""
    return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes)


def as_numbers(frame: Frame) -> np.ndarray:
    parts = []
    for column in columns_of(frame):
        numbers = column.numbers()
        if numbers is None:
            mistaken = _mistaken_for_text(column.counts())
            raise unusable(column.name, mistaken or f"values of type {column.series.dtype}")
        parts.append(numbers)
    return np.stack(parts, 1)


class EncodedTable:
    """A table whose categories become indicators only in the rows that are asked for."""

    def __init__(self, parts: list[np.ndarray], widths: list[int | None]) -> None:
        self.parts = parts  # numbers, or codes where there is a width
        self.widths = widths
        self.shape = len(parts[0]), sum(width or 1 for width in widths)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        blocks = []
        for part, width in zip(self.parts, self.widths, strict=True):
            if width is None:
                blocks.append(part[rows, None])
            else:
                indicators = np.vstack([np.eye(width), np.full(width, np.nan)])  # _MISSING is last
                blocks.append(indicators[part[rows]])
        return np.hstack(blocks)


@public("torchacos.sklearn")
class Encoder:
    """How a fitted estimator turns categories into indicators. Rare and unseen levels share one.

    Example:
        >>> import pandas as pd
        >>> from torchacos.sklearn._frames import Encoder
        >>> Encoder(pd.DataFrame({"age": [30, 40, 50], "site": ["north"] * 3})).levels
        [None, ['north']]
    """

    def __init__(self, frame: Frame) -> None:
        self.levels = [_levels_of(column) for column in columns_of(frame)]

    @property
    def sources(self) -> np.ndarray:
        """For each encoded feature, the index of the column that it comes from."""
        widths = [1 if levels is None else len(levels) + 1 for levels in self.levels]
        return np.repeat(np.arange(len(widths)), widths)

    def __call__(self, frame: Frame) -> EncodedTable:
        if not is_frame(frame):
            raise ValueError("this model was fitted on a DataFrame with categories: pass one")
        parts = []
        for column, levels in zip(columns_of(frame), self.levels, strict=True):
            part = column.numbers() if levels is None else _codes(column, levels)
            if part is None:
                raise unusable(column.name, "other values than the numbers of the fit")
            parts.append(part)
        widths = [None if levels is None else len(levels) + 1 for levels in self.levels]
        return EncodedTable(parts, widths)


def _levels_of(column: Column) -> list[object] | None:
    """The common categories, or ``None`` for a column of numbers."""
    if column.numbers() is not None:
        return None
    counts = Counter() if column.is_temporal else column.counts()
    if column.is_temporal or hasattr(next(iter(counts), None), "year"):
        raise unusable(column.name, "dates or times")
    common = {
        level: count
        for level, count in counts.most_common(_MOST_LEVELS)
        if count >= _FEWEST_OF_A_LEVEL
    }
    if column.is_category:
        return list(common)
    mistaken = _mistaken_for_text(counts)
    if len(counts) > _FEW_LEVELS and sum(common.values()) < counts.total() / 2:
        raise unusable(column.name, mistaken or "free text or identifiers")
    if mistaken:
        warnings.warn(
            f"the column {column.name!r} holds {mistaken}. They are taken for categories, which "
            "hides how far off a value is: turn them into numbers, or make the column categorical",
            DataWarning,
            stacklevel=6,
        )
    return list(common)


def _mistaken_for_text(counts: Counter[Any]) -> str | None:
    """What most of these values seem to be, if that is numbers or dates."""
    texts = Counter({str(value).strip(): count for value, count in counts.items()})

    def are_most(values: list[str]) -> bool:
        return sum(texts[value] for value in values) > texts.total() / 2

    dates = [text for text in texts if _DATE.match(text)]
    if are_most(dates):
        return f"dates or times that were read as text, such as {dates[0]!r}"
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    if not are_most(numbers):
        return None
    fractions = [text for text in numbers if _FRACTION.search(text)]
    are_codes = any(map(_LETTERED_CODE.fullmatch, numbers)) and any(map(str.isdigit, numbers))
    if not are_most(fractions) and (len(numbers) <= _FEW_LEVELS or are_codes):
        return None
    culprit = next((text for text in texts if isinstance(_spelling(text), str)), numbers[0])
    return f"numbers that were read as text because of values such as {culprit!r}"


def _spelling(value: object) -> object:
    """The same for what a reader of files may give for one entry: "1", "01", 1 and 1.0."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text


def _codes(column: Column, levels: list[object]) -> np.ndarray:
    exact = {level: code for code, level in enumerate(levels)}
    spelt = {_spelling(level): code for level, code in reversed(exact.items())}

    def code_of(value: object) -> int:
        if is_missing(value):
            return _MISSING
        return exact.get(value, spelt.get(_spelling(value), len(levels)))

    values = column.series.to_list()
    codes = {value: code_of(value) for value in set(values)}
    return np.fromiter(map(codes.__getitem__, values), np.int8, len(values))

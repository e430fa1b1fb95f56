"""From a column of text cells to numbers, dates or text. Nothing is changed on a guess."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Change
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import sentence
from zoib_jax._data.columns import look_like_identifiers
from zoib_jax._data.labels import composed
from zoib_jax._readers.sheet import text_column

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>", "#NULL!", "\\N"})
# These could be real labels, so they mean missing only in a column of numbers.
_MISSING_NUMBER = frozenset({"na", "n/a", "n.a.", "nan", "null", "none", "missing"})
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_OTHER = {".": ",", ",": "."}
_DECIMAL = {mark: Change(decimal=mark) for mark in _OTHER}


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other} '’\u00a0\u202f]\d{{3}})+"
    return re.compile(rf"[-+\u2212]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Stored(str):
    """A number that a workbook holds as one. It says nothing about the decimal mark of text."""

    def __hash__(self) -> int:
        return hash((Stored, str(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stored) and str(self) == str(other)


class Percent(Stored):
    """A stored fraction that the workbook shows as a percentage."""


def from_cell(value: Any) -> str:
    """A workbook's value as text."""
    if isinstance(value, int | float) and not isinstance(value, bool) and np.isfinite(float(value)):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.removesuffix("%").rstrip()) for pattern in _NUMBERS.values())


def _plain_digits(cell: str) -> str:
    """Full-width digits and signs as ordinary ones. Superscripts, as in 10², stay as they are."""
    if cell.isascii():
        return cell
    return re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)


def _value(numeral: str, mark: str) -> float:
    return float(numeral if isinstance(numeral, Stored) else numeral.translate(_translation(mark)))


@functools.cache
def _translation(mark: str) -> dict[int, Any]:
    return str.maketrans({**dict.fromkeys(".,'’ \u00a0\u202f"), mark: ".", "\u2212": "-"})


class Column:
    """One column's distinct cells, and the decimal marks under which all of them are numbers."""

    def __init__(self, name: str, cells: Sequence[str], missing: Sequence[str]) -> None:
        self.name = name
        numbers: dict[str, int] = {}
        self._codes = np.array([numbers.setdefault(cell, len(numbers)) for cell in cells])
        absent = MISSING | set(missing)
        self._texts = [None if composed(str(cell)) in absent else cell for cell in numbers]
        self._numerals = [
            None if t is None or t.casefold() in _MISSING_NUMBER else _plain_digits(t)
            for t in self._texts
        ]
        present = list(filter(None, self._numerals))
        self.in_percent_cells = any(isinstance(n, Percent) for n in present)
        if all(n.endswith("%") or n == "0" for n in present):
            self._numerals = [n and n.removesuffix("%").rstrip() for n in self._numerals]
        self._typed = [n for n in self._numerals if n is not None and not isinstance(n, Stored)]
        self.marks = [
            m for m, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, self._typed))
        ]

    @property
    def evidence(self) -> int:
        """How many distinct cells show the column's own decimal mark, if it has one."""
        if len(self.marks) != 1 or self._lists_choices(self.marks[0]):
            return 0
        return sum("." in numeral or "," in numeral for numeral in self._typed)

    def typed(self, decimal: str | None, file_mark: str | None, usual: str | None) -> pd.Series:
        mark = self._mark(decimal, file_mark, usual)
        if mark is not None:
            numbers = np.array([_value(n, mark) if n else np.nan for n in self._numerals])
            if not self._would_change(numbers, mark, guessed=decimal is None):
                whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
                numbers = numbers.astype(np.int64) if whole else numbers
                return pd.Series(numbers[self._codes], name=self.name)
        texts = [text and composed(str(text)) for text in self._texts]
        present = list(filter(None, texts))
        values: Any = text_column(texts).array
        if {text.upper() for text in present} <= {"TRUE", "FALSE"}:
            values = pd.array([text and text.upper() == "TRUE" for text in texts], dtype="boolean")
        elif all(map(_ISO_DATE.fullmatch, present)):
            dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
            values = dates if dates.notna().sum() == len(present) else values
        return pd.Series(values[self._codes], name=self.name)

    def _mark(self, decimal: str | None, file_mark: str | None, usual: str | None) -> str | None:
        """The mark to read the column by, or None if it stays text."""
        marks = [mark for mark in self.marks if decimal in (None, mark)]
        doubtful = next((n for n in self._typed if "," in n or "." in n), None)
        if not marks or decimal or not doubtful:
            return marks[0] if marks else None
        if len(marks) == 1:
            # If other cells are stored as numbers, the workbook's decimal mark is no comma.
            stray = marks[0] == "," and len(self._typed) < len(list(filter(None, self._numerals)))
            return None if stray or file_mark == _OTHER[marks[0]] else marks[0]
        # 1,234 is only ever a thousand or a fraction on evidence from elsewhere in the file.
        if shown := file_mark or (usual if "," not in doubtful else None):
            return shown
        if any(isinstance(n, Stored) for n in self._numerals):
            return None
        raise InputError(
            f"In column {self.name!r}, {doubtful!r} could be a fraction or a number of thousands. ",
            sentence("Give the decimal mark with {x} or {y}.", x=_DECIMAL["."], y=_DECIMAL[","]),
        )

    def _would_change(self, numbers: np.ndarray, mark: str, guessed: bool) -> bool:
        """Whether these numbers could say something else than the cells do."""
        long = any(n.isdigit() and len(n) > 15 and int(n) >= 2**53 for n in self._typed)
        if long or look_like_identifiers(self._typed) or self._none_may_be_zero(numbers):
            return True
        return guessed and (self._lists_choices(mark) or self._has_stray_mark(numbers, mark))

    def _none_may_be_zero(self, numbers: np.ndarray) -> bool:
        nones = [k for k, text in enumerate(self._texts) if text and text.casefold() == "none"]
        present = numbers[np.isfinite(numbers)]
        if not nones or not len(present) or (present % 1).any() or present.min() < 0:
            return False
        return present.min() <= (1 if np.isin(self._codes, nones).sum() == 1 else 5)

    def _lists_choices(self, mark: str) -> bool:
        """Whether a cell such as "1,3" lists two choices, among cells such as "1", "2" and "3"."""
        pairs = [numeral.split(",") for numeral in self._typed if "," in numeral]
        are_small = all(re.fullmatch(r"[1-9]\d?(,[1-9]\d?)?", n) for n in self._typed)
        if mark != "," or not 0 < len(pairs) < len(self._typed) or not are_small:
            return False
        halves = len(pairs) > 1 and {second for _, second in pairs} == {"5"}
        return not halves and all(int(a) < int(b) <= 20 for a, b in pairs)

    def _has_stray_mark(self, numbers: np.ndarray, mark: str) -> bool:
        """Whether a cell such as "1,450" stands among values like 1.62, and so is no thousand."""
        grouped = re.compile(rf"\W?\d{{1,3}}[{_OTHER[mark]}]\d{{3}}")
        doubtful = np.array(
            [bool(n and not isinstance(n, Stored) and grouped.fullmatch(n)) for n in self._numerals]
        )
        others = np.abs(numbers[~doubtful & ~np.isnan(numbers)])
        if not doubtful.any() or not len(others):
            return False
        sizes = np.abs(numbers[doubtful])
        return bool(((sizes > 10 * others.max()) & (sizes / 1000 >= others.min() / 2)).all())

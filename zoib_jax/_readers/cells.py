"""From rows of text cells, out of a text file or a sheet, to a typed table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError, examples, warn

_MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>", "#NULL!", "\\N"}
)
# These could be real labels, so they mean missing only in a column of numbers.
_MISSING_NUMBER = frozenset({"na", "n/a", "n.a.", "nan", "null", "none", "missing"})
_SUMMARY_WORDS = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other} '’\u00a0\u202f]\d{{3}})+"
    return re.compile(rf"[-+\u2212]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def from_cell(value: Any) -> str:
    """A spreadsheet's value as text. The exponent marks a number as true, whatever the locale."""
    return (
        f"{value:.17e}" if isinstance(value, float) and np.isfinite(value) else str(value).strip()
    )


def to_frame(
    rows: Sequence[Row],
    header_row: int | None,
    missing: Sequence[str],
    decimal: str | None,
    usual_decimal: str | None,
) -> pd.DataFrame:
    """`usual_decimal` is the mark to assume for a number like 1.234, if nothing else settles it."""
    rows = [row for row in rows if any(row.cells) and row.line >= (header_row or 1)]
    limits.enforce("rows", len(rows), limits.ROWS, "Analyse a random sample of them.")
    if len(rows) < 2:
        raise InputError("There are no rows of data. It needs column names, then one row a case.")
    start = 0 if header_row else _find_header(rows)
    header = rows[start]
    names, body = header.cells, _data_rows(header, rows[start + 1 :])
    grid = np.array([(row.cells + [""] * len(names))[: len(names)] for row in body], object)
    kept = [k for k, name in enumerate(names) if name or any(grid[:, k])]
    columns = [_Column(names[k] or f"Unnamed: {k}", grid[:, k], missing) for k in kept]

    settled = {column.marks[0] for column in columns if len(column.marks) == 1}
    file_mark = settled.pop() if len(settled) == 1 else None
    values = [column.typed(decimal, file_mark, usual_decimal) for column in columns]
    return pd.concat(values, axis=1)


def _plain_digits(cell: str) -> str:
    """Full-width digits and signs as ordinary ones. Superscripts, as in 10², stay as they are."""
    if cell.isascii():
        return cell
    return re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)


def _is_units_row(first: Row, others: Sequence[Row]) -> bool:
    """Whether a row has no numbers, and has words over several columns of numbers."""
    columns = zip(*(row.cells for row in (first, *others[:50])), strict=False)
    over_numbers = sum(
        top not in _MISSING and any(below) and all(map(_is_number, filter(None, below)))
        for top, *below in columns
    )
    return over_numbers > 1 and not any(map(_is_number, first.cells))


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _find_header(rows: Sequence[Row]) -> int:
    """The first row that is about as full as the data. Titles and notes above it are sparser."""
    width = Counter(row.filled for row in rows[:200]).most_common(1)[0][0]
    start = next(
        k
        for k, row in enumerate(rows)
        if row.filled > width / 2 and not row.cells[0].startswith("# ")
    )
    # A row of headings over groups of columns has gaps, and the names follow it.
    while start + 2 < len(rows) and rows[start + 1].filled > rows[start].filled:
        if any(map(_is_number, rows[start + 1].cells)):
            break
        start += 1
    header = rows[start]
    if sum(map(_is_number, header.cells)) > header.filled / 2:
        raise InputError(
            f"Line {header.line} holds numbers ({examples(header.cells, 3)}) where the column "
            "names should be. Add a row of names, or point to it with header_row= (--header-row)."
        )
    return start


def _data_rows(header: Row, body: Sequence[Row]) -> list[Row]:
    width = max(k + 1 for k, name in enumerate(header.cells) if name)
    rows = [row for row in body if row.cells != header.cells]  # repeated where files were joined
    if len(rows) > 2 and _is_units_row(rows[0], rows[1:]):
        warn(f"Line {rows[0].line} holds units or descriptions, not a case, and is left out.")
        rows.pop(0)
    while rows and width > 1:
        last = rows[-1]
        first = next(filter(None, last.cells))
        is_note = last.filled == 1 and not _is_number(first) and " " in first
        is_summary = _SUMMARY_WORDS.fullmatch(first) and not any(
            first in row.cells for row in rows[:-1]
        )
        if not is_note and not is_summary:
            break
        warn(f"Line {last.line} ({first!r}) is a note or a summary, not a case, and is left out.")
        rows.pop()
    if not rows:
        raise InputError("There are column names, but no rows of data under them.")
    for row in rows:
        if len(row.cells) < width or any(row.cells[len(header.cells) :]):
            raise InputError(
                f"Line {row.line} has {len(row.cells)} values, but line {header.line} names "
                f"{width} "
                "columns. Look there for a stray or missing separator or name, or set delimiter= "
                "(--delimiter) or header_row= (--header-row)."
            )
    return rows


class _Column:
    """One column's distinct cells, and the decimal marks under which all of them are numbers."""

    def __init__(self, name: str, cells: np.ndarray, missing: Sequence[str]) -> None:
        self.name = name
        self.codes, distinct = pd.factorize(cells)
        self.texts = [None if cell in _MISSING or cell in missing else cell for cell in distinct]
        self.numerals = [
            None if t is None or t.casefold() in _MISSING_NUMBER else _plain_digits(t)
            for t in self.texts
        ]
        present = list(filter(None, self.numerals))
        self.marks = [
            mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, present))
        ]

    def typed(self, decimal: str | None, file_mark: str | None, usual: str | None) -> pd.Series:
        marks = [mark for mark in self.marks if decimal in (None, mark)]
        if not marks:
            words = {text.upper() for text in self.texts if text}
            values: Any = pd.array(self.texts, dtype="string")
            if words <= {"TRUE", "FALSE"}:
                values = pd.array(
                    [text and text.upper() == "TRUE" for text in self.texts], dtype="boolean"
                )
            return pd.Series(values[self.codes], name=self.name)
        doubtful = next((n for n in self.numerals if n and ("," in n or "." in n)), None)
        if len(marks) > 1 and doubtful:
            # 1,234 is only ever a thousand or a fraction on evidence from elsewhere in the file.
            marks = [file_mark or (usual if "," not in doubtful else None) or ""]
            if not marks[0]:
                raise InputError(
                    f"In column {self.name!r}, {doubtful!r} could be a fraction or a number of "
                    "thousands. Give the decimal mark with decimal='.' or decimal=',' (--decimal)."
                )
        table = str.maketrans({**dict.fromkeys(".,'’ \u00a0\u202f"), marks[0]: ".", "\u2212": "-"})
        numbers = np.array([float(n.translate(table)) if n else np.nan for n in self.numerals])
        whole = (
            np.isfinite(numbers).all()
            and (numbers % 1 == 0).all()
            and (np.abs(numbers) < 2**53).all()
        )
        return pd.Series(
            (numbers.astype(np.int64) if whole else numbers)[self.codes], name=self.name
        )

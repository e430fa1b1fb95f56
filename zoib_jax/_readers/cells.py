"""From rows of text cells, out of a text file or a sheet, to a typed table."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import sentence
from zoib_jax._base.wording import examples
from zoib_jax._readers.numerals import MISSING, Column, is_number
from zoib_jax._readers.sheet import Options, Sheet

_WHOLE_QUESTION = ("", "Response", "Open-Ended Response")
_SUMMARY_WORDS = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


_Parts = tuple[Row, dict[str, str], Sequence[Row]]  # the names, their labels, and the cases


def to_sheet(rows: Sequence[Row], options: Options, usual_decimal: str | None) -> Sheet:
    """A typed table. `usual_decimal` is assumed for a number like 1.234, if nothing settles it."""
    rows = [row for row in rows if any(row.cells) and row.line >= (options.header_row or 1)]
    limits.enforce("rows", len(rows), limits.ROWS, "Analyse a random sample of them.")
    if len(rows) < 2:
        raise InputError("There are no rows of data. It needs column names, then one row a case.")
    header, labels, body = _survey_header(rows) or _plain_header(rows, options.header_row)
    body = _data_rows(header, _without_row_names(header, body))
    width = len(header.cells)
    grid = zip(*((row.cells + [""] * width)[:width] for row in body), strict=True)
    columns = [
        Column(str(name) or f"Unnamed: {k}", cells, options.missing(str(name)))
        for k, (name, cells) in enumerate(zip(header.cells, grid, strict=True))
        if name or any(cells)
    ]
    shown = {mark: sum(c.evidence for c in columns if c.marks == [mark]) for mark in ".,"}
    file_mark = None if shown["."] == shown[","] else max(shown, key=shown.__getitem__)
    values = [column.typed(options.decimal, file_mark, usual_decimal) for column in columns]
    in_percent = [column.name for column in columns if column.in_percent_cells]
    return Sheet(pd.concat(values, axis=1), {}, labels, in_percent)


def _plain_header(rows: Sequence[Row], header_row: int | None) -> _Parts:
    start = 0 if header_row else _find_header(rows)
    return rows[start], {}, rows[start + 1 :]


def _survey_header(rows: Sequence[Row]) -> _Parts | None:
    """Survey tools put question texts, or the items of a question, under the names."""
    top = rows[0].cells
    second = rows[1].cells
    imports = len(rows) > 2 and any(cell.startswith('{"ImportId"') for cell in rows[2].cells)
    qualtrics = imports or ("ResponseId" in top and "Response ID" in second)
    if qualtrics or (top[0], second[0]) == ("V1", "ResponseID"):
        return rows[0], dict(zip(top, second, strict=False)), rows[2 + imports :]
    respondents = top[0].casefold().replace("_", " ") == "respondent id"
    if second[0] or not (respondents or "Open-Ended Response" in second):
        return None
    names, question = [], ""
    for heading, item in itertools.zip_longest(top, second, fillvalue=""):
        question = heading or question
        names.append(heading if item in _WHOLE_QUESTION else f"{question} - {item}")
    return Row(rows[0].line, names), {}, rows[2:]


def _without_row_names(header: Row, body: Sequence[Row]) -> Sequence[Row]:
    """R's write.table starts each row with its name, and gives that column none."""
    longer = all(len(row.cells) == len(header.cells) + 1 for row in body)
    are_named = len({row.cells[0] for row in body}) == len(body)
    if longer and are_named and any(row.cells[-1] for row in body):
        return [Row(row.line, row.cells[1:]) for row in body]
    return body


def _is_units_row(first: Row, others: Sequence[Row]) -> bool:
    """Whether a row has no numbers, and has words over several columns of numbers."""
    columns = zip(*(row.cells for row in (first, *others[:50])), strict=False)
    over_numbers = sum(
        top not in MISSING and any(below) and all(map(is_number, filter(None, below)))
        for top, *below in columns
    )
    return over_numbers > 1 and not any(map(is_number, first.cells))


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
        if any(map(is_number, rows[start + 1].cells)):
            break
        start += 1
    header = rows[start]
    if sum(map(is_number, header.cells)) > header.filled / 2:
        raise InputError(
            f"Line {header.line} holds numbers ({examples(header.cells, 3)}) where the column "
            "names should be. ",
            sentence("Add a row of names, or point to it with {row}.", row=keyword("header_row")),
        )
    return start


def _data_rows(header: Row, body: Sequence[Row]) -> list[Row]:
    width = max(k + 1 for k, name in enumerate(header.cells) if name)
    rows = [row for row in body if row.cells != header.cells]  # repeated where files were joined
    if len(rows) > 2 and _is_units_row(rows[0], rows[1:]):
        line = rows.pop(0).line
        warn("units_row", f"Line {line} holds units or descriptions, not a case, and is left out.")
    while rows and width > 1:
        last = rows[-1]
        first = next(filter(None, last.cells))
        is_note = last.filled == 1 and not is_number(first) and " " in first
        is_summary = _SUMMARY_WORDS.fullmatch(first) and not any(
            first in row.cells for row in rows[:-1]
        )
        if not is_note and not is_summary:
            break
        place = f"Line {rows.pop().line} ({first!r})"
        warn("summary_row", f"{place} is a note or a summary, not a case, and is left out.")
    if not rows:
        raise InputError("There are column names, but no rows of data under them.")
    for row in rows:
        if len(row.cells) < width or any(row.cells[len(header.cells) :]):
            raise InputError(
                f"Line {row.line} has {len(row.cells)} values, but line {header.line} names "
                f"{width} columns. Look there for a stray or missing separator or name, or set ",
                sentence("{x} or {y}.", x=keyword("delimiter"), y=keyword("header_row")),
            )
    return rows

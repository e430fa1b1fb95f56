"""From the bytes of a text file to rows of cells."""

import contextlib
import csv
import io
import itertools
import re
import threading
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from zoib_jax._base.errors import InputError
from zoib_jax._readers.cells import Row, to_sheet
from zoib_jax._readers.encodings import decode
from zoib_jax._readers.sheet import Options, Sheet

# Where two fit equally well, the earlier wins: commas also occur inside numbers.
_DELIMITERS = ("\t", ";", "|", ",")
_END = "\uffff"  # follows the last line, to show a quotation that is still open
_limit_lock = threading.Lock()
ENDINGS = (".csv", ".tsv", ".tab", ".txt", ".dat", "")


def _plain_text(content: bytes, encoding: str | None) -> str:
    text = decode(content, encoding)
    if "\0" in text.rstrip("\0"):
        line = text[: text.index("\0")].count("\n") + 1
        raise InputError(
            f"Line {line} holds a NUL byte, so this is not plain text. Remove it, or give the file "
            "the ending of its real format."
        )
    return text.lstrip("\ufeff").rstrip("\0\x1a")


@contextlib.contextmanager
def _any_field_size() -> Iterator[None]:
    """Python's limit on a field is global, so it is put back."""
    with _limit_lock:
        before = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(before)


def _swallows_rows(field: str, delimiter: str, width: int) -> bool:
    """Whether a quoted field holds rows of data. In prose, a comma is followed by a space."""
    if "\n" not in field.strip() or delimiter == " ":
        return False
    mark = re.escape(delimiter)
    separators = len(re.findall(rf"\d *{mark}|{mark}(?=\S)| {mark}", field))
    inner = filter(str.strip, field.splitlines()[1:-1])
    return separators >= max(width - 1, 2) and all(x.count(delimiter) >= width - 1 for x in inner)


def _split(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    stream = io.StringIO(text, newline="")
    lines = (line.strip() + "\n" for line in stream) if delimiter == " " else stream
    # R escapes a quotation mark inside text with a backslash, where all others double it.
    escape = rf'[^\\]\\"(?!["\r\n]|{re.escape(delimiter)}|$)'
    escaped = text.startswith('"') and re.search(escape, text)
    reader = csv.reader(
        itertools.chain(lines, [_END]),
        delimiter=delimiter,
        skipinitialspace=True,
        escapechar="\\" if escaped else None,
    )
    line = first_line
    for fields in reader:
        if fields == [_END]:
            return
        unclosed = bool(fields) and fields[-1].endswith(_END)
        if unclosed or any(_swallows_rows(field, delimiter, len(fields)) for field in fields):
            raise InputError(
                f"A quotation mark on line {line} swallows the lines after it. Close or remove it."
            )
        yield Row(line, [field.strip() for field in fields])
        line = first_line + reader.line_num


def _detect_delimiter(text: str) -> str:
    """The delimiter that gives most rows the same width.

    CleverCSV 0.8.5 took 24 times as long. Of 480 tables with semicolons and decimal commas, as
    European spreadsheets save them, it split two at their commas, and this rule none.
    """
    if re.match(r'"[^"\n]*"( "[^"\n]*")+\r?\n', text):  # R's write.table
        return " "

    def consistency(delimiter: str) -> float:
        rows = csv.reader(io.StringIO(text[:100_000], newline=""), delimiter=delimiter)
        widths = Counter(len(row) for row in itertools.islice(rows, 200) if "".join(row).strip())
        commonest = max((count for width, count in widths.items() if width > 1), default=0)
        return commonest / max(widths.total(), 1)

    scores = {delimiter: consistency(delimiter) for delimiter in _DELIMITERS}
    best = max(scores.values())
    return next(d for d, score in scores.items() if score >= 0.9 * best) if best > 0.3 else " "


def read(file: Path, options: Options) -> Sheet:
    text = _plain_text(file.read_bytes(), options.encoding)
    first_line = 1
    delimiter = options.delimiter
    if hint := re.match(r'"?sep=(.)"?[^\S\r\n]*(\r\n|\r|\n)', text):  # Excel's own marker
        text = text[hint.end() :]
        first_line = 2
        delimiter = delimiter or hint[1]
    delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter)
    if delimiter and len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, such as ';', not {delimiter!r}.")
    with _any_field_size():
        delimiter = delimiter or _detect_delimiter(text)
        rows = list(_split(text, delimiter, first_line))
    return to_sheet(rows, options, None if delimiter == ";" else ".")

"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from zoib_jax._base.errors import InputError, warn
from zoib_jax._readers.cells import Row

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Where two fit equally well, the earlier wins: commas also occur inside numbers.
_DELIMITERS = ("\t", ";", "|", ",")


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        remedy = "Name its encoding with encoding= (--encoding), such as cp1250 or shift_jis."
        text = content.decode("cp1252", errors="replace")
        # Accents that are mostly valid UTF-8 mean a damaged or mixed file, not a code page.
        lenient = content.decode(errors="replace")
        damaged = len(re.findall(r"[^\x00-\x7f]", lenient)) >= 2 * lenient.count("\ufffd")
        if encoding is not None or damaged or "\ufffd" in text or "\0" in text:
            raise InputError(f"Line {line} is not {encoding or 'UTF-8'} text. {remedy}") from None
        word = re.search(r"\w*[^\x00-\x7f]\w*", text)
        warn(
            f"The file is not UTF-8, so it is read as Windows-1252, which makes line {line} say "
            f"{word and word[0]!r}. Numbers are unaffected. Is that text garbled? {remedy}"
        )
    if "\0" in text.rstrip("\0"):
        line = text[: text.index("\0")].count("\n") + 1
        raise InputError(
            f"Line {line} holds a NUL byte, so this is not plain text. Remove it, or give the "
            "file the ending of its real format."
        )
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _split(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    stream = io.StringIO(text, newline="")
    lines = (line.strip() for line in stream) if delimiter == " " else stream
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    for fields in reader:
        if any(field.count("\n") > 1 and field.count(delimiter) >= len(fields) for field in fields):
            raise InputError(
                f"A quotation mark on line {line} swallows the lines after it. Close or remove it."
            )
        yield Row(line, [field.strip() for field in fields])
        line = first_line + reader.line_num


def _detect_delimiter(text: str) -> str:
    def consistency(delimiter: str) -> float:
        rows = itertools.islice(
            csv.reader(io.StringIO(text[:100_000], newline=""), delimiter=delimiter), 200
        )
        widths = Counter(len(row) for row in rows if "".join(row).strip())
        return max((count for width, count in widths.items() if width > 1), default=0) / max(
            widths.total(), 1
        )

    scores = {delimiter: consistency(delimiter) for delimiter in _DELIMITERS}
    best = max(scores.values())
    return next(d for d, score in scores.items() if score >= 0.9 * best) if best > 0.3 else " "


def read_rows(content: bytes, encoding: str | None, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of a file, and the delimiter that was used."""
    text, first_line = _decode(content, encoding), 1
    if hint := re.match(r'"?sep=(.)"?[^\S\r\n]*(\r\n|\r|\n)', text):  # Excel's own marker
        text, first_line, delimiter = text[hint.end() :], 2, delimiter or hint[1]
    delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter) or _detect_delimiter(
        text
    )
    if len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, such as ';', not {delimiter!r}.")
    return list(_split(text, delimiter, first_line)), delimiter

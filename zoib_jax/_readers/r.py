"""R's data files. rdata parses them, and just the chosen table's columns are then converted."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.extras import require
from zoib_jax._base.text import sentence
from zoib_jax._data.imputations import mostly_equal
from zoib_jax._data.tables import unreadable
from zoib_jax._readers import encodings
from zoib_jax._readers.sheet import Options, Sheet, choose, text_column

ENDINGS = (".rds", ".rda", ".rdata")
_LATIN1, _UTF8 = 4, 8  # flags of a string
_VECTORS = ("STR", "INT", "REAL", "LGL")


class _Decoder:
    """Decodes the strings that carry no flag, which are in the encoding of R's session."""

    def __init__(self, expected: list[str]) -> None:
        self._expected = expected
        self.unread: list[bytes] = []  # the strings that were in none of those encodings

    def __call__(self, raw: bytes, flags: int) -> str:
        flagged = ["cp1252"] if flags & _LATIN1 else ["utf-8"] if flags & _UTF8 else []
        for encoding in (*flagged, *self._expected):
            with contextlib.suppress(UnicodeDecodeError, LookupError):
                return raw.decode(encoding)
        self.unread.append(raw)
        return raw.decode("cp1252", errors="replace")


class _Object:
    """One node of a parsed file."""

    def __init__(self, node: Any, decode: _Decoder) -> None:
        while node.info.type.name == "REF":
            node = node.referenced_object
        self._node = node
        self._decode = decode
        self.type = node.info.type.name

    def _child(self, node: Any) -> "_Object":
        return _Object(node, self._decode)

    def text(self) -> str | None:
        if self.type == "SYM":
            return self._child(self._node.value).text()
        raw = self._node.value
        return None if raw is None else self._decode(raw, self._node.info.gp)

    def items(self) -> Iterator[tuple[str, "_Object"]]:
        """The members of a list or a workspace. Those without a name are numbered from 1."""
        if self.type == "VEC":
            names = self.values_of("names") or [None] * len(self._node.value)
            for number, (name, node) in enumerate(zip(names, self._node.value, strict=True), 1):
                yield name or str(number), self._child(node)
        pair = self._node
        while pair.info.type.name == "LIST":
            yield (pair.tag and self._child(pair.tag).text()) or "", self._child(pair.value[0])
            pair = pair.value[1]

    def attribute(self, name: str) -> "_Object | None":
        attributes = self._node.attributes
        return dict(self._child(attributes).items()).get(name) if attributes else None

    def values(self) -> Any:
        if self.type == "STR":
            return [self._child(node).text() for node in self._node.value]
        return self._node.value

    def values_of(self, attribute: str) -> list[Any]:
        node = self.attribute(attribute)
        return list(node.values()) if node and node.type in _VECTORS else []

    @property
    def classes(self) -> list[str]:
        return self.values_of("class")


def read(file: Path, options: Options) -> Sheet:
    parsed = _parse(file)
    # Only R 3.5 and later declare the session's encoding.
    expected = list(filter(None, [options.encoding or parsed.extra.encoding, "utf-8"]))
    name = options.table or file.stem
    decode = _Decoder(expected)
    sheets = _sheets(_Object(parsed.object, decode), name, options)
    if unread := b"\n".join(dict.fromkeys(decode.unread)):
        guess = encodings.code_page(unread)
        sheets = _sheets(_Object(parsed.object, _Decoder([*expected, guess])), name, options)
        encodings.warn_of_guess(guess, unread.decode(guess, "replace"))
    if len(sheets) == 1:
        return sheets[0]
    if not mostly_equal(sheets[0].frame, sheets[1].frame):
        raise InputError(
            f"It holds a list of {len(sheets)} data frames that differ too much to be imputations "
            "of one. ",
            sentence("Choose one by its number or name, with {table}.", table=keyword("table")),
        )
    frames = [sheet.frame.assign(**{".imp": k}) for k, sheet in enumerate(sheets, 1)]
    return sheets[0]._replace(frame=pd.concat(frames, ignore_index=True))


def _sheets(root: _Object, name: str, options: Options) -> list[Sheet]:
    """The chosen data frame, or each one of the chosen list."""
    members = choose(dict(_tables(root, name, top=True)), options.table, "data frame")
    if "mids" in members[0].classes:
        raise InputError(
            "It holds a mids object of mice, and no completed data. In R, save mice::complete(imp, "
            "'long') or mice::complete(imp, 'all') instead."
        )
    return [_sheet(member) for member in members]


def _parse(file: Path) -> Any:
    require("rdata", "r", "Reading R data")
    from zoib_jax._readers.r_parser import parse

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about endings and tags, which do not matter
        return parse(file)


def _tables(node: _Object, name: str, top: bool = False) -> Iterator[tuple[str, list[_Object]]]:
    """Each data frame, and each list that may hold the imputations of one."""
    if "data.frame" in node.classes or "mids" in node.classes:
        yield name, [node]
        return
    members = dict(node.items())
    frames = [member for member in members.values() if "data.frame" in member.classes]
    numbered = all(re.fullmatch(r"(?i)(imp\w*?|m|mi|data)?[ _.]?\d+", key) for key in members)
    is_list_of_frames = node.type == "VEC" and len(frames) == len(members) > 1
    if is_list_of_frames and numbered and not (top and name in members):
        yield name, frames
    else:
        for key, member in members.items():
            if top or not node.classes:  # not the frames inside a fitted model
                yield from _tables(member, key)


def _sheet(table: _Object) -> Sheet:
    names = table.values_of("row.names")
    compact = len(names) == 2 and names[0] is np.ma.masked  # R's short form of 1:n
    index = pd.RangeIndex(1, abs(int(names[1])) + 1) if compact else pd.Index(names)
    columns, value_labels, variable_labels = [], {}, {}
    for name, column in table.items():
        try:
            values = _column(column, len(index))
        except (ValueError, TypeError, OverflowError, IndexError) as error:
            values = unreadable(f"values that cannot be read ({error})", len(index))
        columns.append(values.set_axis(index).rename(name))
        # The packages haven and labelled write "labels", and foreign writes "value.labels".
        labels = column.attribute("labels") or column.attribute("value.labels")
        if labels and labels.type in ("STR", "INT", "REAL") and "factor" not in column.classes:
            value_labels[name] = dict(zip(labels.values(), labels.values_of("names"), strict=False))
        variable_labels[name] = next(map(str, column.values_of("label")), None)
    variable_labels |= dict(zip(variable_labels, table.values_of("variable.labels"), strict=False))
    return Sheet(pd.concat(columns, axis=1), value_labels, variable_labels)


def _column(column: _Object, rows: int) -> pd.Series:
    classes = column.classes
    raw = column.values()
    if column.type not in _VECTORS or len(raw) != rows:
        kind = "a table" if "data.frame" in classes else "a list or another object"
        return unreadable("a matrix" if column.attribute("dim") else kind, rows)
    absent = np.ma.getmaskarray(raw)
    if "factor" in classes:
        codes, levels = pd.factorize(pd.Series(column.values_of("levels"), dtype="str"))  # NA is -1
        ranks = np.append(codes, -1)[np.ma.filled(raw, 0) - 1]
        return pd.Series(pd.Categorical.from_codes(ranks, levels, "ordered" in classes))
    if "integer64" in classes:
        numbers = np.ascontiguousarray(raw, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min))
    if "Date" in classes or "POSIXct" in classes:
        unit = 86400 if "Date" in classes else 1
        seconds: Any = np.ma.filled(np.ma.asarray(raw, float), np.nan) * unit
        if (np.abs(seconds) > 2.5e11).any():
            return unreadable("dates of which some are impossible", rows)
        return pd.Series((seconds * 1e6).round().astype("datetime64[us]"))
    if column.type == "STR":
        values = text_column(raw)
    elif column.type == "REAL":
        values = pd.Series(np.where(np.isnan(raw), np.nan, raw), dtype=float)
    else:
        kind = "Int64" if column.type == "INT" else "boolean"
        values = pd.Series(np.ma.filled(raw, 0), dtype=kind).mask(absent)
    # Missing codes that haven carries over from SPSS.
    declared = values.isin(column.values_of("na_values"))
    if span := column.values_of("na_range"):
        declared |= values.between(*span).fillna(False)
    return values.mask(declared)

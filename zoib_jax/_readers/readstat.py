"""Stata, SPSS and SAS, through ReadStat."""

import io
import re
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from zoib_jax._base.errors import InputError
from zoib_jax._base.extras import require
from zoib_jax._data.tables import unreadable
from zoib_jax._readers import encodings
from zoib_jax._readers.sheet import Options, Sheet, choose

_KINDS = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
ENDINGS = tuple(_KINDS)
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER  |V8  )HEADER RECORD!{7}")
_RECORD = 80  # bytes, in a SAS transport file


def catalogues(data: str, names: Iterable[str]) -> list[str]:
    """The paths, among `names`, of a SAS file's value labels. A later one overrides an earlier.

    Such a catalogue lies beside the file, and has its name or the name "formats".
    """
    file = PurePosixPath(data.lower())
    if file.suffix != ".sas7bdat":
        return []
    by_path = {PurePosixPath(name.lower()): name for name in names}
    wanted = (file.with_name("formats.sas7bcat"), file.with_suffix(".sas7bcat"))
    return [by_path[path] for path in wanted if path in by_path]


def read(file: Path, options: Options) -> Sheet:
    """SAS labels come from a catalogue beside the file."""
    pyreadstat = require("pyreadstat", "readstat", "Reading Stata, SPSS and SAS")
    kind = _KINDS[file.suffix.lower()]
    member = (
        choose(_members(file.read_bytes()), options.table, "table") if kind == "xport" else None
    )
    encoding = {"encoding": options.encoding} if options.encoding else {}

    def load(**more: Any) -> Any:
        source = str(file) if member is None else io.BytesIO(member)
        return getattr(pyreadstat, f"read_{kind}")(source, **encoding, **more)

    try:
        frame, meta = _despite_bad_dates(load)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if not re.search("decode|encoding|byte sequence", str(error)):
            raise
        if encoding or kind == "por":
            finding = f"Its text is not {options.encoding or 'readable'}. "
            raise InputError(finding, encodings.REMEDY) from None
        encoding["encoding"] = "ISO-8859-1"  # which gives back every byte as it is
        frame, meta = _despite_bad_dates(load)
        text = "\n".join([_names_and_values(frame, meta), *filter(None, meta.column_labels)])
        encoding["encoding"] = encodings.code_page(text.encode("latin-1", "ignore"))
        frame, meta = _despite_bad_dates(load)
        encodings.warn_of_guess(encoding["encoding"], _names_and_values(frame, meta))
    frame = frame.infer_objects()  # Stata's integers come as objects where some are missing

    labels = dict(meta.variable_value_labels)
    beside = {path.name: path for path in file.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")}
    for catalogue in catalogues(file.name, beside):
        formats = pyreadstat.read_sas7bcat(str(beside[catalogue]), **encoding)[1].value_labels
        labels |= {name: formats[f] for name, f in meta.variable_to_label.items() if f in formats}
    return Sheet(frame, labels, meta.column_names_to_labels)


def _names_and_values(frame: pd.DataFrame, meta: Any) -> str:
    cells = pd.unique(frame.select_dtypes(exclude="number").to_numpy(object).ravel())
    value_labels = [text for labels in meta.value_labels.values() for text in labels.values()]
    texts = [*frame.columns, *cells, *value_labels]
    return "\n".join(text for text in texts if isinstance(text, str))


def _members(content: bytes) -> dict[str, bytes]:
    """Each table of a transport file, as a file of its own. ReadStat would run them together."""
    starts = [m.start() for m in _MEMBER.finditer(content) if m.start() % _RECORD == 0]
    members = {}
    for start, stop in zip(starts, [*starts[1:], len(content)], strict=False):
        record = content[start + 2 * _RECORD : start + 3 * _RECORD]
        name = record[8 : 40 if b"MEMBV8" in content[start : start + _RECORD] else 16]
        members[name.decode("latin-1").strip()] = content[: starts[0]] + content[start:stop]
    return members or {"": content}


def _despite_bad_dates(load: Callable[..., Any]) -> tuple[pd.DataFrame, Any]:
    try:
        return load()
    except UnicodeDecodeError:
        raise
    except (OverflowError, ValueError):
        frame, meta = load(disable_datetime_conversion=True)

    def convert(names: list[str]) -> None:
        """Halve the columns until those that fail are alone."""
        try:
            frame[names] = load(usecols=names)[0][names]
        except (OverflowError, ValueError):
            if len(names) == 1:
                frame[names[0]] = unreadable("dates of which some are impossible", len(frame))
            else:
                convert(names[::2])
                convert(names[1::2])

    convert(list(frame.columns))
    return frame, meta

"""Read a table from any of the files that researchers keep."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, examples, label, suggestion
from zoib_jax._base.extras import require
from zoib_jax._data.columns import VALUE_CODES
from zoib_jax._readers import cells, delimited

_READSTAT = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", "")
_EXCEL, _PARQUET, _R = (".xlsx", ".xlsm"), (".parquet", ".pq"), (".rds", ".rda", ".rdata")


def read_table(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    na_values: Sequence[str | float] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R data. What is ambiguous is refused.

    Args:
        path: The file. Its ending decides the format.
        table: The sheet of a workbook, or the object in an R file, if there are several.
        na_values: Further codes for missing, in any column, such as "." or -9.
        encoding: The text encoding, if the file does not mark it and it is not UTF-8.
        delimiter: The separator of a text file, if it is not detected.
        decimal: The decimal mark, if the numbers leave it open.
        header_row: The line or row of the column names, from 1, if it is not detected.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {str(file)!r}. Check its name and folder.")
    if decimal is not None:
        arguments.one_of("decimal", decimal, (".", ","))
    if header_row is not None:
        arguments.whole_number("header_row", header_row, 1)
    codes = [label(code) for code in np.atleast_1d(np.array(na_values, object))]
    ending = file.suffix.lower()
    try:
        if ending in _TEXT:
            rows, separator = delimited.read_rows(file.read_bytes(), encoding, delimiter)
            usual = None if separator == ";" else "."
            frame = cells.to_frame(rows, header_row, codes, decimal, usual)
        elif ending in _EXCEL:
            frame = cells.to_frame(_excel_rows(file, table), header_row, codes, decimal, ".")
        elif ending in _PARQUET:
            require("pyarrow", "parquet", "Reading Parquet")
            frame = pd.read_parquet(file)
        elif ending in _READSTAT:
            frame = _read_labelled(file, encoding, codes)
        elif ending in _R:
            frame = _read_r(file, table, encoding)
        else:
            known = ", ".join(filter(None, (*_TEXT, *_EXCEL, *_PARQUET, *_READSTAT, *_R)))
            raise InputError(f"Files ending in {ending!r} are not read. Save it as one of {known}.")
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each reader has its own, undocumented, exceptions
        raise InputError(
            f"{file.name} cannot be read as a {ending or 'text'} file ({error}). Check that it is "
            "complete, and that its ending matches its format."
        ) from error
    return _without_codes(frame, codes)


def _numbers(codes: Sequence[str]) -> list[float]:
    return pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().tolist()


def _without_codes(frame: pd.DataFrame, codes: Sequence[str]) -> pd.DataFrame:
    if codes:
        for k, (_, column) in enumerate(frame.items()):
            if not pd.api.types.is_bool_dtype(column):
                frame.isetitem(k, column.mask(column.isin([*codes, *_numbers(codes)])))
    return frame


def _choose(tables: Mapping[str, Any], wanted: str | None, kind: str) -> Any:
    if wanted is not None and wanted not in tables:
        raise InputError(f"There is no {kind} {wanted!r}. {suggestion(wanted, tables)}")
    if wanted is None and len(tables) != 1:
        raise InputError(
            f"It holds {len(tables)} {kind}s with data ({examples(tables, 10)}), and one is "
            "needed. Choose with table= (--table)."
        )
    return next(iter(tables.values())) if wanted is None else tables[wanted]


def _excel_rows(file: Path, sheet: str | None) -> list[cells.Row]:
    require("openpyxl", "excel", "Reading Excel")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    grid = _choose({name: s for name, s in sheets.items() if not s.empty}, sheet, "sheet")
    return [
        cells.Row(k + 1, [cells.from_cell(value) for value in row])
        for k, row in enumerate(grid.to_numpy())
    ]


def _read_labelled(file: Path, encoding: str | None, codes: Sequence[str]) -> pd.DataFrame:
    """Declared missing codes arrive as NaN. SAS labels come from a catalogue beside the file."""
    pyreadstat = require("pyreadstat", "readstat", "Reading Stata, SPSS and SAS")
    options = {"encoding": encoding} if encoding else {}
    kind = _READSTAT[file.suffix.lower()]
    frame, meta = getattr(pyreadstat, f"read_{kind}")(str(file), **options)
    labels = dict(meta.variable_value_labels)
    for catalogue in (file.with_name("formats.sas7bcat"), file.with_suffix(".sas7bcat")):
        if kind == "sas7bdat" and catalogue.is_file():
            formats = pyreadstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
            labels |= {
                name: formats[f] for name, f in meta.variable_to_label.items() if f in formats
            }
    return _with_labels(_without_codes(frame, codes), labels)


def _with_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Make categories of columns in which every value has a label.

    A scale labelled only at its ends stays numeric. The codes are kept, for use as a score.
    """
    codes = {}
    for name, mapping in labels.items():
        values = sorted(frame[name].dropna().unique())
        if values and all(value in mapping for value in values):
            texts = [str(mapping[value]) for value in values]
            texts = [
                t if texts.count(t) == 1 else f"{t} ({label(v)})"
                for t, v in zip(texts, values, strict=True)
            ]
            frame[name] = pd.Categorical(frame[name], values).rename_categories(texts)
            if not isinstance(values[0], str):
                codes[name] = dict(zip(texts, map(float, values), strict=True))
    frame.attrs[VALUE_CODES] = codes
    return frame


def _read_r(file: Path, name: str | None, encoding: str | None) -> pd.DataFrame:
    rdata = require("rdata", "r", "Reading R data")
    labelled: list[tuple[np.ndarray, dict[Any, str]]] = []

    def from_haven(values: Any, attributes: Mapping[str, Any]) -> Any:
        """Honour the missing codes and labels that R's haven package carries over from SPSS."""
        column = pd.Series(
            np.ma.filled(np.ma.asarray(values).astype(object), np.nan)
        ).infer_objects()
        column = column.mask(column.isin(np.asarray(attributes.get("na_values", []))))
        if "na_range" in attributes:
            column = column.mask(column.between(*attributes["na_range"]))
        named: Any = attributes.get("labels")
        if hasattr(named, "coords") and named.coords:
            texts = next(iter(named.coords.values())).to_numpy()
            labelled.append((column.to_numpy(), dict(zip(named.to_numpy(), texts, strict=True))))
        return column.to_numpy()

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "haven_labelled": from_haven,
        "haven_labelled_spss": from_haven,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about classes that are read as their base
        found = rdata.read_rds(file, constructor_dict=classes, default_encoding=encoding or "utf-8")
    objects = found if isinstance(found, dict) else {name or file.stem: found}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    frame = _choose(frames, name, "data frame").rename(columns=str)
    labels = {
        str(column): mapping
        for values, mapping in labelled
        for column in frame
        if frame[column].equals(pd.Series(values, frame.index))
    }
    return _with_labels(frame, labels)

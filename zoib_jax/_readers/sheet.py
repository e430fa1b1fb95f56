"""What every reader hands back, and the steps that all formats then share."""

import contextlib
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from pandas.api import types

from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import sentence
from zoib_jax._base.wording import examples, label, suggestion
from zoib_jax._data.labels import NA_VALUES, PERCENT_CELLS, VALUE_CODES, VARIABLE_LABELS, composed

Member = TypeVar("Member")


class Options(NamedTuple):
    table: str | None
    na_values: Mapping[str | None, Sequence[str]]  # by column; None is every column
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_row: int | None

    def missing(self, column: str) -> list[str]:
        return [*self.na_values.get(None, ()), *self.na_values.get(composed(column), ())]


class Sheet(NamedTuple):
    """A file's values as stored, with its declared missing codes already missing."""

    frame: pd.DataFrame
    value_labels: Mapping[str, Mapping[Any, str]] = {}
    variable_labels: Mapping[str, str | None] = {}
    percent_cells: Sequence[str] = ()


def text_column(texts: Sequence[str | None]) -> pd.Series:
    """Text in the type that pandas' own readers give it, with NaN where it is missing."""
    values = [np.nan if text is None else text for text in texts]
    return pd.Series(values, dtype=pd.Series([""]).dtype)


def choose(tables: Mapping[str, Member], wanted: str | None, kind: str) -> Member:
    if wanted is not None and wanted not in tables:
        raise InputError(f"There is no {kind} {wanted!r}. {suggestion(wanted, tables)}")
    if not tables:
        raise InputError(f"It holds no {kind} with data. Save one in it.")
    if wanted is None and len(tables) != 1:
        raise InputError(
            f"It holds {len(tables)} {kind}s with data ({examples(tables, 10)}), and one is ",
            sentence("needed. Choose with {table}.", table=keyword("table")),
        )
    return next(iter(tables.values())) if wanted is None else tables[wanted]


def finished(sheet: Sheet, options: Options) -> pd.DataFrame:
    frame = sheet.frame.copy(deep=False)
    codes = {}
    names = [composed(name) for name in frame.columns]
    for name in options.na_values:
        if name is not None and name not in names:
            raise InputError(f"na_values names no column {name!r}. {suggestion(name, names)}")
    for position, (name, column) in enumerate(sheet.frame.items()):
        labels = _distinct_labels(sheet.value_labels.get(name, {}))
        if missing := options.missing(name):
            labels, column = _without_missing(column, labels, missing)
        if labels:
            column = _labelled(column, labels)
            if not any(isinstance(code, str) for code in labels):
                codes[names[position]] = {text: float(code) for code, text in labels.items()}
        frame.isetitem(position, _with_dates(column))
    frame.columns = pd.Index(names) if sheet.frame.columns.nlevels == 1 else sheet.frame.columns
    described = {composed(k): text for k, text in sheet.variable_labels.items() if text}
    frame.attrs = {
        VALUE_CODES: codes,
        VARIABLE_LABELS: described,
        PERCENT_CELLS: list(sheet.percent_cells),
        **sheet.frame.attrs,
    }
    if stated := [[name, list(values)] for name, values in options.na_values.items() if values]:
        frame.attrs[NA_VALUES] = stated
    return frame


def _distinct_labels(labels: Mapping[Any, str]) -> dict[Any, str]:
    # Stata's .a and the like are missing already, and may sit beside numbers.
    if not all(isinstance(code, str) for code in labels):
        labels = {k: text for k, text in labels.items() if not isinstance(k, str) and k == k}
    texts = [composed(str(text)) for text in labels.values()]
    return {
        code: text if texts.count(text) == 1 else f"{text} ({label(code)})"
        for code, text in zip(labels, texts, strict=True)
    }


def _without_missing(
    column: pd.Series, labels: dict[Any, str], missing: Sequence[str]
) -> tuple[dict[Any, str], pd.Series]:
    """A code matches as a number, as text, or by its label."""
    numbers = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna().tolist()
    by_label = [code for code, text in labels.items() if text in missing]
    unwanted = {*missing, *numbers, *by_label, *map(label, numbers)}

    def is_unwanted(value: Any) -> bool:
        value = composed(value.strip()) if isinstance(value, str) else value
        return types.is_scalar(value) and not types.is_bool(value) and value in unwanted

    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_categories(list(filter(is_unwanted, column.cat.categories)))
    elif types.is_any_real_numeric_dtype(column):
        known = [value for value in unwanted if not isinstance(value, str)]
        # A code such as 99.9 is another number in float32.
        column = column.mask(column.isin(np.array(known, "f4") if column.dtype == "f4" else known))
    elif types.is_object_dtype(column) or types.is_string_dtype(column):
        column = column.mask(column.astype(object).map(is_unwanted).to_numpy(bool))
    return {code: text for code, text in labels.items() if not is_unwanted(code)}, column


def _labelled(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories if every value has a label. A scale labelled only at its ends stays numeric."""
    values = column.dropna().unique().tolist()
    if not values or not all(value in labels for value in values):
        return column
    texts = [labels[value] for value in sorted(values)]
    return column.astype(object).map(labels).astype(pd.CategoricalDtype(texts))


def _with_dates(column: pd.Series) -> pd.Series:
    """Dates have one type, whatever the format."""
    present = column.dropna() if column.dtype == object else ()
    dates = len(present) and all(isinstance(value, datetime.date) for value in present)
    if dates or types.is_datetime64_any_dtype(column):
        with contextlib.suppress(ValueError, OverflowError):  # then it fails only if it is used
            return pd.to_datetime(column).dt.as_unit("us")
    return column

"""Turn the columns of a user's table into plain floats, booleans and categoricals."""

import datetime
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Piece, Quoted, sentence
from zoib_jax._base.wording import examples, plain, suggestion
from zoib_jax._data.labels import AS_CATEGORY, Codes, Unreadable, composed, translated
from zoib_jax._data.spoilt_numbers import MOST_NUMERIC_LABELS, refuse_spoilt_numbers

DATE = re.compile(
    r"(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4}|\d\d?/\d\d?/\d\d)([ T]\d\d?:\d\d.*)?"
)

_TEXT_KINDS = frozenset(
    "string mixed mixed-integer categorical unknown-array date datetime datetime64".split()
)
_NEGATIVE = frozenset(
    "0 no n false f absent none off failure control ctrl ctl controls placebo sham untreated "
    "unexposed comparison reference baseline waitlist waitinglist usualcare tau notreatment "
    "nottreated treatmentasusual".split()
)
_POSITIVE = frozenset(
    "1 yes y true t present on success treat treated treatment trt tx intervention exposed "
    "experimental active".split()
)


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        count = list(frame.columns).count(name)
        if count == 0:
            raise InputError(f"The data have no column {name!r}. {suggestion(name, frame.columns)}")
        if count > 1:
            raise InputError(f"The data have {count} columns named {name!r}. Rename all but one.")


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def as_numbers(column: pd.Series) -> np.ndarray:
    """Levels go by their numbers, from 0."""
    if not is_categorical(column):
        return column.to_numpy(float)
    return np.where(column.isna(), np.nan, column.cat.codes)


def tidy(column: pd.Series, *, labels_only: bool = False) -> pd.Series:
    """The column as float64 or as a categorical; booleans become an ordered categorical.

    With `labels_only`, text is taken as it stands, even if it looks like numbers.
    """
    name = column.name
    if is_categorical(column):
        if len(column.cat.categories) > MOST_NUMERIC_LABELS and not labels_only:
            refuse_spoilt_numbers(column.dropna().astype(object), share=0.9)
        levels = [plain(c) for c in column.cat.categories]
        _refuse_broken_text(name, levels)
        simple = all(isinstance(level, str | int | float) for level in levels)
        return _relabelled(column, [composed(c if simple else _as_text(c)) for c in levels])
    if column.dtype == object:
        _refuse_odd_cells(column)
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column.astype(object).astype(pd.CategoricalDtype([False, True], ordered=True))
    is_id = labels_only and kind == "integer"
    too_long = is_id and (column.dropna().astype(float).abs() >= 2**53).any()
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty") and not too_long:
        numbers = pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan)
        return _finite(pd.Series(numbers, column.index, name=name))
    if kind not in _TEXT_KINDS and not too_long:
        raise InputError(
            f"{name!r} holds {kind} values such as {examples(column.dropna()[:1])}. Convert it to "
            "numbers or to text labels."
        )
    _refuse_broken_text(name, set(column.dropna()))
    text = column.astype(object).map(lambda v: _as_text(v) or None, na_action="ignore")
    distinct = text.dropna().unique()
    if not labels_only and len(distinct) and all(map(DATE.fullmatch, distinct)):
        _check_dates(text, distinct)
    elif not labels_only:
        refuse_spoilt_numbers(text.dropna(), share=0.5)
        parsed = pd.to_numeric(text, errors="coerce")
        if parsed.count() == text.count() and (kind != "string" or len(distinct) > 10):
            if twins := look_like_identifiers(distinct):
                raise InputError(
                    f"{name!r} holds {examples(twins)}, which differ as text but not as numbers. ",
                    sentence("If they are labels, {x}; if not, make it numbers.", x=AS_CATEGORY),
                )
            return _finite(parsed.astype(float))
    return text.astype(pd.CategoricalDtype(sorted(distinct)))


def _refuse_broken_text(name: Any, levels: Iterable[Any]) -> None:
    for level in levels:
        if re.search("[\ud800-\udfff]", str(level)):
            raise InputError(
                f"{name!r} holds {level!a}, which is not valid text. Read the file again in "
                "its own encoding, or correct that value."
            )


def _as_text(value: Any) -> str:
    value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value
    text = composed(str(value).strip())
    return text.removesuffix(" 00:00:00") if isinstance(value, datetime.date) else text


def identifier(value: Any) -> str:
    """A group's ID as text that is the same for 7, 7.0 and "7", and differs for different IDs."""
    if isinstance(value, Real | np.bool_):
        value = plain(value)
        return str(int(value)) if value % 1 == 0 else repr(value)
    return _as_text(value)


def _relabelled(column: pd.Series, levels: list[Any]) -> pd.Series:
    """The column with new names for its levels. Levels that get one name merge."""
    codes, distinct = pd.factorize(pd.Index(levels))
    merged = np.append(codes, -1)[column.cat.codes]
    values = pd.Categorical.from_codes(merged, distinct, column.cat.ordered)
    return pd.Series(values, column.index, name=column.name)


def _refuse_odd_cells(column: pd.Series) -> None:
    odd = ~column.map(types.is_scalar).to_numpy(bool)
    if odd.any():
        first = column[odd].iloc[0]
        what = first.what if isinstance(first, Unreadable) else f"{type(first).__name__} objects"
        where = "" if odd.all() else f" (rows {examples(column.index[odd])})"
        raise InputError(
            f"{column.name!r} holds {what}{where}, which cannot be analysed. Make it one number or "
            "label for each row, or leave it out."
        )


def _check_dates(text: pd.Series, distinct: np.ndarray) -> None:
    remedy = "For a quantity, convert it to a number, such as days since the start."
    if not 1 < len(distinct) <= max(len(text) / 3, 10):
        raise InputError(f"{text.name!r} holds datetime values such as {distinct[0]!r}. {remedy}")
    finding = "{name} holds dates, and each of its {count} is taken as a level."
    warn("dates_as_levels", sentence(finding, name=Quoted(text.name), count=len(distinct)), remedy)


def look_like_identifiers(numerals: Iterable[str]) -> list[str]:
    """Two texts that one number would merge, as 1.1 and 1.10, 7 and 007, or two of 19 digits."""
    by_number: dict[float, str] = {}
    numerals = [text for text in numerals if re.fullmatch(r"\d+(\.\d+)?", text)]
    # The parts of 1.10 are counters, and a counter never starts with 0.
    counted = not any(re.search(r"\.0\d", text) for text in numerals)
    for text in numerals:
        other = by_number.setdefault(float(text), text)
        whole = "." not in text + other
        if other != text and (whole or (counted and float(text) % 1)):
            return [other, text]
    return []


def _finite(column: pd.Series) -> pd.Series:
    infinite = np.isinf(column)
    if infinite.any():
        raise InputError(
            f"{column.name!r} is infinite in rows {examples(column.index[infinite])}. Correct "
            "those values, or set them to missing."
        )
    return column


def without_unused_levels(column: pd.Series) -> pd.Series:
    return column.cat.remove_unused_categories() if is_categorical(column) else column


def without_unused_levels_in(frame: pd.DataFrame) -> pd.DataFrame:
    used = pd.DataFrame({k: without_unused_levels(v).array for k, v in frame.items()}, frame.index)
    used.attrs = frame.attrs
    return used


def numbered(column: Any) -> tuple[np.ndarray, Any]:
    """`pd.factorize`, where cells that are lists or the like all count as missing."""
    try:
        return pd.factorize(column)
    except TypeError:
        return np.full(len(column), -1), []


def observed_levels(column: pd.Series) -> list[Any]:
    if is_categorical(column):
        return [plain(level) for level in column.cat.remove_unused_categories().cat.categories]
    return np.unique(column).tolist()


def order_pair(levels: list[Any]) -> list[Any] | None:
    """Two labels as [absent, present], if their wording leaves no doubt."""

    def leaning(level: Any) -> int:
        word = re.sub(r"[\W_]+|(?<=\w)[\W_]*(group|arm|condition)$", "", str(level).casefold())
        return (word in _POSITIVE) - (word in _NEGATIVE)

    first, second = map(leaning, levels)
    is_terse = any(str(level) in ("1", "t", "T", "y", "Y") for level in levels)
    if {first, second} == {0, 1} and is_terse:
        return None  # without its opposite, such a label may be just one of a list of codes
    return None if first == second else sorted(levels, key=leaning)


def match_level(value: Any, column: pd.Series, what: str | Piece, codes: Codes) -> Any:
    """`value` as it occurs in the column. Text from a command line matches by its spelling.

    An error calls the value `what`.
    """
    value = translated(value, codes, to_label=is_categorical(column))
    if not is_categorical(column):
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = np.nan
        if not np.isfinite(number):
            raise InputError(what, f" must be a number, like {column.name!r}, not {value!r}.")
        return number
    levels = observed_levels(column)
    for level in levels:
        if np.ndim(value) == 0 and (level == value or str(level) in (str(value), _as_text(value))):
            return level
    raise InputError(
        what, f" is {value!r}, which does not occur in {column.name!r}. {suggestion(value, levels)}"
    )

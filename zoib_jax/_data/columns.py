"""Turn the columns of a user's table into plain floats, booleans and categoricals."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError, examples, plain, suggestion

VALUE_CODES = "value_codes"
"""Key in `DataFrame.attrs` of {column: {label: number}}, for columns read with value labels."""

_NEGATIVE = frozenset(
    "0 no n false f absent none off failure control ctrl ctl controls placebo sham untreated "
    "unexposed comparison reference baseline waitlist waitinglist usualcare tau notreatment "
    "nottreated treatmentasusual".split()
)
_POSITIVE = frozenset(
    "1 yes y true t present on success treat treated treatment trt tx intervention exposed "
    "experimental active".split()
)


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas table with text column names, from pandas, Polars, Arrow or a dict of columns."""
    if isinstance(data, Mapping):
        data = pd.DataFrame(dict(data))
    elif not isinstance(data, pd.DataFrame):
        import narwhals

        table = narwhals.from_native(data, eager_only=True, pass_through=True)
        if not isinstance(table, narwhals.DataFrame):
            raise InputError(
                f"The data must be a pandas, Polars or Arrow table, not {type(data).__name__}. "
                "zj.read_table reads one from a file."
            )
        # Column by column, because Polars' own conversion needs PyArrow.
        data = pd.DataFrame({name: _from_narwhals(table[name]) for name in table.columns})
    limits.enforce("rows", len(data), limits.ROWS, "Analyse a random sample of them.")
    return data.rename(columns=str)


def _from_narwhals(column: Any) -> Any:
    if column.dtype.is_numeric():
        return column.to_numpy()
    levels = getattr(column.dtype, "categories", None)
    values = column.to_list()
    return pd.Categorical(values, levels, ordered=True) if levels else pd.Series(values)


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        count = list(frame.columns).count(name)
        if count == 0:
            raise InputError(f"The data have no column {name!r}. {suggestion(name, frame.columns)}")
        if count > 1:
            raise InputError(f"The data have {count} columns named {name!r}. Rename all but one.")


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def tidy(column: pd.Series, *, labels_only: bool = False) -> pd.Series:
    """The column as float64 or as a categorical; booleans become an ordered categorical.

    With `labels_only`, text is taken as it stands, even if it looks like numbers.
    """
    name = column.name
    if is_categorical(column):
        if len(column.cat.categories) > 30 and not labels_only:
            _refuse_spoilt_numbers(column.dropna().astype(object), share=0.9)
        simple = all(isinstance(plain(c), str | int | float) for c in column.cat.categories)
        return column if simple else column.cat.rename_categories(str)
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column.astype(object).astype(pd.CategoricalDtype([False, True], ordered=True))
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        numbers = pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan)
        return _finite(pd.Series(numbers, column.index, name=name))
    if kind not in ("string", "mixed", "mixed-integer", "categorical", "unknown-array"):
        raise InputError(
            f"{name!r} holds {kind} values such as {examples(column.dropna()[:1])}. "
            "Convert it to numbers or to text labels."
        )
    text = column.astype(object).map(lambda value: str(value).strip() or None, na_action="ignore")
    if not labels_only:
        _refuse_spoilt_numbers(text.dropna(), share=0.5)
        parsed = pd.to_numeric(text, errors="coerce")
        if parsed.count() == text.count() and (kind != "string" or text.nunique() > 10):
            return _finite(parsed.astype(float))
    return text.astype(pd.CategoricalDtype(sorted(text.dropna().unique())))


def _finite(column: pd.Series) -> pd.Series:
    infinite = np.isinf(column)
    if infinite.any():
        raise InputError(
            f"{column.name!r} is infinite in rows {examples(column.index[infinite])}. "
            "Correct those values, or set them to missing."
        )
    return column


def _refuse_spoilt_numbers(values: pd.Series, share: float) -> None:
    unreadable = pd.to_numeric(values, errors="coerce").isna()
    undecorated = values.astype(str).str.replace("[,.%$€£'\u2212 ]", "", regex=True)
    if unreadable.any() and (~unreadable | undecorated.str.isdigit()).mean() > share:
        raise InputError(
            f"{values.name!r} looks numeric, but holds {examples(values[unreadable].unique())} "
            f"(rows {examples(values.index[unreadable])}). Correct those values or set them to "
            "missing (--na on the command line); if the column really holds labels, give it the "
            "'category' dtype (--categorical)."
        )


def without_unused_levels(column: pd.Series) -> pd.Series:
    return column.cat.remove_unused_categories() if is_categorical(column) else column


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
    if {first, second} == {0, 1} and any(
        str(level) in ("1", "t", "T", "y", "Y") for level in levels
    ):
        return None  # alone, these are as likely to be one of a list of codes
    return None if first == second else levels if first < second else levels[::-1]


def match_level(value: Any, column: pd.Series, argument: str) -> Any:
    """`value` as it occurs in the column. Text from a command line matches by its spelling."""
    if not is_categorical(column):
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = np.nan
        if not np.isfinite(number):
            raise InputError(f"{argument} must be a number, like {column.name!r}, not {value!r}.")
        return number
    levels = observed_levels(column)
    for level in levels:
        if np.ndim(value) == 0 and (level == value or str(level) == str(value)):
            return level
    raise InputError(
        f"{argument} is {value!r}, which does not occur in {column.name!r}. "
        f"{suggestion(value, levels)}"
    )

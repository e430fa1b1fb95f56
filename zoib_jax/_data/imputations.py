"""Take apart multiple imputations that a statistics package has stacked in one table."""

import re

import pandas as pd

from zoib_jax._base.calls import Code
from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import examples
from zoib_jax._data.labels import VALUE_CODES

# SPSS, mice (also after a trip through a text file), Stata's mi and ice, and SAS.
_MARKERS = frozenset({"imputation_", ".imp", "x.imp", "_imp", "_mi_m", "_mj", "_imputation_"})
_POSSIBLE_MARKER = re.compile(r"imp|(imp|imputation)[ _.]?(n|no|nr|num|number|id)?", re.IGNORECASE)
_WIDE = re.compile(r"_(\d+)_(.+)")


def mostly_equal(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether two tables are alike in shape and in most cells, as imputations of one are."""
    if first.shape != second.shape or list(first) != list(second) or first.empty:
        return False
    left, right = (frame.iloc[:2000].astype(str).to_numpy() for frame in (first, second))
    varied = (left != left[0]).any(axis=0)
    return bool(varied.any() and (left == right)[:, varied].mean() > 0.6)


def unstacked(frame: pd.DataFrame) -> list[pd.DataFrame]:
    """The completed data sets in a table, or just the table.

    Number 0 is the incomplete original.
    """
    if "_mi_miss" in frame and "_mi_m" not in frame:
        return _from_stata_s_wide_form(frame)
    for position, name in enumerate(frame.columns):
        certain = name.casefold() in _MARKERS
        if not certain and not _POSSIBLE_MARKER.fullmatch(name):
            continue
        codes = frame.attrs.get(VALUE_CODES, {}).get(name, {})
        column = frame.iloc[:, position].astype(object)
        numbers = pd.to_numeric(column.map(lambda v, known=codes: known.get(str(v), v)), "coerce")
        is_whole = (numbers >= 0) & (numbers % 1 == 0)
        if not is_whole.all():
            if certain and numbers.nunique() > 1:
                raise InputError(
                    f"{name!r} numbers imputed data sets, but holds "
                    f"{examples(column[~is_whole].unique())}. Correct it, or ",
                    Code("pass the data sets as a list.", "give a file for each data set."),
                )
            continue
        parts = [part for k, part in frame.groupby(numbers.to_numpy()) if k > 0]
        first_two = (part.drop(columns=name) for part in parts[:2])
        if parts and (certain or (len(parts) > 1 and mostly_equal(*first_two))):
            return [_completed(part, frame[numbers.to_numpy() == 0]) for part in parts]
    return [frame]


def _completed(part: pd.DataFrame, original: pd.DataFrame) -> pd.DataFrame:
    """Stata's mlong form repeats only the rows that were incomplete."""
    if not {"_mi_id", "_mi_miss"} <= set(part) or original.empty:
        return part
    complete = original[(original["_mi_miss"] == 0) & ~original["_mi_id"].isin(part["_mi_id"])]
    whole = pd.concat([complete, part]).sort_values("_mi_id", kind="stable")
    whole.attrs = part.attrs
    return whole


def _from_stata_s_wide_form(frame: pd.DataFrame) -> list[pd.DataFrame]:
    imputed: dict[int, dict[str, pd.Series]] = {}
    for name, column in frame.items():
        if (match := _WIDE.fullmatch(str(name))) and match[2] in frame:
            imputed.setdefault(int(match[1]), {})[match[2]] = column
    completed = {number: frame.copy(deep=False) for number in sorted(imputed)}
    for number, columns in imputed.items():
        for name, column in columns.items():
            completed[number][name] = column
    return list(completed.values()) or [frame]

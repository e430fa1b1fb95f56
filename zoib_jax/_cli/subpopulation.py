"""Turn the conditions of --subpopulation into the argument of `fit`."""

import operator
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError
from zoib_jax._data.columns import is_categorical, require_columns, tidy
from zoib_jax._surveys.subpopulation import rows_of

_SIGNS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_COMPARISON = re.compile(r"(.+?)\s*([<>]=?)\s*(-?(?:\d+\.?\d*|\.\d+))")


def subpopulation_of(conditions: Sequence[Sequence[str]], tables: Sequence[pd.DataFrame]) -> Any:
    """Each condition is a column and its values, a column of booleans, or a comparison."""
    if not conditions:
        return None
    first = tables[0]
    if all(len(words) > 1 and words[1] not in _SIGNS for words in conditions):
        levels = {name: values for name, *values in conditions}
        if len(levels) == len(conditions):
            return levels
    if len(conditions) == 1 and len(conditions[0]) == 1 and conditions[0][0] in first:
        return conditions[0][0]
    masks = [np.all([_rows(table, words) for words in conditions], axis=0) for table in tables]
    if not all(np.array_equal(mask, masks[0]) for mask in masks):
        raise InputError(
            "--subpopulation chooses other rows in each file. Add a column of 1 and 0 that marks "
            "them, and name that."
        )
    return pd.Series(masks[0], first.index, name=_column(first, conditions[0]))


def _comparison(table: pd.DataFrame, words: Sequence[str]) -> re.Match[str] | None:
    is_plain = words[0] in table and (len(words) == 1 or words[1] not in _SIGNS)
    return None if is_plain else _COMPARISON.fullmatch(" ".join(words))


def _column(table: pd.DataFrame, words: Sequence[str]) -> str:
    match = _comparison(table, words)
    return match[1] if match else words[0]


def _rows(table: pd.DataFrame, words: Sequence[str]) -> np.ndarray:
    if (match := _comparison(table, words)) is None:
        name, *values = words
        return rows_of(table, {name: values} if values else name)
    name, sign, limit = match.groups()
    require_columns(table, [name])
    if is_categorical(column := tidy(table[name])):
        raise InputError(
            f"{name!r} holds labels, which {sign} cannot compare. List the ones that you want, as "
            f"in --subpopulation {name} LABEL..."
        )
    return _SIGNS[sign](column, float(limit)).to_numpy()

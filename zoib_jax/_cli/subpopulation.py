"""Turn the conditions of --subpopulation into the argument of `fit`."""

import operator
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Name, Text, joined
from zoib_jax._base.wording import label
from zoib_jax._counterfactual.subgroups import Subgroup, at_levels, packed
from zoib_jax._data.columns import is_categorical, require_columns, tidy
from zoib_jax._surveys.subpopulation import Chosen, matched, rows_of

_SIGNS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_COMPARISON = re.compile(r"(.+?)\s*([<>!=]=|[<>=])\s*(.+)")


def subpopulation_of(conditions: Sequence[Sequence[str]], tables: Sequence[pd.DataFrame]) -> Any:
    """Each condition is a column and its values, a column of booleans, or a comparison."""
    if not conditions:
        return None
    by_table = [[_condition(table, words) for words in conditions] for table in tables]
    rows, *others = (np.all([x.rows for x in chosen], axis=0) for chosen in by_table)
    if not all(np.array_equal(rows, other) for other in others):
        raise InputError(
            "--subpopulation chooses other rows in each file. Add a column of 1 and 0 that marks "
            "them, and name that."
        )
    words, codes = zip(*(x.subgroup for x in by_table[0]), strict=True)
    code = packed(rows) if others else " & ".join(f"({code})" for code in codes)
    subgroup = Subgroup(Text("rows with ", joined(" and ", words)), code)
    return Chosen(pd.Series(rows, tables[0].index), subgroup)


def _condition(table: pd.DataFrame, words: Sequence[str]) -> Chosen:
    name, *values = words
    is_plain = name in table and not (values and re.match(r"[<>=]|!=", values[0]))
    sign = "="
    if not is_plain and (match := _COMPARISON.fullmatch(" ".join(words))):
        name, sign, *values = match.groups()
    require_columns(table, [name])
    data = f"data[{name!r}]"
    if not values:
        return Chosen(rows_of(table, name), Subgroup(at_levels(name, [1]), f"{data} == 1"))
    if sign in _SIGNS and is_categorical(tidy(table[name])):
        raise InputError(
            f"{name!r} holds labels, which {sign} cannot compare. List the ones that you want, as "
            f"in --subpopulation {name} LABEL..."
        )
    ((column, levels),) = matched(table, {name: values})
    if sign in _SIGNS:
        (limit,) = levels
        subgroup = Subgroup(Text(Name(name), f" {sign} {label(limit)}"), f"{data} {sign} {limit!r}")
        return Chosen(_SIGNS[sign](column, limit).to_numpy(), subgroup)
    rows, code = column.isin(levels).to_numpy(), f"{data}.isin({levels!r})"
    if sign != "!=":
        return Chosen(rows, Subgroup(at_levels(name, levels), code))
    subgroup = Subgroup(Text(Name(name), f" ≠ {label(levels[0])}"), f"{data}.notna() & ~{code}")
    return Chosen(~rows & column.notna().to_numpy(), subgroup)

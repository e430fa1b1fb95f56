"""Say in words, and in code, which rows a boolean picks."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.text import Equals, Level, Name, Text, joined
from zoib_jax._base.wording import show
from zoib_jax._data.columns import observed_levels
from zoib_jax._data.treatment import has_arms
from zoib_jax._model.study import Study

_SIGNS = {">": ">", ">=": "≥", "<": "<", "<=": "≤"}


class Subgroup(NamedTuple):
    words: str
    code: str  # that gives a boolean for each row


def at_levels(column: Any, levels: Iterable[Any]) -> Text:
    """Such as "site = A or B"."""
    return joined(" or ", [(Level if k else Equals)(column, x) for k, x in enumerate(levels)])


def subgroup_of(study: Study, selected: np.ndarray, name: Any) -> Subgroup:
    """By a covariate if one decides it, and else by the `name` of the user's Series, if any."""
    if selected.any() and not selected.all():
        for column in sorted(study.covariates, key=lambda column: column != name):
            if subgroup := by_column(study.frame[column], selected, "fit.data"):
                return subgroup
    count = selected[: len(study.first.frame)].sum()
    source = Text(" by ", Name(name)) if isinstance(name, str) else ""
    words = Text(f"a subgroup of {count} rows", source)
    return Subgroup(words, packed(selected))


def packed(selected: np.ndarray) -> str:
    """Code that gives these booleans."""
    bits = f"np.frombuffer(bytes.fromhex('{np.packbits(selected).tobytes().hex()}'), np.uint8)"
    return f"np.unpackbits({bits}, count={len(selected)}) == 1"


def by_column(column: pd.Series, selected: np.ndarray, table: str) -> Subgroup | None:
    """None unless the column decides the selection. `table` is the code for its table."""
    inside, outside = column[selected], column[~selected]
    data = f"{table}[{column.name!r}]"
    if has_arms(column):
        levels = observed_levels(inside)
        if outside.isin(levels).any():
            return None
        words = Text("rows with ", at_levels(column.name, levels))
        return Subgroup(words, f"{data}.isin({levels!r})")
    is_above = inside.min() > outside.max()
    if not is_above and not inside.max() < outside.min():
        return None
    low, high = (outside.max(), inside.min()) if is_above else (inside.max(), outside.min())
    rounded = (round(float(x), k) for k in range(-6, 13) for x in (high, low, (low + high) / 2))
    cut = next((x + 0.0 for x in rounded if low <= x <= high), float(high))
    sign = (">=" if cut == high else ">") if is_above else ("<" if cut == high else "<=")
    words = Text("rows with ", Name(column.name), f" {_SIGNS[sign]} {show(cut)}")
    return Subgroup(words, f"{data} {sign} {cut!r}")

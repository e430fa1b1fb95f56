"""Find the rare levels in which, by chance, no row has a value of some other column.

Nothing is then known of that column at that level. A handful of such rows is no reason to refuse a
table, so they are left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.text import Name, Quoted, Text, joined, sentence, some_levels
from zoib_jax._data.columns import is_categorical

_HANDFUL, _SMALL_SHARE = 4, 0.01  # rows may be left out up to the greater of these


class BlankLevels(NamedTuple):
    rows: np.ndarray  # which are at such a level
    finding: Text


def blank_levels(
    table: pd.DataFrame, with_levels: Sequence[str], incomplete: Sequence[str]
) -> BlankLevels | None:
    """Those among the columns `with_levels`. None if there are none, or if they hold many rows."""
    rows = np.zeros(len(table), bool)
    findings = []
    has_value = table[list(incomplete)].notna()
    for name in with_levels:
        if not (is_categorical(table[name]) or table[name].nunique() == 2):
            continue
        by_level = has_value.groupby(pd.Categorical(table[name]), observed=True).any()
        for column, is_known in by_level.items():
            at_blank = table[name].isin(by_level.index[~is_known]).to_numpy()
            if (at_blank & ~rows).any():
                rows |= at_blank
                findings.append(
                    sentence(
                        "No row with {name} = {levels} has a value of {column}.",
                        name=Name(name),
                        levels=some_levels(name, by_level.index[~is_known]),
                        column=Quoted(column),
                    )
                )
    if not 0 < rows.sum() <= max(_HANDFUL, _SMALL_SHARE * len(table)):
        return None
    return BlankLevels(rows, joined(" ", findings))

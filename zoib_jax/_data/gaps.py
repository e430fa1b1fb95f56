"""Tables with missing values: their patterns, and ways to fill them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from zoib_jax._data.provenance import Pattern

_FEWEST_REPEATS = 10  # of a value within its group, to show that a column belongs to the groups


def patterns_of(absent: pd.DataFrame, arms: dict[str, np.ndarray]) -> list[Pattern]:
    """The patterns of absent[row, column] in each arm, and then in the rows of no arm."""
    patterns = []
    for arm, rows in (*arms.items(), ("", ~np.any(list(arms.values()), axis=0))):
        kinds, counts = np.unique(np.packbits(absent[rows], axis=1), axis=0, return_counts=True)
        for kind, count in zip(kinds, counts.tolist(), strict=True):
            lacking = np.unpackbits(kind, count=absent.shape[1]).astype(bool)
            patterns.append(Pattern(arm, list(absent.columns[lacking]), count))
    return patterns


def with_stand_ins(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with each gap taken by one of its column's other values, in turn.

    Designs and scales need a value in every row. No likelihood may count these.
    """
    filled = frame.copy(deep=False)
    for name, column in frame.items():
        if (absent := column.isna().to_numpy()).any():
            source = np.arange(len(frame))
            source[absent] = np.resize(source[~absent], absent.sum())
            filled[name] = column.array.take(source)
    return filled


def shared_within_groups(column: pd.Series, factors: Iterable[pd.Series]) -> pd.Series:
    """If a column is constant within groups, a gap gets the value of the group's other rows."""
    for factor in sorted(factors, key=pd.Series.nunique):
        groups = column.groupby(pd.factorize(factor)[0])
        distinct = groups.nunique()
        if distinct.max() == 1 and column.count() - distinct.sum() >= _FEWEST_REPEATS:
            return groups.transform("first").astype(column.dtype)
    return column

"""Find a column that is blank for a whole kind of people, as when a question was not put to them.

No row then shows what its values are for such people, so nothing can impute them.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from zoib_jax._base.calls import keyword
from zoib_jax._base.text import Name, Quoted, Text, sentence, some_levels
from zoib_jax._base.wording import examples
from zoib_jax._data.columns import is_categorical

_FEWEST_BLANK = 5
_MOST_STRAYS, _STRAY_SHARE = 19, 0.05  # values that a kind may have, and still count as blank
_BY_CHANCE = 1e-4  # for all pairs of columns together
_MOST_CODES = 12  # values of a numeric covariate that may stand for kinds of people


class SkipPattern(NamedTuple):
    column: str
    gate: str  # the column that says who was asked
    levels: list[Any]  # those of the gate in which the column is blank
    rows: int
    strays: int  # how many of those rows have a value all the same
    leaves_one_level: bool  # whether the gate is constant in the other rows

    @property
    def finding(self) -> Text:
        return sentence(
            "{column} is missing in all {count} rows with {gate} {which} {levels}, as if that "
            "question did not apply to them.",
            column=Quoted(self.column),
            count=f"but {self.strays} of the {self.rows}" if self.strays else self.rows,
            gate=Name(self.gate),
            which="=" if len(self.levels) == 1 else "in",
            levels=some_levels(self.gate, self.levels),
        )

    def remedy(self, table: pd.DataFrame, modelled: Sequence[str], auxiliary: Sequence[str]) -> str:
        remedy = self._coding(table, modelled)
        if self.gate in auxiliary:
            remedy += f" If {self.gate!r} only marks the gaps, take it out of "
            return Text(remedy, keyword("auxiliary"), ".")
        return remedy

    def _coding(self, table: pd.DataFrame, modelled: Sequence[str]) -> str:
        if self.column == modelled[-1]:
            return "Leave those rows out or, if it has a value for them by definition, enter that."
        if not is_categorical(table[self.column]):
            value = "the value that holds for them, such as 0"
        elif self.column in modelled:
            value = "the level that holds for them"
        else:  # a new level would be collinear with the gate, whose term absorbs any choice
            commonest = examples(table[self.column].mode()[:1])
            value = f"any one of its present levels, such as {commonest}"
        other = "" if self.column in modelled else ", or the column"
        return (
            f"If so, give those rows {value}, and keep {self.gate!r} in the model. If it applies "
            f"but was not recorded, leave those rows out{other}."
        )


def skip_patterns(
    table: pd.DataFrame,
    covariates: Sequence[str],
    modelled: Sequence[str],
    groups: Sequence[str],
    auxiliary: Sequence[str] = (),
) -> Iterator[SkipPattern]:
    """Those among these columns that chance does not explain. `groups` are columns of IDs."""
    names = [*covariates, *modelled]
    incomplete = [name for name in names if table[name].hasnans]
    gates = {
        name: _kinds(table[name], is_covariate=name not in modelled)
        for name in (*names, *auxiliary)
    }
    tests = len(incomplete) * sum(len(levels) for _, levels in gates.values())
    for column in incomplete:
        absent = table[column].isna().to_numpy()
        units = _units(absent, [table[name] for name in groups])
        for gate, (kinds, levels) in gates.items():
            if gate == column:
                continue
            if blank := [k for k in _blank_kinds(absent, kinds, units, tests) if k < len(levels)]:
                is_skipped = np.isin(kinds, blank)
                leaves_one_level = table[gate][~is_skipped].nunique() == 1
                named = [levels[k] for k in blank]
                rows, strays = int(is_skipped.sum()), int((is_skipped & ~absent).sum())
                yield SkipPattern(column, gate, named, rows, strays, leaves_one_level)


def _kinds(column: pd.Series, *, is_covariate: bool) -> tuple[np.ndarray, list[Any]]:
    """Each row's kind, or -1 for a gap, and the levels that can mean "not asked".

    A quantity has one such level at most: 0, as in no children. The rest are one further kind.
    """
    if is_categorical(column) or column.nunique() <= (_MOST_CODES if is_covariate else 2):
        kinds, levels = pd.factorize(column, sort=True)
        return kinds, list(levels)
    return np.where(column.isna(), -1, column != 0), [0] if column.min() == 0 else []


def _units(absent: np.ndarray, groups: Sequence[pd.Series]) -> np.ndarray | None:
    """Each row's group, if values are lost a whole group at a time."""
    for ids in sorted(groups, key=pd.Series.nunique):
        codes = pd.factorize(ids, use_na_sentinel=False)[0]
        if not np.isin(codes[absent], codes[~absent]).any():
            return codes
    return None


def _blank_kinds(
    absent: np.ndarray, kinds: np.ndarray, units: np.ndarray | None, tests: int
) -> np.ndarray:
    """The kinds with next to no value, unless the worst rate of loss elsewhere explains that."""
    rows = np.flatnonzero(kinds >= 0)
    if units is not None:
        rows = rows[np.unique((units * len(kinds) + kinds)[rows], return_index=True)[1]]
    sizes, lost = np.bincount(kinds[rows]), np.bincount(kinds[rows], absent[rows])
    is_blank = sizes - lost <= np.minimum(_MOST_STRAYS, _STRAY_SHARE * sizes)
    rate = np.max((lost + 1) / (sizes + 2), where=~is_blank, initial=0) or 1
    chance = bdtrc(lost - 1, sizes, rate)  # of losing at least so many
    return np.flatnonzero(is_blank & (sizes >= _FEWEST_BLANK) & (tests * chance < _BY_CHANCE))

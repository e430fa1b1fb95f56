"""Whether the rows that are dropped for missing values differ from those that are kept."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base.text import Quoted, Text, joined, listed, sentence
from zoib_jax._data.columns import is_categorical
from zoib_jax._data.treatment import rows_by_arm
from zoib_jax._inference.model_free.glm import Glm
from zoib_jax._model.specification import Specification

_LEVEL = 0.05  # shared among the columns that can be tested
_FEWEST_TO_COMPARE = 5
_MOST_LEVELS = 30  # of a covariate that is adjusted for


def cost_of_dropping(
    table: pd.DataFrame, usable: np.ndarray, spec: Specification, modelled: Sequence[str]
) -> Text:
    """How the lost rows differ, if they do. `modelled` are the mediators and the outcome."""
    arms = list(rows_by_arm(table[spec.treatment]).values())
    given = _adjustments(table, spec.covariates)
    tests = {name: _by_column(table[name], given, usable, arms) for name in modelled}
    p_values = {name: p for name, p in tests.items() if p is not None}
    related = [Quoted(name) for name, p in p_values.items() if p < _LEVEL / len(p_values)]
    sentences = []
    if _differs_by_arm(usable, arms):
        sentences.append(Text("The share that is lost depends on ", Quoted(spec.treatment), "."))
    if related:
        words = "The rows dropped differ from the rest in {x}, so the effects may be biased."
        sentences.append(sentence(words, x=listed(related)))
    return joined(" ", sentences)


def _differs_by_arm(usable: np.ndarray, arms: Sequence[np.ndarray]) -> bool:
    sizes = np.sum(arms, axis=1)
    lost = np.sum(np.array(arms) & ~usable, axis=1)
    share = lost.sum() / sizes.sum()
    if lost.sum() < _FEWEST_TO_COMPARE or share == 1:
        return False
    statistic = np.sum((lost - share * sizes) ** 2 / (sizes * share * (1 - share)))
    return bool(special.chdtrc(max(len(arms) - 1, 1), statistic) < _LEVEL)


def _ranks(column: pd.Series) -> np.ndarray:
    return (column.cat.codes if is_categorical(column) else column).rank(pct=True).to_numpy()


def _adjustments(table: pd.DataFrame, covariates: Sequence[str]) -> np.ndarray:
    """[row, term] for the complete covariates. A loss that depends on those biases no model."""
    terms = [np.ones(len(table))]
    for name in (name for name in covariates if name in table and table[name].notna().all()):
        if not is_categorical(table[name]):
            terms += [ranks := _ranks(table[name]), ranks**2]
        elif table[name].nunique() <= _MOST_LEVELS:
            terms.append(pd.get_dummies(table[name]).to_numpy(float))
    return np.column_stack(terms)


def _by_column(
    column: pd.Series, given: np.ndarray, usable: np.ndarray, arms: Sequence[np.ndarray]
) -> float | None:
    """The p-value of the partial correlations of the column's ranks with being kept.

    Arms are tested apart, since they can lose opposite ends. None if too few lost rows have it.
    """
    ranks = _ranks(column)
    squares = []
    for rows in (arm & column.notna().to_numpy() for arm in arms):
        if min(usable[rows].sum(), (~usable[rows]).sum()) < _FEWEST_TO_COMPARE:
            continue
        ones = np.ones(rows.sum())
        value, kept = (Glm(given[rows], 1.0 * y[rows], ones) for y in (ranks, usable))
        if min(value.residuals.std(), kept.residuals.std()) > 1e-6:
            correlation = np.corrcoef(value.residuals, kept.residuals)[0, 1]
            squares.append((rows.sum() - value.rank) * correlation**2)
    return float(special.chdtrc(len(squares), sum(squares))) if squares else None

"""Levels with so few rows that they cannot have a spread of their own."""

import numpy as np
import pandas as pd

from zoib_jax._base.errors import warn
from zoib_jax._base.text import Name, Quoted, Text, joined, sentence
from zoib_jax._base.wording import examples, show
from zoib_jax._formulas.design import Design
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.variable import Variable

_RARE_LEVEL = 10  # rows


def rare_levels(design: Design, informing: np.ndarray) -> dict[str, np.ndarray]:
    """The informing rows of each level that has very few of them, by its name in words."""
    rows: dict[str, np.ndarray] = {}
    for column, values in design.factors.items():
        codes, levels = pd.factorize(values.array[informing])
        counts = np.bincount(codes)
        rare = np.flatnonzero(counts < _RARE_LEVEL)
        for code in rare[np.argsort(-counts[rare], kind="stable")]:
            words = Text(Name(column), f" = {show(levels[code])} ({counts[code]} of the rows)")
            rows[words] = np.flatnonzero(informing)[codes == code]
    return rows


def lone_columns(variable: Variable, predictor: Predictor, informing: np.ndarray) -> list[int]:
    """The columns that would give a spread of their own to one row, two, or a few equal ones.

    Their mean could then be fitted exactly and their spread shrink without end: a funnel that no
    sampler crosses, and a likelihood without a maximum. So they are fixed at 0, with a warning.
    """
    design = predictor.design
    if design.intercepts.all():
        return []
    distinct = informing.copy()
    levels = []
    for words, rows in rare_levels(design, informing).items():
        if len(rows) <= 2 or np.ptp(variable.y[rows]) == 0:
            distinct[rows[1:]] = False
            levels.append(words)
    if lone := _isolating_columns(design.factual, distinct, design.intercepts):
        finding = sentence(
            "{levels} cannot give a spread, so in the {name} regression of {column} these "
            "coefficients are fixed at 0: {terms}.",
            levels=joined(", ", levels[:5]) or "A single row",
            name=predictor.name,
            column=Quoted(variable.column),
            terms=examples(design.columns[j] for j in lone),
        )
        warn("fixed_spread", finding, "Merge rare levels to avoid this.")
    return lone


def uninformed_columns(design: Design, informing: np.ndarray) -> list[int]:
    """The last columns to drop so that the informing rows tell all the others apart."""
    matrix = design.factual[informing]
    gram = matrix.T @ matrix
    kept = list(np.flatnonzero(gram.diagonal() > 0))
    while True:
        values, vectors = np.linalg.eigh(gram[np.ix_(kept, kept)])
        involved = np.flatnonzero((np.abs(vectors[:, 0]) > 1e-5) & ~design.intercepts[kept])
        if values[0] > 1e-10 * values[-1] or not len(involved):
            return [k for k in range(len(gram)) if k not in kept]
        kept.pop(involved[-1])


def _isolating_columns(matrix: np.ndarray, rows: np.ndarray, protected: np.ndarray) -> list[int]:
    """Columns to drop so that none of these rows can be fitted apart from all the others."""
    dropped: list[int] = []
    matrix = matrix[rows]  # a copy
    while True:
        directions = matrix @ np.linalg.pinv(matrix.T @ matrix, rcond=1e-11, hermitian=True)
        leverage = np.einsum("ij,ij->i", directions, matrix)
        weights = np.abs(directions[leverage.argmax()]) * ~protected
        if leverage.max() < 1 - 1e-7 or weights.max() < 1e-7:
            return dropped
        dropped.append(int(weights.argmax()))
        matrix[:, dropped[-1]] = 0

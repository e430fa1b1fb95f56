"""Try other values of one column in some rows, and see what they change in the designs.

Only the terms that use the column are computed, and they are few among all.
"""

import collections
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._data.columns import is_categorical
from zoib_jax._formulas.design import Design
from zoib_jax._model.predictor import AnyDesign
from zoib_jax._model.shrunk.bases import Basis, Index, Levels, Quantity
from zoib_jax._model.shrunk.design import ShrunkDesign, bases_of, combined, width_of


class Table:
    """The completed columns, and the values of those bases of shrunk terms that were asked for."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.columns: dict[str, Any] = {
            str(name): x.array.copy() if is_categorical(x) else x.to_numpy(copy=True)
            for name, x in frame.items()
        }
        self._by_basis: dict[str, dict[Basis, np.ndarray]] = collections.defaultdict(dict)

    def values_of(self, basis: Quantity | Levels) -> np.ndarray:
        known = self._by_basis[basis.column]
        if basis not in known:
            known[basis] = basis.values(self.columns)
        return known[basis]

    def write(self, column: str, rows: np.ndarray, values: Any) -> None:
        self.columns[column][rows] = values
        for basis, known in self._by_basis[column].items():
            known[rows] = basis.values({column: values})


class Trial:
    """The table in some rows, which may repeat, with other values of one column."""

    def __init__(self, table: Table, column: str, rows: np.ndarray, values: Any) -> None:
        self._table = table
        self._column = column
        self.rows = rows
        self.values = values
        self._by_basis: dict[Basis, np.ndarray] = {}

    def columns(self, others: set[str]) -> dict[str, Any]:
        taken = {name: self._table.columns[name].take(self.rows) for name in others}
        return taken | {self._column: self.values}

    def values_of(self, basis: Basis) -> np.ndarray:
        if basis not in self._by_basis:
            if isinstance(basis, Index):
                values = basis.spline(
                    np.hstack(list(map(self.values_of, basis.parts))) @ basis.slopes
                )
            elif basis.column == self._column:
                values = basis.values({self._column: self.values})
            else:
                values = self._table.values_of(basis).take(self.rows, axis=0)
            self._by_basis[basis] = values
        return self._by_basis[basis]


class Dependence(NamedTuple):
    """How a design depends on one column of the table."""

    columns: np.ndarray  # the numbers of the design's columns that change
    # Their values[row, :] in a trial, apart from anything that the column does not change.
    values: Callable[[Trial], np.ndarray]


def dependence(design: AnyDesign, column: str) -> Dependence:
    return _of_formula(design, column) if isinstance(design, Design) else _of_shrunk(design, column)


def _of_formula(design: Design, column: str) -> Dependence:
    numbers = np.flatnonzero(design.columns_using(column))
    others = design.inputs_beside(column) - {column}

    def by_formulaic(columns: Mapping[str, Any]) -> np.ndarray:
        return design.moving(pd.DataFrame(columns, copy=False), [column])

    coding = design.coding_of(column) or by_formulaic
    return Dependence(numbers, lambda trial: coding(trial.columns(others)))


def _of_shrunk(design: ShrunkDesign, column: str) -> Dependence:
    every = design.shrinkage.products
    uses = [any(column in part.basis.inputs for part in product) for product in every]
    products = list(itertools.compress(every, uses))
    directions = design.shrinkage.directions[np.repeat(uses, list(map(width_of, every)))]
    bases = bases_of(products)

    def values(trial: Trial) -> np.ndarray:
        by_basis = {basis: trial.values_of(basis) for basis in bases}
        return combined(products, by_basis, len(trial.rows), directions)

    return Dependence(np.arange(design.width), values)

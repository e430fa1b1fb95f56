"""The columns of terms that only multiply a table's own columns, in NumPy.

Formulaic decides how each term is coded. But a call of it takes milliseconds however few the rows,
and imputations and counterfactual designs make hundreds of calls.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Term

from zoib_jax._formulas.parsing import Names

_NUMBERS = (np.dtype(float), np.dtype(np.int64))


class _Factor(NamedTuple):
    column: str
    levels: np.ndarray | None  # the numbers of those that have an indicator, unless it is numeric

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    def values(self, column: Any) -> np.ndarray:
        """[row, :]."""
        if self.levels is None:
            return np.asarray(column, float)[:, None]
        codes: np.ndarray = getattr(column, "array", column).codes
        return codes[:, None] == self.levels


def _crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[row, :]: the product of each pair of their columns. The first's vary fastest."""
    with np.errstate(all="ignore"):  # a design refuses what is not finite
        products = second[:, :, None] * first[:, None]
    return products.reshape(len(first), first.shape[1] * second.shape[1])


class PlainTerms:
    """Those terms of a fitted formula whose factors are all bare columns, and its intercept."""

    def __init__(self, spec: ModelSpec, names: Names, frame: pd.DataFrame) -> None:
        dtypes = {name: frame[name].dtype for name in names.used_in(spec.terms)}
        self._categories = {
            name: dtype.categories
            for name, dtype in dtypes.items()
            if isinstance(dtype, pd.CategoricalDtype)
        }
        usable = (name for name in dtypes if name in self._categories or dtypes[name] in _NUMBERS)
        by_alias = {names.alias(name): name for name in usable}
        # Where a formula lacks a product's simpler terms, formulaic codes it in several parts.
        self._parts: dict[Term, list[list[_Factor]]] = {}
        for term, scoped_terms, columns in spec.structure or ():
            if str(term) == "1" or all(factor.expr in by_alias for factor in term.factors):
                parts = [
                    [self._factor(by_alias[x.factor.expr], x.reduced) for x in scoped.factors]
                    for scoped in scoped_terms
                ]
                if sum(math.prod(x.width for x in part) for part in parts) == len(columns):
                    self._parts[term] = parts

    def _factor(self, column: str, lacks_first_level: bool) -> _Factor:
        if column not in self._categories:
            return _Factor(column, None)
        return _Factor(column, np.arange(int(lacks_first_level), len(self._categories[column])))

    def __contains__(self, term: Term) -> bool:
        return term in self._parts

    def can_read(self, frame: pd.DataFrame, columns: Iterable[str]) -> bool:
        """Whether these columns are of the fitted kinds, with the fitted levels in their order."""
        for name in columns:
            column = frame[name]
            if name not in self._categories:
                if column.dtype not in _NUMBERS:
                    return False
            elif not (
                isinstance(column.dtype, pd.CategoricalDtype)
                and column.dtype.categories.identical(self._categories[name])
                and not column.hasnans
            ):
                return False
        return True

    def values(self, terms: Sequence[Term], columns: Any, count: int) -> np.ndarray:
        """The terms' values[row, :], from a table or a mapping of arrays with `count` rows."""
        matrices = [np.zeros((count, 0))]
        for part in (part for term in terms for part in self._parts[term]):
            factors = [factor.values(columns[factor.column]) for factor in part]
            matrices.append(functools.reduce(_crossed, factors) if part else np.ones((count, 1)))
        return np.concatenate(matrices, axis=1)

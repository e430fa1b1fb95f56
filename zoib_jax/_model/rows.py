"""The checked rows of an analysis, in the forms that models need."""

import functools
import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from zoib_jax._data.columns import is_categorical
from zoib_jax._data.gaps import with_stand_ins
from zoib_jax._data.labels import Codes
from zoib_jax._data.provenance import Provenance
from zoib_jax._data.responses import as_predictor
from zoib_jax._data.treatment import has_arms
from zoib_jax._families.base import Family
from zoib_jax._formulas.parsing import UNCENTRED, Names
from zoib_jax._model.groups import first_rows
from zoib_jax._model.roles import offset_columns
from zoib_jax._model.specification import Specification


class Rows:
    """Imputed data sets are stacked, and `data_sets` tells them apart.

    `frame` can have gaps. In `filled` and `model_frame`, those hold stand-ins.
    """

    def __init__(
        self, specification: Specification, frame: pd.DataFrame, provenance: Provenance
    ) -> None:
        self.specification = specification
        self.frame = frame
        self.provenance = provenance
        families = [family for _, family in specification.families]
        # The columns of the modelled variables, in causal order.
        self.modelled = [Names(frame.columns).split(family.formula)[0] for family in families]
        simulated = self.modelled[:-1]
        codes = {
            name: own
            for name, own in provenance.codes.items()
            if is_categorical(frame[name]) and name not in simulated
        }
        self.names = Names(frame.columns, codes, UNCENTRED if provenance.rules == 1 else "")
        self.filled = with_stand_ins(frame) if provenance.keeps_incomplete else frame
        # The rows as formulas see them: without gaps, and with scores for ordered levels.
        self.model_frame = self.for_formulas(self.filled.drop(columns=simulated))
        for column, family in zip(simulated, families, strict=False):
            self.model_frame[column] = as_predictor(family, self.filled[column])

    @functools.cached_property
    def data_sets(self) -> list[slice]:
        """The rows of each imputed data set."""
        ends = itertools.accumulate(self.provenance.sizes, initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def first_of_group(self, factor: str) -> np.ndarray:
        """For each row, the first row of its data set that is in the same group."""
        return np.concatenate(
            [s.start + first_rows(self.frame[factor].iloc[s]) for s in self.data_sets]
        )

    def is_of_groups(self, column: str, factor: str) -> bool:
        """Whether a column is constant within the groups of a factor."""
        values = pd.factorize(self.frame[column])[0]
        return bool((values == values[self.first_of_group(factor)]).all())

    def constant_within(self, column: str, factors: Iterable[str]) -> list[str]:
        """The factors within whose groups a column is constant, with the fewest groups first."""
        found = (name for name in factors if self.is_of_groups(column, name))
        return sorted(found, key=lambda name: self.frame[name].nunique())

    def exposures(self, family: Family) -> list[str]:
        """The columns in a family's offsets that vary between rows."""
        return [k for k in offset_columns(self.names, family) if self.frame[k].nunique() > 1]

    def codes(self, column: str) -> Codes:
        """The numbers behind a column's value labels, if its file had any."""
        return self.provenance.codes.get(column, {})

    def for_formulas(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with booleans as 0 and 1, so that they work in arithmetic."""
        changed = frame.reset_index(drop=True)
        for name, column in changed.items():
            if is_categorical(column) and column.cat.categories.dtype == bool:
                changed[name] = column.astype(float)
        return changed

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Each row's survey weight. They have a mean of 1 in each data set."""
        if self.specification.weights is None:
            return np.ones(len(self.frame))
        given = self.frame[self.specification.weights].to_numpy()
        return np.concatenate([given[rows] / given[rows].mean() for rows in self.data_sets])

    def arms(self, rows: slice) -> np.ndarray:
        """The arm of each row, numbered from 0. All doses count as one."""
        column = self.frame[self.specification.treatment]
        return pd.factorize(column.iloc[rows])[0] * has_arms(column)

"""Where the rows of an analysis came from, and what they lacked."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from zoib_jax._data.labels import Codes


class Pattern(NamedTuple):
    """How many rows of one arm lack just these columns, in the first data set as given."""

    arm: str  # in words; empty if the treatment is missing
    columns: Sequence[str]
    rows: int


class Imputation(NamedTuple):
    """What the fit itself imputed. Its data sets are completions of one table."""

    filled: Mapping[str, np.ndarray]  # by column, whether each of the table's rows was imputed
    traces: Mapping[str, np.ndarray]  # [chain, sweep], by the name of what was watched


class Provenance(NamedTuple):
    """Multiply imputed data sets are stacked, one after another."""

    sizes: tuple[int, ...]  # rows used of each data set
    given: int  # rows handed in, over all data sets
    positions: np.ndarray  # of each row used, within its data set
    missing: dict[str, int]  # missing values by column
    codes: Mapping[str, Codes] = {}  # the file's value labels, by column
    labels: Mapping[str, str] = {}  # the file's descriptions of the columns
    unnamed: str = ""  # text in its formulas that the names of their terms leave out
    patterns: Sequence[Pattern] = ()  # empty if nothing was missing
    keeps_incomplete: bool = False  # whether missing="model" had gaps or auxiliary columns to use
    imputation: Imputation | None = None

    @property
    def slices(self) -> list[slice]:
        """The rows of each data set."""
        ends = itertools.accumulate(self.sizes, initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def of_data_set(self, rows: slice) -> "Provenance":
        positions = self.positions[rows]
        given = self.given // len(self.sizes)
        return self._replace(sizes=(len(positions),), given=given, positions=positions)

    @property
    def row_counts(self) -> tuple[int, int]:
        """The rows used and the rows given. The fit's own completions of a table count once."""
        copies = len(self.sizes) if self.imputation else 1
        return sum(self.sizes) // copies, self.given // copies

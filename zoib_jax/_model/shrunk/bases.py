"""The columns that stand for one variable in shrunk terms: its line, its curves and its jumps.

All are centred, are about one unit in size, and level off beyond the data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

INDICATOR_SIZE = 2.0  # so that two equal halves are at -1 and 1


@dataclass(frozen=True, eq=False)
class Spline:
    """Functions of z, which is x or log(x - origin), standardised and held within `ends`."""

    origin: float | None
    centre: float
    sd: float
    ends: Sequence[float]
    knots: np.ndarray
    weights: np.ndarray  # [1, z, and each (z - knot)₊³; function]. The first is the line

    def powers(self, x: np.ndarray) -> np.ndarray:
        """[row, power], in the order of `weights`."""
        if self.origin is not None:
            x = np.log(np.maximum(x - self.origin, np.finfo(float).tiny))
        low, high = self.ends
        z = np.clip((x - self.centre) / self.sd, low, high)
        beyond = np.maximum(z[:, None] - self.knots, 0)
        return np.column_stack([np.ones(len(z)), z, beyond * beyond * beyond])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.powers(x) @ self.weights


@dataclass(frozen=True, eq=False)
class Quantity:
    """A numeric column: its line, then its curves from stiff to flexible, and then its jumps."""

    column: str
    spline: Spline
    masses: Sequence[float] = ()  # the values at which it may jump
    shares: Sequence[float] = ()  # of the rows at each

    @property
    def inputs(self) -> list[str]:
        return [self.column]

    def values(self, columns: Mapping[str, Any]) -> np.ndarray:
        x = np.asarray(columns[self.column], float)
        if not self.masses:
            return self.spline(x)
        jumps = INDICATOR_SIZE * ((x[:, None] == np.array(self.masses)) - np.array(self.shares))
        return np.hstack([self.spline(x), jumps])


@dataclass(frozen=True, eq=False)
class Levels:
    """A column of labels. Every level has an indicator, so that the prior treats them alike."""

    column: str
    levels: Sequence[Any]  # of two, just the second
    shares: Sequence[float]

    @property
    def inputs(self) -> list[str]:
        return [self.column]

    @property
    def size(self) -> float:
        """Any two levels are as far apart as those of a binary column."""
        return INDICATOR_SIZE if len(self.levels) == 1 else INDICATOR_SIZE / np.sqrt(2)

    def values(self, columns: Mapping[str, Any]) -> np.ndarray:
        labels = pd.Categorical(columns[self.column])
        matches = np.array([[x == level for level in self.levels] for x in labels.categories])
        return (self.size * (matches - np.array(self.shares)))[labels.codes]


@dataclass(frozen=True, eq=False)
class Index:
    """A weighted sum of covariates, such as a risk score: its line, and then its curves."""

    of: str  # the column that the sum predicts
    parts: Sequence[Quantity | Levels]  # each has just its line
    slopes: np.ndarray
    spline: Spline

    @property
    def inputs(self) -> list[str]:
        return [part.column for part in self.parts]

    def values(self, columns: Mapping[str, Any]) -> np.ndarray:
        return self.spline(np.hstack([part.values(columns) for part in self.parts]) @ self.slopes)


Basis = Quantity | Levels | Index

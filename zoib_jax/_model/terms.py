"""The terms of a linear predictor. Each owns its design and its prior.

Designs are standardised, so coefficients and priors are too, unless a field says otherwise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from formulaic.parser.types import Term

from zoib_jax._formulas.design import Design
from zoib_jax._formulas.random_terms import RandomTerm
from zoib_jax._inference.priors import HalfT, Normal
from zoib_jax._model.priors import Prior
from zoib_jax._model.shrunk.design import ShrunkDesign


@dataclass(frozen=True, eq=False)
class Common:
    """Xβ, with coefficients that all rows share."""

    terms: Sequence[Term]  # as a formula would have them, without the intercept
    design: Design
    prior: Normal  # of each coefficient, unless one is stated
    stated: Mapping[int, Prior]  # priors in the user's units, by column


@dataclass(frozen=True, eq=False)
class Shrunk:
    """Wγ, the curves and products of an adaptive model. Each γ has a standard normal prior."""

    name: str  # of its coefficients, beside those of the parameters
    design: ShrunkDesign


@dataclass(frozen=True, eq=False)
class Offset:
    """A term whose coefficient is 1 in the user's units, such as the logarithm of an exposure."""

    columns: Sequence[int]  # it is laid out, and saved, among the common term's columns
    exposures: Sequence[str]  # the columns of the data whose logarithms it holds


@dataclass(frozen=True, eq=False)
class Random:
    """Zb, with coefficients that vary between the groups of one factor."""

    model: str
    parameter: str
    factor: str  # the grouping column
    design: Design
    written: Sequence[RandomTerm]  # as in the formula; a factor may occur in several
    to_user_units: np.ndarray  # the matrix that converts one group's effects
    on_path: np.ndarray  # for each column: whether its slope is a step of an indirect path
    prior: HalfT  # of the effects' SDs

    @property
    def has_slopes(self) -> bool:
        return not self.design.intercepts.all()

    @property
    def cohorts(self) -> list[list[int]]:
        """The design's columns, in sets whose effects are correlated with each other."""
        cohorts = []
        for term in self.written:
            columns = self.design.columns_of(list(term.effects))
            cohorts += [columns] if term.correlated else [[column] for column in columns]
        return sorted(cohorts)

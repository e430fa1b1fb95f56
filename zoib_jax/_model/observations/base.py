"""Values that were recorded exactly. Other kinds of observation override what differs."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro

from zoib_jax._base.text import Labels
from zoib_jax._data.responses import UnitScale
from zoib_jax._families.base import Family
from zoib_jax._families.categorical.base import DiscreteFamily
from zoib_jax._families.law import Law, in_steps


@dataclass(frozen=True, eq=False)
class Observation:
    """What the rows say of one variable: the data of its likelihood, and crude values."""

    column: str
    family: Family
    law: Law
    scale: UnitScale  # of `y`
    y: np.ndarray  # on the unit scale; a regression of it on other columns is a rough guide
    seen: np.ndarray  # which rows have a value, observed or imputed; elsewhere `y` is a stand-in

    name_of_mean = "mean"

    def of_rows(self, rows: slice) -> Self:
        return dataclasses.replace(self, y=self.y[rows], seen=self.seen[rows])

    @property
    def scale_of_coefficients(self) -> UnitScale:
        return self.scale

    @property
    def causes(self) -> tuple[object, ...]:
        """The kinds of event that can end a time, with that of interest first."""
        return ()

    @property
    def scored(self) -> np.ndarray:
        """What its likelihood takes, as [..., row]."""
        return self.y

    @property
    def scored_by_mass(self) -> np.ndarray:
        """Which rows have a probability for their likelihood, and not a density."""
        return np.isin(self.y, self.family.atoms) | in_steps(self.family)

    @property
    def density_unit(self) -> float:
        """The user's units in one of those in which its likelihood gives a density."""
        return self.scale.span

    @property
    def is_possible(self) -> np.ndarray:
        lower, upper = self.law.support
        return (self.y >= lower) & (self.y <= upper)

    def add_site(self, name: str, eta: Mapping[str, Any], rows: np.ndarray) -> None:
        """Put the likelihood of some rows into a NumPyro model."""
        observed = jnp.asarray(self.law.observed(self.y[rows]))
        numpyro.sample(name, self.family.distribution(eta), obs=observed)

    def point(self, at: float | None) -> np.ndarray | None:
        """What its law needs to summarise it `at` a time, if it has those."""
        return None

    @property
    def recorded(self) -> np.ndarray:
        """Its values in the user's units."""
        return self.from_unit(self.y)

    def from_unit(self, y: np.ndarray) -> np.ndarray:
        """Values in the user's units, with each point mass at exactly its stated value."""
        family = self.family
        values = self.scale.from_unit(np.asarray(y, float))
        if in_steps(family):
            return (values - self.scale.offset).round() + self.scale.offset
        if isinstance(family, DiscreteFamily):
            middles = np.convolve(family.atoms, [0.5, 0.5], "valid")
            return np.array(family.scores)[np.searchsorted(middles, y)]
        return np.where(y == self.law.support[1], family.limits[1], values)

    def in_words(self, labels: Labels) -> str:
        """What an effect on it changes, for a sentence."""
        return labels[self.column]
